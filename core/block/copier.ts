import { returnBuffer, takeBuffer } from '../runtime/buffer-pool.js';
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
  private room = MAX_BYTES_IN_FLIGHT;
  private readonly waiting: { weight: number; start: () => void }[] = [];

  async copy(
    source: Pick<BlockIo, 'read'>,
    from: number,
    destination: BlockIo,
    to: number,
    length: number,
  ): Promise<void> {
    const copyPiece = async ([start, end]: [number, number]): Promise<void> => {
      const weight = Math.max(MIN_WEIGHT, end - start);
      if (this.waiting.length === 0 && weight <= this.room) this.room -= weight;
      else await new Promise<void>((resolve) => this.waiting.push({ weight, start: resolve }));
      const piece = takeBuffer(end - start);
      try {
        await readSteady(source, from + start, piece);
        await destination.write(to + start, piece);
      } finally {
        returnBuffer(piece);
        this.giveBack(weight);
      }
    };
    if (length > PIECE_BYTES)
      await walk(stretches(0, length, PIECE_BYTES), MAX_BYTES_IN_FLIGHT / PIECE_BYTES, copyPiece);
    else if (length > 0) await copyPiece([0, length]);
  }

  private giveBack(weight: number): void {
    this.room += weight;
    while (this.waiting.length > 0 && this.waiting[0]!.weight <= this.room) {
      const next = this.waiting.shift()!;
      this.room -= next.weight;
      next.start();
    }
  }
}
