import { inBackground } from '../../block/background.js';
import { MiB } from '../../block/block-device.js';
import { type Clock, settlesWithin } from '../../runtime/environment.js';
import type { Share } from '../../runtime/memory.js';
import { AdviceTable, ENTRY_BYTES } from './advice-table.js';
import { IndexRebuild } from './index-rebuild.js';
import type { ChunkWatcher, Maps } from './maps.js';

export const DEFAULT_WINDOW = 2 ** 22;
/** The table holds the lower 32 bits of a chunk's number, so the chunk may also be some multiple of this earlier. */
export const CHUNKS_PER_LAP = 2 ** 32;
const LEAST_BYTES = MiB / 4;
/** Its limit falls in such steps, since each change of size moves every entry. */
const STEP = 3 / 4;
const OPENING_WAIT_MS = 500;

export type IndexState = 'online' | 'offline' | 'opening' | 'closed' | 'error';

/**
 * Advice on which chunk may hold some content. It knows every chunk until it has `window` of them. From then on it knows
 * those that were stored or found last, and an even sample of the others, from which `Locality` finds the rest.
 *
 * - It follows the births and deaths of chunks, whoever causes them. Where a chunk lies is not its concern.
 * - Fingerprints are stored with their chunks, so it is rebuilt from the chunk table and never written itself.
 * - Its memory grows with its entries, as far as its window asks and the budget allows.
 */
export class DedupeIndex implements ChunkWatcher {
  timeouts = 0;
  /** Whether writes wait while it opens. */
  isWorthWaiting = (): boolean => true;
  /** However small the window, the samples of a large volume need some room. */
  minWantedBytes = MiB;
  private readonly posts = { postsFound: 0, postsNotFound: 0 };
  private enabled = false;
  private failed = false;
  private table: AdviceTable | undefined;
  private readonly share: Share;
  /** The share's limit when the table was last told of it. */
  private fittedTo = 0;
  /** Set if the rebuild left chunks out. */
  private isSampled = false;
  /** The next chunk's number when this period began and when the one before did, and the uses of the table in this one. */
  private period = { start: 0, startOfLast: 0, uses: 0 };
  private opening: Promise<void> | undefined;
  private retryBudget: Promise<boolean> | undefined;

  constructor(
    private readonly maps: Maps,
    private readonly clock: Clock,
    public window: number,
    /** Older chunks were dropped on request. */
    public firstChunk: number,
  ) {
    maps.watcher = this;
    this.share = maps.cache.memory.share({ kind: 'indexes', least: LEAST_BYTES, most: 0, shrink: () => this.fit() });
  }

  get state(): IndexState {
    if (!this.table) return 'closed';
    if (!this.enabled) return 'offline';
    return this.failed ? 'error' : this.opening ? 'opening' : 'online';
  }

  get counters(): Record<'postsFound' | 'postsNotFound' | 'entriesIndexed' | 'entriesDiscarded' | 'timeouts', number> {
    const { posts, table, timeouts } = this;
    return { ...posts, entriesIndexed: table?.count ?? 0, entriesDiscarded: table?.dropped ?? 0, timeouts };
  }

  /** Set while it is being rebuilt. */
  get rebuilt(): Promise<void> | undefined {
    return this.opening;
  }

  get isEnabled(): boolean {
    return this.enabled;
  }

  /** What it may grow to. */
  get bytes(): number {
    return (this.table?.capacity ?? 0) * ENTRY_BYTES;
  }

  /** 1 while it knows them all. */
  get chunksPerEntry(): number {
    return Math.max(1, this.maps.liveChunks / (this.table?.count || 1));
  }

  /** It may lack chunks before this one, and has nearly all others. 0 while it lacks none. */
  get completeFrom(): number {
    const lacksSome = this.isSampled || this.failed || this.opening !== undefined || (this.table?.dropped ?? 0) > 0;
    return lacksSome ? this.period.startOfLast : 0;
  }

  enable(): void {
    const { maps, clock } = this;
    this.enabled = true;
    if (this.table) return;
    this.share.most = this.wantedBytes;
    const table = new AdviceTable(this.maxBytes, maps.liveChunks);
    this.table = table;
    this.share.use(table.bytes);
    this.period = { start: maps.nextChunk, startOfLast: maps.nextChunk, uses: 0 };
    this.failed = this.isSampled = false;
    if (maps.liveChunks === 0) return;
    const rebuild = new IndexRebuild(maps, table, this.firstChunk);
    this.isSampled = rebuild.leavesSomeOut;
    const isWanted = (): boolean => this.table === table;
    const opening = inBackground(
      { clock },
      { mayGoOn: isWanted, step: () => rebuild.step(), onOutcome: () => this.fit() },
    )
      .catch(() => void (this.failed ||= isWanted()))
      .finally(() => this.opening === opening && (this.opening = undefined));
    this.opening = opening;
    this.retryBudget = settlesWithin(clock, OPENING_WAIT_MS, opening);
  }

  disable(): void {
    this.enabled = false;
  }

  /** Gives the memory back. Resolves once it no longer reads the device. */
  async close(): Promise<void> {
    this.enabled = false;
    this.table = undefined;
    this.share.use(0);
    await this.opening;
  }

  /** What a write should wait for before it asks. If opening takes too long, writes go on with what is there. */
  ready(): Promise<unknown> | undefined {
    if (!this.opening || !this.isWorthWaiting()) return undefined;
    return this.retryBudget!.then((inTime) => inTime || this.timeouts++);
  }

  /** The last chunk that the advice can mean, or 0 if there is none. */
  lookUp(fingerprint: number): number {
    const lowBits = this.table?.get(fingerprint) ?? 0;
    if (lowBits === 0) {
      this.posts.postsNotFound++;
      return 0;
    }
    this.posts.postsFound++;
    this.countUse();
    const { nextChunk } = this.maps;
    return nextChunk - ((nextChunk - lowBits) >>> 0);
  }

  put(fingerprint: number, chunk: number): void {
    if (!this.table || fingerprint === 0) return;
    this.table.put(fingerprint, chunk);
    if (this.table.bytes !== this.share.used || this.share.limit !== this.fittedTo) this.fit();
    this.countUse();
  }

  remove(fingerprint: number, chunk: number): void {
    this.table?.remove(fingerprint, chunk);
  }

  private get wantedBytes(): number {
    return Math.max(this.minWantedBytes, this.window * ENTRY_BYTES);
  }

  private get maxBytes(): number {
    const { most, limit } = this.share;
    return most * STEP ** Math.ceil(Math.log(limit / most) / Math.log(STEP));
  }

  private fit(): void {
    const { table, share } = this;
    if (!table) return;
    share.most = this.wantedBytes;
    this.fittedTo = share.limit;
    table.limitTo(this.maxBytes);
    share.isFull = table.dropped > 0;
    share.use(table.bytes);
  }

  /** Two periods are so short that hardly a bucket drops what was put within them. */
  private countUse(): void {
    if (++this.period.uses < this.table!.recentCapacity / 4) return;
    this.period = { start: this.maps.nextChunk, startOfLast: this.period.start, uses: 0 };
  }
}
