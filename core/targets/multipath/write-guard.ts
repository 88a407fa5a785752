import {
  type PathDevice,
  type BlockIo,
  type Extent,
  MiB,
  roundDown,
  type WriteKind,
} from '../../block/block-device.js';
import { Patience } from '../../block/patience.js';
import { RangeLock } from '../../block/range-lock.js';
import { allFinished, coalesced } from '../../runtime/async.js';
import type { Timer } from '../../runtime/environment.js';
import { codeOf, DoubtfulWrite, isDiskRefusal, Outage } from '../../runtime/errors.js';
import type { KeptState, TargetContext } from '../../target-api/target.js';
import { Doubts } from './doubts.js';
import { Overlay, type Piece, type Range } from './overlay.js';
import type { Router } from './router.js';
import { UnflushedWrites } from './unflushed.js';
import { Witnesses } from './witnesses.js';

const IDLE_FLUSH_MS = 5000;
const REWRITES_AT_ONCE = 64;
/** Keeps a range in doubt small enough for its newer content to fit in memory. */
const MAX_RANGE = 128 * MiB;

/**
 * Keeps failover from losing or reordering writes. It outlives table reloads.
 *
 * - A write that was given up on may land later. Until it cannot, the newest content of its range is `shielded`.
 * - Content that the disk may lack is `owed`: a shielded range once the late write is over, and the unflushed writes
 *   of a lost connection. It is written again at once, and no flush succeeds before that.
 * - Reads see shielded and owed content, whatever the disk holds.
 * - Overlapping writes run one at a time, so the order of acknowledgement is the order on the disk.
 */
export class WriteGuard implements BlockIo, KeptState {
  readonly witnesses = new Witnesses();
  /** Grows only with `replay = off`, when a flush fails. */
  lossCount = 0;
  private router!: Router;
  private running = false;
  private readonly order = new RangeLock();
  private readonly doubts: Doubts;
  private readonly owed = new Overlay();
  private readonly unflushed = new UnflushedWrites();
  /**
   * For each path with unflushed writes: the sequence of its last write, and of the last that is dealt with.
   * It is watched for that long, even if a reload takes it out of the table.
   */
  private readonly dirty = new Map<PathDevice, { last: number; settled: number; unwatch?: () => void }>();
  private readonly losses = new WeakMap<PathDevice, number>();
  private sequence = 0;
  private flushedThrough = 0;
  /** Counts the times that something became owed, so that a flush notices it even if it was repaid meanwhile. */
  private owings = 0;
  private idleFlush: Timer | undefined;
  private background: Promise<void> | undefined;
  private wantsBackground = false;

  constructor(private readonly context: TargetContext) {
    this.doubts = new Doubts(context.clock, this.order, (pieces) => this.owe(pieces));
  }

  get hasWritten(): boolean {
    return this.sequence > 0;
  }

  resume(router: Router): void {
    this.router = router;
    this.running = true;
    if (this.dirty.size > 0 || !this.owed.isEmpty) this.flushInBackground();
  }

  /** For a stop, after which nobody would make up for a write that has landed late. */
  repairNow(): void {
    if (this.running && this.router.hasLivePath) this.doubts.repairNow();
  }

  async disown(): Promise<void> {
    const everything = { start: 0, end: Number.MAX_SAFE_INTEGER };
    await this.order.hold(everything.start, everything.end, async () => {
      if (this.flushedThrough < this.sequence) this.lossCount++;
      for (const device of this.dirty.keys()) this.markClean(device);
      for (const overlay of [this.owed, this.doubts.shielded]) overlay.erase(everything);
      this.unflushed.dropThrough(Infinity);
      this.witnesses.forget(everything);
      this.flushedThrough = this.sequence;
    });
  }

  async suspend(): Promise<void> {
    this.running = false;
    await this.background;
  }

  async close(): Promise<void> {
    this.running = false;
    this.idleFlush?.cancel();
    this.doubts.stop();
    const { log } = this.context;
    if (!this.owed.isEmpty) log.warn('closed with acknowledged writes that no path could take; they may be lost');
    for (const { start, end } of this.doubts.ranges) {
      log.warn(`closed while a write to bytes ${start}-${end - 1} may still land; kill the gateway that hangs`);
    }
    for (const device of this.dirty.keys()) this.markClean(device);
    this.unflushed.dropThrough(Infinity);
  }

  read(offset: number, into: Buffer): Promise<void> {
    const reading = this.router.send(into.length, (device) => device.read(offset, into));
    if (this.doubts.shielded.isEmpty && this.owed.isEmpty && this.unflushed.bytes === 0) return reading;
    return this.patch(reading, offset, into);
  }

  async extents(offset: number, length: number): Promise<Extent[]> {
    const range = { start: offset, end: offset + length };
    const inMemory = this.remembered(range).length > 0;
    const extents = await this.router.send(0, (device) => device.extents(offset, length));
    return inMemory || this.remembered(range).length > 0 ? [{ length, hole: false }] : extents;
  }

  write(start: number, data: Buffer, writeKind?: WriteKind): Promise<void> {
    const piece: Piece = { start, end: start + data.length, content: 'data', data };
    return this.change(piece, (device) => device.write(start, data, writeKind));
  }

  writeZeroes(start: number, length: number, mayUnmap: boolean): Promise<void> {
    return this.changeRange(start, start + length, mayUnmap ? 'holes' : 'zeros');
  }

  discard(start: number, length: number): Promise<void> {
    return this.changeRange(start, start + length, 'unknown');
  }

  private async changeRange(from: number, to: number, content: Piece['content']): Promise<void> {
    for (let start = from, end; start < to; start = end) {
      end = Math.min(to, roundDown(start, MAX_RANGE) + MAX_RANGE);
      const piece = { start, end, content, data: undefined };
      await this.change(piece, (device) => carryOut(piece, device));
    }
  }

  private async change(piece: Piece, operation: (device: PathDevice) => Promise<void>): Promise<void> {
    const { replayBytes } = this.context.tuning;
    if (this.unflushed.bytes > replayBytes) await this.flush();
    if (!this.doubts.hasRoomFor(piece)) throw new Outage('too many writes are in doubt; kill the gateway that hangs');
    const held = this.order.acquire(piece.start, piece.end);
    if (held.granted) await held.granted;
    try {
      await this.send(piece, operation);
    } finally {
      this.order.release(held);
    }
    if (this.unflushed.bytes > replayBytes / 2 && !this.background) this.flushInBackground();
  }

  readonly flush = coalesced(() =>
    this.flushAll().catch((error: unknown) => {
      if (this.context.tuning.replayBytes === 0 && this.flushedThrough < this.sequence) this.lossCount++;
      throw error;
    }),
  );

  private async flushAll(): Promise<void> {
    for (const patience = new Patience(this.context.clock); ;) {
      await this.rewriteOwed();
      // A map that has lost its paths and has nothing to flush may still be closed cleanly.
      if (this.flushedThrough === this.sequence && this.router.isStopping && !this.router.hasLivePath) return;
      const covered = this.sequence;
      const owedBefore = this.owings;
      const devices = [...this.dirty.keys()];
      if (devices.length === 0) await this.router.send(0, (device) => device.flush().catch(unlessReserved));
      let needsAnotherPath = false;
      await allFinished(
        devices.map(async (device) => (await this.flushPath(device, covered, patience)) || (needsAnotherPath = true)),
      );
      if (needsAnotherPath || this.owings !== owedBefore || !this.owed.isEmpty) continue;
      this.flushedThrough = covered;
      this.unflushed.dropThrough(covered);
      return this.witnesses.flushed(covered);
    }
  }

  /** Call when a path of the live table loses its connection. */
  onLoss(device: PathDevice): void {
    this.losses.set(device, (this.losses.get(device) ?? 0) + 1);
  }

  /** A path may have come back for what is owed. */
  onReinstate(): void {
    if (!this.owed.isEmpty) this.flushInBackground();
  }

  /** The far side of `device` may have lost its cache. */
  private replay(device: PathDevice): void {
    const state = this.dirty.get(device);
    if (!state) return;
    this.markClean(device);
    this.owe(this.unflushed.writtenThrough(device, state.settled));
  }

  private markClean(device: PathDevice): void {
    this.dirty.get(device)?.unwatch?.();
    this.dirty.delete(device);
  }

  private remembered(range: Range): Piece[] {
    return [...this.owed.within(range), ...this.doubts.shielded.within(range)].filter(
      ({ content }) => content !== 'unknown',
    );
  }

  private async patch(reading: Promise<void>, offset: number, into: Buffer): Promise<void> {
    const range = { start: offset, end: offset + into.length };
    const owedBefore = this.owings;
    const known = this.remembered(range);
    await reading;
    // A cache was lost during the read, which may have seen the disk without it.
    if (this.owings !== owedBefore) return this.read(offset, into);
    for (const { start, end, data } of known) {
      if (data) into.set(data, start - offset);
      else into.fill(0, start - offset, end - offset);
    }
  }

  /** The caller holds the range. */
  private send(piece: Piece, operation: (device: PathDevice) => Promise<void>): Promise<void> {
    this.witnesses.forget(piece);
    const attempt = async (device: PathDevice): Promise<void> => {
      const lossesBefore = this.losses.get(device);
      try {
        await operation(device);
      } catch (error) {
        if (error instanceof DoubtfulWrite) this.doubts.add(piece, error.settled);
        throw error;
      }
      this.record(piece, device);
      // The answer and the hang-up came together.
      if (this.losses.get(device) !== lossesBefore) this.replay(device);
    };
    return this.router.send(piece.data?.length ?? 0, attempt, true);
  }

  private record(piece: Piece, device: PathDevice): void {
    const sequence = ++this.sequence;
    const state = this.dirty.get(device);
    if (state) state.last = sequence;
    else
      this.dirty.set(device, {
        last: sequence,
        settled: sequence - 1,
        unwatch: device.watchLoss?.(() => this.replay(device)),
      });
    this.witnesses.offer(piece, sequence);
    if (!this.owed.isEmpty) this.repay(piece);
    this.doubts.shield(piece);
    // Zeros and discards may bypass the rule for writes. An older entry must learn that it has been overwritten.
    const isDurable = piece.data !== undefined && device.traits.writesThrough;
    if ((isDurable || this.context.tuning.replayBytes === 0) && this.unflushed.bytes === 0) return;
    this.unflushed.add(sequence, device, piece);
    this.idleFlush ??= this.context.clock.after(IDLE_FLUSH_MS, () => {
      this.idleFlush = undefined;
      if (this.unflushed.bytes > 0) this.flushInBackground();
    });
  }

  private repay(piece: Piece): void {
    if (piece.content !== 'unknown') return this.owed.erase(piece);
    this.owed.put(piece);
    for (const owed of this.owed.within(piece)) if (owed.content === 'unknown') this.owed.erase(owed);
  }

  private owe(pieces: readonly Piece[]): void {
    if (pieces.length === 0) return;
    this.owings++;
    for (const piece of pieces) this.owed.put(piece);
    this.flushInBackground();
  }

  private async rewriteOwed(): Promise<void> {
    while (!this.owed.isEmpty) await allFinished(this.owed.first(REWRITES_AT_ONCE).map((range) => this.rewrite(range)));
  }

  private rewrite(range: Range): Promise<void> {
    return this.order.hold(range.start, range.end, async () => {
      for (const piece of this.owed.within(range)) await this.send(piece, (device) => repeat(piece, device));
    });
  }

  /** Resolves with whether the path took the flush. */
  private async flushPath(device: PathDevice, covered: number, patience: Patience): Promise<boolean> {
    const state = this.dirty.get(device)!;
    try {
      await device.flush();
    } catch (error) {
      // Whatever the cause, the cache may be gone: what it held must be written again before a flush can succeed.
      this.replay(device);
      if (isDiskRefusal(error)) throw error;
      await this.router.holdOrFail(device, error, patience);
      return false;
    }
    state.settled = Math.max(state.settled, covered);
    if (state.last <= covered && this.dirty.get(device) === state) this.markClean(device);
    return true;
  }

  private flushInBackground(): void {
    this.wantsBackground = true;
    if (this.background || !this.running || !this.router.hasLivePath) return;
    this.wantsBackground = false;
    this.background = this.flush().then(
      () => {
        this.background = undefined;
        if (this.wantsBackground) this.flushInBackground();
      },
      () => (this.background = undefined),
    );
  }
}

/** A host that has written nothing has nothing to flush on a disk that another has reserved. */
function unlessReserved(error: unknown): void {
  if (codeOf(error) !== 'EPERM') throw error;
}

function carryOut({ start, end, content, data }: Piece, device: PathDevice): Promise<void> {
  if (data) return device.write(start, data);
  return content === 'unknown'
    ? device.discard(start, end - start)
    : device.writeZeroes(start, end - start, content === 'holes');
}

/** A discard is only a hint, so one that is refused this time must not keep every flush from succeeding. */
function repeat(piece: Piece, device: PathDevice): Promise<void> {
  return carryOut(piece, device).catch((error: unknown) => {
    if (piece.content !== 'unknown' || !isDiskRefusal(error)) throw error;
  });
}
