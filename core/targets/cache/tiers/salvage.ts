import { KiB, roundDown } from '../../../block/block-device.js';
import { readSteady } from '../../../block/steady-read.js';
import { returnBuffer, takeBuffer } from '../../../runtime/buffer-pool.js';
import { isTransient } from '../../../runtime/errors.js';
import { eachRun } from './runs.js';
import type { Tiers } from './tiers.js';

const PIECE_BYTES = 256 * KiB;
const SLOTS_AT_ONCE = 64;
/** After so many failed reads in a row, no piece is cut any more. After so many lost slots, the fast device is dead all over. */
const MAX_FAILURES = 4096;

/** Copies each dirty sector that can still be read to the origin. It needs no metadata, and no client may be writing. */
export class Salvage {
  /** Both count since the last read that succeeded. */
  private failedReads = 0;
  private lostSlots = 0;

  constructor(private readonly tiers: Tiers) {}

  async run(): Promise<void> {
    const { slots, origin } = this.tiers;
    this.tiers.noticeLoss();
    const { lossCount } = origin;
    for (let slot = 0; slot < slots.count && this.lostSlots < MAX_FAILURES;) {
      const dirty: number[] = [];
      for (; slot < slots.count && dirty.length < SLOTS_AT_ONCE; slot++) if (slots.isDirty(slot)) dirty.push(slot);
      await eachRun(dirty, (one) => this.copySlot(one));
    }
    await origin.flush(lossCount);
  }

  private async copySlot(slot: number): Promise<void> {
    const { slots, blockBytes } = this.tiers;
    const from = this.tiers.offsetOf(slot);
    const to = slots.blockIn(slot) * blockBytes;
    for (let at = 0; at < blockBytes; at += PIECE_BYTES) {
      const piece = takeBuffer(Math.min(PIECE_BYTES, blockBytes - at));
      await this.copy(from + at, to + at, piece).finally(() => returnBuffer(piece));
      if (this.failedReads >= MAX_FAILURES) break;
    }
    if (this.failedReads > 0) this.lostSlots++;
  }

  /** A piece that cannot be read is cut in two, so that a bad sector costs only itself. */
  private async copy(from: number, to: number, piece: Buffer): Promise<void> {
    const { origin, fast } = this.tiers;
    if (await this.read(from, piece)) return origin.device.write(to, piece);
    const half = roundDown(piece.length / 2, fast.device.traits.sectorSize);
    if (half === 0 || this.failedReads >= MAX_FAILURES) return;
    await this.copy(from, to, piece.subarray(0, half));
    await this.copy(from + half, to + half, piece.subarray(half));
  }

  private async read(offset: number, into: Buffer): Promise<boolean> {
    try {
      await readSteady(this.tiers.fast.device, offset, into);
      this.failedReads = this.lostSlots = 0;
      return true;
    } catch (error) {
      if (isTransient(error)) throw error;
      this.failedReads++;
      return false;
    }
  }
}
