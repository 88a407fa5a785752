import { isRetired } from '../../runtime/buffer-pool.js';
import type { Environment, Timer } from '../../runtime/environment.js';
import { invariant } from '../../runtime/invariant.js';
import { memoryOf, type Share } from '../../runtime/memory.js';
import { KiB, MiB } from '../../runtime/units.js';
import { Slab } from './slab.js';
import type { RingStore } from './store.js';

/** A longer write is recorded in parts. */
export const MAX_RECORD_BYTES = 4 * MiB;
/** For the headers, so that large writes fill a slab. */
const SPARE_BYTES = 8 * KiB;
const SIZES = [64 * KiB, 256 * KiB, MiB, MAX_RECORD_BYTES].map((bytes) => bytes + SPARE_BYTES);
const MAX_KEPT_BYTES = 512 * MiB;
/** A slab that nobody has needed for so long is given back. */
const IDLE_MS = 10_000;
const IDLE_SLABS = { kind: 'writes', least: 8 * MiB, most: 128 * MiB } as const;

/** The segments of all rings. They are used again, because fresh pages cost more than the copy into them. */
export class SlabPool {
  private readonly idle = new Map<number, Slab[]>(SIZES.map((size) => [size, []]));
  /** By size, how many have lain idle ever since the last look. */
  private readonly spare = new Map<number, number>();
  private readonly lent = new Map<Buffer, Slab>();
  /** The rings and the clients answer for the slabs that are in use. */
  private readonly idleShare: Share;
  private keptBytes = 0;
  private trimming: Timer | undefined;
  private hasWarned = false;
  private isClosed = false;

  constructor(
    private readonly store: RingStore,
    private readonly environment: Environment,
  ) {
    this.idleShare = memoryOf(environment).budget.share({
      ...IDLE_SLABS,
      shrink: () => this.trimTo(this.idleShare.limit),
    });
  }

  /** If the store has no room, or with `isPrivate`, it gives ordinary memory. */
  take(leastBytes: number, isPrivate: boolean): Slab {
    const size = SIZES.find((bytes) => bytes >= leastBytes) ?? SIZES.at(-1)!;
    const kept = isPrivate ? undefined : this.obtain(size);
    return kept ?? new Slab({ bytes: Buffer.allocUnsafeSlow(size) }, false);
  }

  /** Memory in which a large write can arrive, so that a ring takes it without a copy. Call `takeBack` when it is done. */
  lend(length: number): Buffer | undefined {
    const size = SIZES.find((bytes) => bytes - SPARE_BYTES >= length);
    if (!size || 2 * length < size - SPARE_BYTES || !this.store.isMapped) return undefined;
    const slab = this.obtain(size);
    if (slab) this.lent.set(slab.lend(length), slab);
    return slab?.lent;
  }

  /** The slab in which these very bytes were lent, unless a ring has it. */
  slabOf(data: Buffer): Slab | undefined {
    const slab = this.lent.size > 0 ? this.lent.get(data) : undefined;
    return slab?.ring === 0 ? slab : undefined;
  }

  /** Returns whether it had lent them. */
  takeBack(data: Buffer): boolean {
    const slab = this.lent.get(data);
    if (!slab) return false;
    this.lent.delete(data);
    slab.lent = undefined;
    if (slab.ring === 0) this.giveBack(slab);
    return true;
  }

  giveBack(slab: Slab): void {
    invariant(slab.live === 0, 'a slab with live records was to be freed');
    if (!slab.isKept) return;
    slab.emptyFor(0);
    if (slab.lent) return;
    if (this.isClosed || isRetired(slab.segment.bytes)) return this.remove(slab);
    this.idle.get(slab.size)!.push(slab);
    this.countIdle(slab.size);
    if (this.idleShare.used > this.idleShare.limit) this.trimTo(this.idleShare.limit);
    this.trimLater();
  }

  /** For a slab that has become a leftover. */
  disown(slab: Slab): void {
    if (slab.isKept) this.keptBytes -= slab.size;
  }

  /** A guard may close later, and still give slabs back. */
  close(): void {
    this.isClosed = true;
    this.trim();
  }

  private trim(): void {
    this.trimming?.cancel();
    this.trimming = undefined;
    this.trimTo(0);
  }

  /** The largest go first. */
  private trimTo(bytes: number): void {
    for (const slabs of [...this.idle.values()].reverse())
      while (slabs.length > 0 && this.idleShare.used > bytes) this.removeIdle(slabs.shift()!);
  }

  private countIdle(change: number): void {
    this.idleShare.use(this.idleShare.used + change);
  }

  private removeIdle(slab: Slab): void {
    this.countIdle(-slab.size);
    this.remove(slab);
  }

  private obtain(size: number): Slab | undefined {
    const idle = this.idle.get(size)!;
    const slab = idle.pop();
    if (slab) this.countIdle(-size);
    if (idle.length < (this.spare.get(size) ?? 0)) this.spare.set(size, idle.length);
    return slab ?? this.create(size);
  }

  private trimLater(): void {
    if (this.trimming) return;
    for (const [size, { length }] of this.idle) this.spare.set(size, length);
    this.trimming = this.environment.clock.after(IDLE_MS, () => {
      this.trimming = undefined;
      for (const [size, slabs] of this.idle)
        for (const slab of slabs.splice(0, this.spare.get(size))) this.removeIdle(slab);
      if ([...this.idle.values()].some(({ length }) => length > 0)) this.trimLater();
    });
    this.trimming.unref?.();
  }

  private remove(slab: Slab): void {
    this.disown(slab);
    this.store.remove(slab.segment);
  }

  private create(size: number): Slab | undefined {
    const attempt = (): Slab['segment'] | undefined =>
      this.keptBytes + size <= MAX_KEPT_BYTES ? this.store.create(size) : undefined;
    let segment = attempt();
    if (!segment) {
      this.trim();
      segment = attempt();
    }
    if (segment) {
      this.keptBytes += size;
      return new Slab(segment, true);
    }
    if (!this.hasWarned)
      this.environment.log.warn('the crash ring has no room, so writes wait for a flush; make /dev/shm larger');
    this.hasWarned = true;
    return undefined;
  }
}
