import { Semaphore } from '../runtime/async.js';
import { returnBuffer, takeBuffer } from '../runtime/buffer-pool.js';
import type { InTurn } from '../runtime/turns.js';
import { stretches, walk } from '../runtime/walk.js';
import { type BlockIo, KiB, MiB } from './block-device.js';
import { readSteady } from './steady-read.js';

const PIECE_BYTES = 512 * KiB;
const MAX_BYTES_IN_FLIGHT = 8 * MiB;
/** A smaller piece counts as this much, which bounds the number of requests too. */
const MIN_WEIGHT = 64 * KiB;

/**
 * Copies ranges between devices with at most 8 MiB in flight, first come first served. Each target has its own: with a
 * shared one, a copy could wait for the room that a target below it needs, or for a device that hangs.
 */
export class Copier {
  private readonly room = new Semaphore(MAX_BYTES_IN_FLIGHT);

  async copy(
    source: Pick<BlockIo, 'read'>,
    from: number,
    destination: BlockIo,
    to: number,
    length: number,
    inTurn: InTurn = (step) => step(),
  ): Promise<void> {
    const copyPiece = async ([start, end]: [number, number]): Promise<void> => {
      const weight = Math.max(MIN_WEIGHT, end - start);
      const turn = this.room.acquire(weight);
      if (turn) await turn;
      const piece = takeBuffer(end - start);
      try {
        await inTurn(async () => {
          await readSteady(source, from + start, piece);
          await destination.write(to + start, piece);
        });
      } finally {
        returnBuffer(piece);
        this.room.release(weight);
      }
    };
    if (length > PIECE_BYTES)
      await walk(stretches(0, length, PIECE_BYTES), MAX_BYTES_IN_FLIGHT / PIECE_BYTES, copyPiece);
    else if (length > 0) await copyPiece([0, length]);
  }
}
