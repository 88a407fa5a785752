import type { BlockDevice } from '../block/block-device.js';
import { type PlaceIo, type Place, Remapper } from '../block/remapper.js';
import { allFinished } from '../runtime/async.js';
import type { Placement } from './placement.js';
import type { LowerPlace } from './target.js';

/** Chunks go to the stripes in turn. */
export class Striping extends Remapper {
  protected readonly devices: BlockDevice[];

  constructor(
    protected readonly stripes: Placement[],
    protected readonly chunk: number,
  ) {
    super();
    this.devices = stripes.map(({ lower }) => lower.device);
  }

  protected locate(offset: number, length: number): Place {
    const { chunk, stripes } = this;
    const index = Math.floor(offset / chunk);
    const within = offset % chunk;
    const { lower, start } = stripes[index % stripes.length]!;
    return {
      device: lower.device,
      offset: start + Math.floor(index / stripes.length) * chunk + within,
      length: Math.min(length, chunk - within),
    };
  }

  /** A stripe's share of any range lies together. */
  placesOf(from: number, to: number): LowerPlace[] {
    const places = this.stripes.map(({ lower, start }, stripe) => ({
      lower,
      start: start + this.shareBefore(from, stripe),
      end: start + this.shareBefore(to, stripe),
    }));
    return places.filter(({ start, end }) => start < end);
  }

  protected override splitRange(offset: number, length: number, piece: PlaceIo): Promise<void> {
    return allFinished(
      this.placesOf(offset, offset + length).map(({ lower, start, end }) =>
        this.send({ device: lower.device, offset: start, length: end - start }, 0, piece),
      ),
    );
  }

  private shareBefore(offset: number, stripe: number): number {
    const { chunk } = this;
    const row = chunk * this.stripes.length;
    return Math.floor(offset / row) * chunk + Math.min(chunk, Math.max(0, (offset % row) - stripe * chunk));
  }
}
