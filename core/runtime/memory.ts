// One budget of memory for a whole daemon. A layer says what it would like and what it holds, and keeps within its `limit`.
//
// - While there is room, everybody may have what they would like. Otherwise all get the same fraction of that,
//   and a cache that lies unused gets less.
// - Nobody gets less than their `least`, so nobody waits for another's memory, and nobody is refused.
// - Requests and indexes may each take a part of the budget. So deaf clients cannot starve the disks, and a burst of
//   writes cannot make an index forget.
// - Tables that must be kept whole take what they need. That comes off the writes and caches, which keep at least a part.
import { MiB } from './units.js';

export const DEFAULT_MEMORY_BYTES = 256 * MiB;
export const MEMORY_KINDS = ['requests', 'indexes', 'tables', 'writes', 'caches'] as const;
export type MemoryKind = (typeof MEMORY_KINDS)[number];

/** Of the budget, for requests, and again for indexes. Writes and caches together never have less. */
export const PART_OF_BUDGET = 1 / 4;
/** The shares are worked out again when the use of a pool has moved by so much of its size. */
const DRIFT = 1 / 64;
/** Caches that are short turn over fast, and leave garbage. Up to so much of the budget is left free for that. */
const GARBAGE = 1 / 4;
const BISECTIONS = 16;
/** A cache is unused if it has said nothing while the others have spoken so often. That needs no timer. */
const USES_PER_AGE = 2 ** 16;
const UNUSED_POWER = 4;

export interface Wish {
  readonly kind: MemoryKind;
  /** Bytes without which it cannot work. */
  readonly least: number;
  /** Bytes that it would like. */
  readonly most: number;
  /** For what is not freed by itself. It is called, in a task of its own, when more is used than `limit` allows. */
  readonly shrink?: () => void;
}

/** For what cannot shrink, such as a cache's list of blocks. It has no limit to heed. */
export const WHOLE_TABLE: Wish = { kind: 'tables', least: 0, most: Infinity };

/** What one cache, queue or index holds of the budget. One that holds nothing costs nothing. */
export class Share {
  /** Bytes that it would like. It may change. */
  most: number;
  /** Set by one that is slow to change its size, once it has wanted more. It then counts for all that it may have. */
  isFull = false;
  /** The pool's count of uses, at its own last one. */
  usedAt = 0;
  private bytes = 0;
  private isClosed = false;

  constructor(
    private readonly pool: Pool,
    readonly wish: Wish,
  ) {
    this.most = wish.most;
  }

  get used(): number {
    return this.bytes;
  }

  /** What it may hold now. Ask each time. */
  get limit(): number {
    return this.limitAt(this.pool.fraction);
  }

  /** What all of its kind hold, against their part of the budget. */
  get load(): number {
    return this.pool.used / this.pool.size;
  }

  /** Says what it holds now. A cache says so whenever it is used. */
  use(bytes: number): void {
    const change = bytes - this.bytes;
    if (this.isClosed) return;
    this.bytes = bytes;
    this.pool.note(this, change);
  }

  limitAt(fraction: number): number {
    const { most, wish, pool } = this;
    if (fraction === 1) return most;
    const isUnused = wish.kind === 'caches' && wish.shrink && pool.uses - this.usedAt >= USES_PER_AGE;
    return Math.min(most, Math.max(wish.least, Math.floor(most * (isUnused ? fraction ** UNUSED_POWER : fraction))));
  }

  /** That is no use of it. */
  shrink(): void {
    const { usedAt } = this;
    this.wish.shrink?.();
    this.usedAt = usedAt;
  }

  close(): void {
    this.use(0);
    this.isClosed = true;
    this.pool.shares.delete(this);
  }
}

/** The shares that divide one part of the budget. */
class Pool {
  readonly shares = new Set<Share>();
  fraction = 1;
  used = 0;
  uses = 0;
  size = Infinity;
  private usedAtDivision = 0;

  constructor(private readonly onDrift: () => void) {}

  note(share: Share, change: number): void {
    share.usedAt = ++this.uses;
    if (change > 0 && share.used === change) this.shares.add(share);
    this.used += change;
    const hasAged = this.fraction < 1 && this.uses % USES_PER_AGE === 0;
    if (hasAged || Math.abs(this.used - this.usedAtDivision) > this.size * DRIFT) this.onDrift();
  }

  divide(size: number): void {
    this.size = size;
    this.usedAtDivision = this.used;
    for (const share of this.shares) if (share.used === 0) this.shares.delete(share);
    this.fraction = this.largestFraction();
    for (const share of this.shares)
      if (share.wish.shrink && share.used > share.limit) queueMicrotask(() => share.shrink());
  }

  private largestFraction(): number {
    if (this.fits(1)) return 1;
    let fraction = 0;
    for (let step = 1; step <= BISECTIONS; step++) if (this.fits(fraction + 2 ** -step)) fraction += 2 ** -step;
    return fraction;
  }

  /** What cannot be taken back counts in full. Some room is left, in which the others can grow to their limits. */
  private fits(fraction: number): boolean {
    let total = (fraction * this.size) / 8;
    for (const share of this.shares) {
      const demand = share.isFull ? Infinity : share.used;
      total += share.wish.shrink ? Math.min(demand, share.limitAt(fraction)) : share.used;
    }
    return total <= this.size;
  }
}

/** The shares of one owner, such as a device. Closing it gives back whatever they still hold. */
export class MemoryAccount {
  private readonly members = new Set<Share | MemoryAccount>();

  constructor(
    readonly budget: MemoryBudget,
    private readonly parent?: MemoryAccount,
  ) {}

  share(wish: Wish): Share {
    const share = this.budget.share(wish);
    this.members.add(share);
    return share;
  }

  /** For something that may end before this does. */
  open(): MemoryAccount {
    const account = new MemoryAccount(this.budget, this);
    this.members.add(account);
    return account;
  }

  close(): void {
    for (const member of this.members) member.close();
    this.members.clear();
    this.parent?.members.delete(this);
  }
}

export class MemoryBudget {
  /** The account from which all others are opened. */
  readonly account: MemoryAccount = new MemoryAccount(this);
  private readonly requests = new Pool(() => this.divide());
  private readonly indexes = new Pool(() => this.divide());
  private readonly tables = new Pool(() => this.divide());
  private readonly rest = new Pool(() => this.divide());

  constructor(private size = DEFAULT_MEMORY_BYTES) {
    this.divide();
  }

  get bytes(): number {
    return this.size;
  }

  resize(bytes: number): void {
    this.size = bytes;
    this.divide();
  }

  /** For a user that ends holding nothing. An account closes its shares. */
  share(wish: Wish): Share {
    const { kind } = wish;
    return new Share(kind === 'writes' || kind === 'caches' ? this.rest : this[kind], wish);
  }

  usage(): Record<MemoryKind, number> {
    const usage = { requests: 0, indexes: 0, tables: 0, writes: 0, caches: 0 };
    for (const { shares } of [this.requests, this.indexes, this.tables, this.rest])
      for (const { wish, used } of shares) usage[wish.kind] += used;
    return usage;
  }

  private divide(): void {
    const { size, requests, indexes, tables, rest } = this;
    requests.divide(size * PART_OF_BUDGET);
    indexes.divide(size * PART_OF_BUDGET);
    tables.divide(size * PART_OF_BUDGET);
    const usable = size * (1 - GARBAGE * (1 - rest.fraction) ** 2);
    rest.divide(Math.max(size * PART_OF_BUDGET, usable - requests.used - indexes.used - tables.used));
  }
}

/** An environment without a budget sets no limit. */
export function memoryOf({ memory }: { memory?: MemoryAccount | undefined }): MemoryAccount {
  return memory ?? new MemoryBudget(Infinity).account;
}
