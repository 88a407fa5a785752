import { KiB } from '../../../block/block-device.js';
import { inParts } from '../../../block/parts.js';
import { readSteady, Unsteady } from '../../../block/steady-read.js';
import { returnBuffer, takeBuffer } from '../../../runtime/buffer-pool.js';
import type { Party } from '../../../runtime/turns.js';
import { eachRun } from './runs.js';
import { NONE } from './slots.js';
import type { Tiers } from './tiers.js';

const PIECE_BYTES = 256 * KiB;
const MAX_COPIES_AT_ONCE = 64;

export interface Cleaning {
  atOnce: number;
  /** With it, the copies take turns with clients. */
  party?: Party | undefined;
  /** Called with each slot that was not written meanwhile. */
  onClean?: (slot: number) => void;
}

/** Copies blocks between the origin and the fast device. */
export class Migrator {
  /** The slots that are being written back. */
  inFlight = 0;

  constructor(private readonly tiers: Tiers) {}

  /** Resolves with whether the block has got a slot. */
  promote(block: number): Promise<boolean> {
    const { tiers } = this;
    const { slots, origin, fast, blockBytes } = tiers;
    return tiers.lock.hold(block * blockBytes, (block + 1) * blockBytes, async () => {
      const originLosses = origin.lossCount;
      const fastLosses = fast.lossCount;
      const slot = slots.find(block) === NONE ? slots.take() : NONE;
      if (slot === NONE) return false;
      try {
        await this.inPieces(blockBytes, async (at, piece) => {
          await readSteady(origin.device, block * blockBytes + at, piece);
          await fast.device.write(tiers.offsetOf(slot) + at, piece);
        });
        origin.requireNoLoss(originLosses);
        fast.requireNoLoss(fastLosses);
      } catch (error) {
        slots.release(slot);
        throw error;
      }
      tiers.noticeLoss();
      tiers.add(slot, block, false);
      return true;
    });
  }

  /**
   * Writes dirty slots back. If all were written meanwhile, it tries again with writes held.
   * A slot that cannot be copied stays dirty, and its failure is thrown at the end.
   */
  clean(wanted: readonly number[], cleaning: Cleaning): Promise<void> {
    const { tiers } = this;
    return tiers.cleaning.run(async () => {
      const attempt = (isHeld: boolean): Promise<number> => this.cleanOnce(wanted, cleaning, isHeld);
      if ((await attempt(false)) === 0) await tiers.lock.hold(0, Infinity, () => attempt(true));
    });
  }

  private async cleanOnce(
    wanted: readonly number[],
    { atOnce, party, onClean }: Cleaning,
    isHeld: boolean,
  ): Promise<number> {
    const { tiers } = this;
    const { slots, origin, fast, blockBytes } = tiers;
    // A loss could drop an unsaved slot while its copy is on the way.
    if (wanted.some((slot) => slots.added.has(slot))) await tiers.commit();
    tiers.noticeLoss();
    const isQuiet = (block: number): boolean =>
      isHeld || !tiers.lock.whenFree(block * blockBytes, (block + 1) * blockBytes);
    const chosen = wanted.filter(
      (slot) => slots.isDirty(slot) && !slots.added.has(slot) && isQuiet(slots.blockIn(slot)),
    );
    for (const slot of chosen) slots.beginCleaning(slot);
    const originLosses = origin.lossCount;
    const fastLosses = fast.lossCount;
    const copied: number[] = [];
    this.inFlight = chosen.length;
    try {
      const copying = eachRun(
        this.neighboursAmong(chosen),
        async (run) => {
          try {
            await (party && !isHeld ? party.inTurn(() => this.copyBack(run)) : this.copyBack(run));
            copied.push(...run);
          } catch (error) {
            // Unless writes are held, a client may be changing the slots.
            if (isHeld || !(error instanceof Unsteady)) throw error;
          }
        },
        Math.min(atOnce, MAX_COPIES_AT_ONCE),
      );
      const failure = await copying.catch((error: Error) => error);
      if (copied.length > 0) await origin.flush(originLosses);
      fast.requireNoLoss(fastLosses);
      const cleaned = copied.filter((slot) => slots.endCleaning(slot));
      if (onClean) cleaned.forEach((slot) => onClean(slot));
      if (failure) throw failure;
      return cleaned.length;
    } finally {
      this.inFlight = 0;
    }
  }

  /** Groups the slots whose blocks lie together on the origin. */
  private neighboursAmong(chosen: number[]): number[][] {
    const { slots, blockBytes } = this.tiers;
    const groups: number[][] = [];
    for (const slot of chosen.sort((one, other) => slots.blockIn(one) - slots.blockIn(other))) {
      const last = groups.at(-1);
      if (
        last &&
        (last.length + 1) * blockBytes <= PIECE_BYTES &&
        slots.blockIn(last.at(-1)!) + 1 === slots.blockIn(slot)
      )
        last.push(slot);
      else groups.push([slot]);
    }
    return groups;
  }

  private copyBack(group: number[]): Promise<void> {
    const { tiers } = this;
    const { slots, origin, fast, blockBytes } = tiers;
    const offset = slots.blockIn(group[0]!) * blockBytes;
    return this.inPieces(group.length * blockBytes, async (at, piece) => {
      await inParts(at, at + piece.length, blockBytes, (from, to) =>
        readSteady(
          fast.device,
          tiers.offsetOf(group[Math.floor(from / blockBytes)]!) + (from % blockBytes),
          piece.subarray(from - at, to - at),
        ),
      );
      await origin.device.write(offset + at, piece);
    });
  }

  private async inPieces(length: number, copy: (at: number, piece: Buffer) => Promise<void>): Promise<void> {
    for (let at = 0; at < length; at += PIECE_BYTES) {
      const piece = takeBuffer(Math.min(PIECE_BYTES, length - at));
      await copy(at, piece).finally(() => returnBuffer(piece));
    }
  }
}
