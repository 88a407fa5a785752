import type { BlockDevice } from '../block/block-device.js';
import { type Piece, type Place, Remapper } from '../block/remapper.js';
import { allFinished } from '../runtime/async.js';
import type { Placement } from './placement.js';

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
    const [index, within] = [Math.floor(offset / chunk), offset % chunk];
    const { lower, start } = stripes[index % stripes.length]!;
    return {
      device: lower.device,
      offset: start + Math.floor(index / stripes.length) * chunk + within,
      length: Math.min(length, chunk - within),
    };
  }

  /** A stripe's share of any range lies together. */
  protected override splitRange(offset: number, length: number, piece: Piece): Promise<void> {
    return allFinished(
      this.stripes.flatMap(({ lower, start }, stripe) => {
        const [from, to] = [this.shareBefore(offset, stripe), this.shareBefore(offset + length, stripe)];
        return from < to
          ? [this.send({ device: lower.device, offset: start + from, length: to - from }, 0, piece)]
          : [];
      }),
    );
  }

  private shareBefore(offset: number, stripe: number): number {
    const { chunk } = this;
    const row = chunk * this.stripes.length;
    return Math.floor(offset / row) * chunk + Math.min(chunk, Math.max(0, (offset % row) - stripe * chunk));
  }
}
