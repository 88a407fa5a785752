import {
  type BlockDevice,
  type BlockIo,
  type Extent,
  KiB,
  partOf,
  roundDown,
  roundUp,
  type WriteKind,
} from '../../../block/block-device.js';
import { extentsOfParts } from '../../../block/extents.js';
import { inParts } from '../../../block/parts.js';
import { RangeLock } from '../../../block/range-lock.js';
import { allFinished, coalesced, Mutex } from '../../../runtime/async.js';
import { returnBuffer, takeBuffer } from '../../../runtime/buffer-pool.js';
import { retriedLater } from '../../../runtime/dropped.js';
import { isDamage, isTransient } from '../../../runtime/errors.js';
import { invariant } from '../../../runtime/invariant.js';
import type { OriginLag } from './origin-lag.js';
import { eachRun, type Run, runsOf } from './runs.js';
import { NONE, type Slots } from './slots.js';
import { Tier } from './tier.js';

/** Of a request without data, which may be very long. */
const BLOCKS_PER_PART = 16_384;
/** Of block status: a few milliseconds of lookups. */
const BLOCKS_PER_QUERY = 262_144;
const PROBE_BYTES = 256 * KiB;
const Kind = { ORIGIN: 0, FAST: 1, BOTH: 2, NEW: 3 } as const;

export interface Changes {
  removed: number[];
  added: [slot: number, block: number][];
}

/** What the two targets decide differently. */
export interface Rules {
  /** In the mode `passthrough` every slot is clean. */
  readonly mode: 'writeback' | 'writethrough' | 'passthrough';
  readonly passesDiscards: boolean;
  onRead(block: number, slot: number): void;
  /** With `mayTake`, it returns whether the block should go into a free slot. */
  onWrite(block: number, slot: number, mayTake: boolean, isMetadata: boolean): boolean;
  onAdded(slot: number): void;
  /** Something may be left to commit or to clean. */
  onChange(): void;
  onLoss(): void;
  /** `rereadFailed` has something to do. */
  onUnreadable(): void;
  /** Makes the changes durable, one call at a time. It calls `flushFast` before an added mapping can count. */
  save(changes: Changes, flushFast: () => Promise<void>): Promise<void>;
}

export interface Layout {
  origin: BlockDevice;
  fast: BlockDevice;
  /** Of slot 0. */
  start: number;
  blockBytes: number;
}

interface Write {
  offset: number;
  length: number;
  /** Without it, zeros. */
  data: Buffer | undefined;
  writeKind?: WriteKind | undefined;
  mayUnmap?: boolean;
}

/** Sends each request to where its blocks are. */
export class Tiers implements BlockIo {
  readonly origin: Tier;
  readonly fast: Tier;
  readonly blockBytes: number;
  /** Held by writes, and by whatever must not overlap one. Reads pin their slots instead. */
  readonly lock = new RangeLock();
  /** Held while slots are copied to the origin, which must not land on what a discard has let in since. */
  readonly cleaning = new Mutex();
  /** Set at each request of a client. */
  hasClient = false;
  /** For each slot, the round in which it was last filled. A flush of both devices ends a round. */
  private readonly filledIn: Uint32Array;
  /** By slot, the reads that `probeEnds` has under way. */
  private readonly probes = new Map<number, Promise<void>>();
  /** The dirty slots that were part of a client's read that failed. */
  private readonly failed = new Set<number>();
  private round = 1;
  private flushedRound = 0;
  /** Counts the writes and discards that have ended. */
  private changes = 0;
  private flushedChanges = 0;

  constructor(
    private readonly layout: Layout,
    readonly slots: Slots,
    readonly lag: OriginLag,
    private readonly rules: Rules,
  ) {
    this.origin = new Tier(layout.origin);
    this.fast = new Tier(layout.fast);
    this.blockBytes = layout.blockBytes;
    this.filledIn = new Uint32Array(slots.count);
  }

  get memoryBytes(): number {
    return this.slots.memoryBytes + this.filledIn.byteLength;
  }

  get hasChanges(): boolean {
    return this.slots.added.size + this.slots.removed.size > 0;
  }

  offsetOf(slot: number): number {
    return this.layout.start + slot * this.blockBytes;
  }

  add(slot: number, block: number, isDirty: boolean): void {
    this.slots.add(slot, block, isDirty);
    this.filledIn[slot] = this.round;
    this.rules.onAdded(slot);
    this.rules.onChange();
  }

  drop(slot: number): void {
    this.slots.drop(slot);
    this.rules.onChange();
  }

  /** After a device has lost writes, an unsaved slot may hold anything, and one that was filled lately may differ from the origin. */
  noticeLoss(): void {
    const { fast, origin, slots } = this;
    const isFast = fast.losses.takeLoss();
    const isOrigin = origin.losses.takeLoss();
    if (!isFast && !isOrigin) return;
    const { dirtyCount } = slots;
    if (isFast) for (const slot of slots.added) this.drop(slot);
    const hasLostNothing = dirtyCount === slots.dirtyCount && !(isFast && fast.isUnflushed);
    if (hasLostNothing && !(isOrigin && origin.isUnflushed)) return;
    for (let slot = 0; slot < slots.count; slot++)
      if (this.filledIn[slot]! > this.flushedRound && slots.blockIn(slot) !== NONE) slots.soil(slot);
    this.rules.onLoss();
    this.rules.onChange();
  }

  read(offset: number, into: Buffer): Promise<void> {
    const { slots, rules } = this;
    this.hasClient = true;
    this.noticeLoss();
    const runs = runsOf(offset, into.length, this.blockBytes, (block) => {
      const slot = rules.mode === 'passthrough' ? NONE : slots.find(block);
      rules.onRead(block, slot);
      if (slot === NONE) return [NONE, Kind.ORIGIN];
      slots.pin(slot, 1);
      return [slot, slots.isDirty(slot) ? Kind.FAST : Kind.BOTH];
    });
    return eachRun(runs, (run) => {
      const part = partOf(into, run.offset - offset, run.length);
      return run.slot === NONE ? this.origin.device.read(run.offset, part) : this.readSlots(run, part);
    });
  }

  write(offset: number, data: Buffer, writeKind?: WriteKind): Promise<void> {
    return this.change({ offset, length: data.length, data, writeKind });
  }

  writeZeroes(offset: number, length: number, mayUnmap: boolean): Promise<void> {
    return inParts(offset, offset + length, BLOCKS_PER_PART * this.blockBytes, (start, end) =>
      this.change({ offset: start, length: end - start, data: undefined, mayUnmap }),
    );
  }

  /** Only whole blocks. */
  async discard(offset: number, length: number): Promise<void> {
    const { blockBytes } = this;
    const first = roundUp(offset, blockBytes);
    const last = roundDown(offset + length, blockBytes);
    if (first >= last) return;
    await this.cleaning
      .run(() =>
        inParts(first, last, BLOCKS_PER_PART * blockBytes, (start, end) =>
          this.lock.hold(start, end, () => this.discardBlocks(start, end)),
        ),
      )
      .finally(() => this.changes++);
  }

  /** Promotions alone are no reason for a client to wait, or to hear of a failure. */
  async flush(): Promise<void> {
    if (this.changes <= this.flushedChanges) return;
    await this.settle();
    // A failure or a loss makes slots dirty in any mode.
    if (!this.lag.isAllowed && this.slots.dirtyCount > 0) await this.lag.allow();
  }

  /** Makes all data and all mappings durable. */
  async settle(): Promise<void> {
    const { origin, fast, changes } = this;
    this.noticeLoss();
    const round = this.round++;
    const flushFast = this.hasChanges ? this.commit() : fast.isUnflushed ? fast.flush() : undefined;
    const flushes = [flushFast, origin.isUnflushed ? origin.flush() : undefined].filter((flush) => flush !== undefined);
    await allFinished(flushes).finally(() => this.noticeLoss());
    this.flushedRound = Math.max(this.flushedRound, round);
    this.flushedChanges = Math.max(this.flushedChanges, changes);
  }

  extents(offset: number, length: number): Promise<Extent[]> {
    const end = offset + Math.min(length, BLOCKS_PER_QUERY * this.blockBytes);
    return extentsOfParts(this.stretchesIn(offset, end), async (part) =>
      part.isCached ? [{ length: part.length, hole: false }] : this.origin.device.extents(part.offset, part.length),
    );
  }

  /** Cuts a range where it enters or leaves the cache, and looks only as far as it is asked to. */
  private *stretchesIn(start: number, end: number): Generator<{ offset: number; length: number; isCached: boolean }> {
    const { slots, blockBytes } = this;
    const has = (block: number): boolean => slots.find(block) !== NONE;
    for (let offset = start, block = Math.floor(start / blockBytes); offset < end; offset = block * blockBytes) {
      const isCached = has(block++);
      while (block * blockBytes < end && has(block) === isCached) block++;
      yield { offset, length: Math.min(end, block * blockBytes) - offset, isCached };
    }
  }

  /** Flushes the fast device, and saves the mappings. */
  readonly commit = coalesced(async () => {
    const { slots, fast } = this;
    this.noticeLoss();
    const { lossCount } = fast;
    if (!this.hasChanges) return fast.isUnflushed ? fast.flush() : undefined;
    const removed = [...slots.removed].sort((one, other) => one - other);
    const added = [...slots.added].map((slot): [number, number] => [slot, slots.blockIn(slot)]);
    await this.rules.save({ removed, added }, () => fast.flush(lossCount));
    for (const [slot] of added) slots.added.delete(slot);
    for (const slot of removed) {
      slots.removed.delete(slot);
      slots.release(slot);
    }
  });

  /** Rejects for as long as a slot that failed a client is dirty, and cannot be read. */
  async rereadFailed(): Promise<void> {
    for (const slot of this.failed) {
      if (this.slots.isDirty(slot)) await this.readWhole(slot);
      this.failed.delete(slot);
    }
  }

  private placeOf({ slot, block, offset }: Run): number {
    return this.offsetOf(slot) + offset - block * this.blockBytes;
  }

  private async readSlots(run: Run, into: Buffer): Promise<void> {
    const { fast, slots } = this;
    const { lossCount } = fast;
    try {
      await fast.device.read(this.placeOf(run), into);
    } catch (error) {
      if (run.kind === Kind.FAST) {
        if (!isTransient(error)) this.noteFailed(run);
        throw error;
      }
      if (isDamage(error)) this.dropClean(run);
      return await this.origin.device.read(run.offset, into);
    } finally {
      slots.unpin(run.slot, run.count);
    }
    if (fast.lossCount !== lossCount) await this.read(run.offset, into);
  }

  private noteFailed({ slot, count }: Run): void {
    for (let i = 0; i < count; i++) this.failed.add(slot + i);
    this.rules.onUnreadable();
  }

  /** A write to another part of a damaged slot would make it dirty, and the origin's good bytes would count no more. */
  private dropClean({ slot, block, count }: Pick<Run, 'slot' | 'block' | 'count'>): void {
    const { slots } = this;
    for (let i = 0; i < count; i++)
      if (slots.blockIn(slot + i) === block + i && !slots.isDirty(slot + i)) this.drop(slot + i);
  }

  private async change(write: Write): Promise<void> {
    const held = this.lock.acquire(write.offset, write.offset + write.length);
    this.hasClient = true;
    try {
      if (held.granted) await held.granted;
      if (this.rules.mode === 'passthrough') await this.invalidate(write);
      else if (!this.lag.isAllowed && this.rules.mode === 'writeback') await this.tryToLag();
      const probes = this.probeEnds(write);
      if (probes.length > 0) await allFinished(probes);
      // What a loss has dropped meanwhile is written again.
      for (let lossCount; lossCount !== this.fast.lossCount;) {
        this.noticeLoss();
        ({ lossCount } = this.fast);
        await eachRun(this.plan(write), (run) => this.writeRun(write, run));
      }
    } finally {
      this.changes++;
      this.lock.release(held);
    }
  }

  /** Reads each clean slot that the write would make dirty in part, while the origin can still stand in for the rest. */
  private probeEnds({ offset, length }: Write): Promise<void>[] {
    const { slots, blockBytes } = this;
    const probes: Promise<void>[] = [];
    if (this.rules.mode !== 'writeback' || !this.lag.isAllowed) return probes;
    for (const edge of [offset, offset + length]) {
      const block = Math.floor(edge / blockBytes);
      const slot = edge % blockBytes === 0 ? NONE : slots.find(block);
      if (slot === NONE || slots.isDirty(slot)) continue;
      if (!this.probes.has(slot)) this.probes.set(slot, this.probe(slot, block));
      probes.push(this.probes.get(slot)!);
    }
    return probes;
  }

  private async probe(slot: number, block: number): Promise<void> {
    try {
      await this.readWhole(slot);
    } catch (error) {
      // In an outage the write fails by itself.
      if (!isTransient(error)) this.dropClean({ slot, block, count: 1 });
    } finally {
      this.probes.delete(slot);
    }
  }

  private async readWhole(slot: number): Promise<void> {
    const { slots, blockBytes } = this;
    const piece = takeBuffer(Math.min(PROBE_BYTES, blockBytes));
    slots.pin(slot, 1);
    try {
      for (let at = 0; at < blockBytes; at += piece.length)
        await this.fast.device.read(
          this.offsetOf(slot) + at,
          partOf(piece, 0, Math.min(piece.length, blockBytes - at)),
        );
    } finally {
      slots.unpin(slot, 1);
      returnBuffer(piece);
    }
  }

  /** If that cannot be recorded, the write goes through to the origin. */
  private async tryToLag(): Promise<void> {
    await this.lag.allow().catch(retriedLater);
    this.rules.onChange();
  }

  /** The metadata says all along that the cache is clean, so a stale slot must be gone from it first. */
  private async invalidate({ offset, length }: Write): Promise<void> {
    for (let block = Math.floor(offset / this.blockBytes); block * this.blockBytes < offset + length; block++)
      if (this.slots.find(block) !== NONE) this.drop(this.slots.find(block));
    if (this.hasChanges) await this.commit();
  }

  private plan({ offset, length, data, writeKind }: Write): Run[] {
    const { slots, rules, blockBytes } = this;
    const isWriteback = rules.mode === 'writeback' && this.lag.isAllowed;
    invariant(!isWriteback || this.lag.isRecorded, 'the origin was to lag with no record of that', this.origin.device);
    return runsOf(offset, length, blockBytes, (block) => {
      const found = slots.find(block);
      const isWhole = block * blockBytes >= offset && (block + 1) * blockBytes <= offset + length;
      const mayTake = found === NONE && isWhole && isWriteback && slots.freeCount > 0;
      const takes = data !== undefined && rules.onWrite(block, found, mayTake, writeKind !== undefined) && mayTake;
      if (found === NONE && !takes) return [NONE, Kind.ORIGIN];
      const slot = takes ? slots.take() : found;
      slots.pin(slot, 1);
      if (takes) return [slot, Kind.NEW];
      if (isWriteback || slots.isDirty(slot)) slots.soil(slot);
      return [slot, isWriteback ? Kind.FAST : Kind.BOTH];
    });
  }

  private send(tier: Tier, at: number, { offset, data, writeKind, mayUnmap = false }: Write, run: Run): Promise<void> {
    const { device } = tier;
    return tier.change(
      data
        ? device.write(at, partOf(data, run.offset - offset, run.length), writeKind)
        : device.writeZeroes(at, run.length, mayUnmap),
    );
  }

  private async writeRun(write: Write, run: Run): Promise<void> {
    const { slots, fast, origin } = this;
    const { slot, count, block, kind } = run;
    if (kind === Kind.ORIGIN) return this.send(origin, run.offset, write, run);
    const { lossCount } = fast;
    this.filledIn.fill(this.round, slot, slot + count);
    const through =
      kind === Kind.BOTH ? this.send(origin, run.offset, write, run).catch((error: Error) => error) : undefined;
    let failure: Error | undefined;
    try {
      await this.send(fast, this.placeOf(run), write, run);
    } catch (error) {
      failure = error as Error;
    }
    let originFailure = through && ((await through) as Error | undefined);
    this.filledIn.fill(this.round, slot, slot + count);
    const isLanded = !failure && fast.lossCount === lossCount;
    if (kind === Kind.NEW && isLanded) this.noticeLoss();
    for (let i = 0; i < count; i++) {
      if (kind === Kind.NEW && isLanded) this.add(slot + i, block + i, true);
      else if (kind === Kind.NEW) slots.release(slot + i);
      else if (kind !== Kind.BOTH || slots.blockIn(slot + i) !== block + i) continue;
      else if (slots.isDirty(slot + i) && failure) originFailure ??= failure;
      else if (failure) this.drop(slot + i);
      else if (originFailure) slots.soil(slot + i);
    }
    slots.unpin(slot, count);
    this.rules.onChange();
    if (kind === Kind.NEW && failure) return this.send(origin, run.offset, write, run);
    const error = kind === Kind.BOTH ? originFailure : failure;
    if (error) throw error;
  }

  /** Under a dirty block the origin has older data, which must never show. */
  private async discardBlocks(start: number, end: number): Promise<void> {
    const { slots, origin, rules } = this;
    this.noticeLoss();
    const { lossCount } = origin;
    const cached: [slot: number, block: number][] = [];
    const runs = runsOf(start, end - start, this.blockBytes, (block) => {
      const slot = slots.find(block);
      const isDirty = slot !== NONE && slots.isDirty(slot);
      if (slot !== NONE && (rules.passesDiscards || !isDirty)) cached.push([slot, block]);
      return [NONE, isDirty ? Kind.FAST : Kind.ORIGIN];
    });
    const drop = (isDirty: boolean): void => {
      for (const [slot, block] of cached)
        if (slots.blockIn(slot) === block && slots.isDirty(slot) === isDirty) this.drop(slot);
    };
    drop(false);
    if (rules.mode === 'passthrough' && this.hasChanges) await this.commit();
    if (!rules.passesDiscards) return;
    const zeroed = runs.filter(({ kind }) => kind === Kind.FAST);
    if (!origin.device.traits.refusesDiscard) await origin.change(origin.device.discard(start, end - start));
    if (zeroed.length === 0) return;
    await eachRun(zeroed, ({ offset, length }) => origin.change(origin.device.writeZeroes(offset, length, true)));
    await origin.flush(lossCount);
    drop(true);
  }
}
