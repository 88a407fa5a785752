import { returnBuffer, takeBuffer } from '../runtime/buffer-pool.js';
import { type BlockIo, KiB } from './block-device.js';
import { readSteady } from './steady-read.js';

const PIECE_BYTES = 512 * KiB;
const MAX_PIECES_IN_FLIGHT = 16;

/**
 * Copies ranges between devices with at most 8 MiB in flight, first come first served. Each target has its own: with a
 * shared one, a copy could wait for the slot that a target below it needs, or for a device that hangs.
 */
export class Copier {
  private inFlight = 0;
  private readonly waiting: (() => void)[] = [];

  async copy(
    source: Pick<BlockIo, 'read'>,
    from: number,
    destination: BlockIo,
    to: number,
    length: number,
  ): Promise<void> {
    for (let done = 0; done < length; done += PIECE_BYTES) {
      if (this.inFlight < MAX_PIECES_IN_FLIGHT) this.inFlight++;
      else await new Promise<void>((start) => this.waiting.push(start));
      const piece = takeBuffer(Math.min(PIECE_BYTES, length - done));
      try {
        await readSteady(source, from + done, piece);
        await destination.write(to + done, piece);
      } finally {
        returnBuffer(piece);
        const next = this.waiting.shift();
        if (next) next();
        else this.inFlight--;
      }
    }
  }
}
