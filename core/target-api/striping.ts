import type { BlockDevice, Extent } from '../block/block-device.js';
import { appendExtent, ENOUGH_EXTENTS } from '../block/extents.js';
import { type PlaceIo, type Place, Remapper } from '../block/remapper.js';
import { allFinished } from '../runtime/async.js';
import { walkAhead } from '../runtime/walk.js';
import type { Placement } from './placement.js';
import type { LowerPlace } from './target.js';

const MAX_CHUNKS_PER_QUERY = 65_536;
const STRIPES_AT_ONCE = 64;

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

  /** Asks each stripe once about its share, and takes the chunks from those answers in turn. */
  override async extents(offset: number, length: number): Promise<Extent[]> {
    const { chunk, stripes } = this;
    const end = offset + Math.min(length, MAX_CHUNKS_PER_QUERY * chunk);
    const ask = async ([stripe, { lower, start }]: [number, Placement]): Promise<Extent[]> => {
      const from = start + this.shareBefore(offset, stripe);
      const to = start + this.shareBefore(end, stripe);
      if (from === to || to > lower.device.size) return [{ length: to - from, hole: false }];
      return (await lower.device.extents(from, to - from)).map((extent) => ({ ...extent })).reverse();
    };
    const unused: Extent[][] = [];
    for await (const answer of walkAhead(stripes.entries(), STRIPES_AT_ONCE, ask)) unused.push(answer);
    const extents: Extent[] = [];
    for (let at = offset; at < end && extents.length < ENOUGH_EXTENTS;) {
      const answer = unused[Math.floor(at / chunk) % stripes.length]!;
      const next = answer.at(-1);
      if (!next) break;
      const part = Math.min(next.length, chunk - (at % chunk));
      appendExtent(extents, { ...next, length: part });
      at += part;
      next.length -= part;
      if (next.length === 0) answer.pop();
    }
    return extents;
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
