// Cuts large requests into parts that the far side can each finish within a timeout.
import { MiB, roundDown } from '../../block/block-device.js';
import { type Pages, stepToPageEnd } from '../../block/pages.js';
import { allFinished } from '../../runtime/async.js';
import type { ConnectOptions } from './connection.js';

export const MAX_TRANSFER = MiB;
/** More at once would share a slow server, and none would end in time. */
const PARTS_AT_ONCE = 4;
const FIRST_STRIDE = 4 * MiB;

export function inParts(
  buffer: Buffer,
  partBytes: number,
  transfer: (from: number, part: Buffer) => Promise<void>,
): Promise<void> {
  let next = 0;
  const work = async (): Promise<void> => {
    while (next < buffer.length) {
      await transfer(next, buffer.subarray(next, (next += partBytes))).catch((error: unknown) => {
        next = Infinity;
        throw error;
      });
    }
  };
  return allFinished(Array.from({ length: PARTS_AT_ONCE }, work));
}

/**
 * Walks a range that has no payload, in steps that follow the speed of the far side. A step ends where a page does, since a
 * disk may free only those that one command covers whole.
 */
export class Stride {
  private bytes: number;

  constructor(
    private readonly options: Pick<ConnectOptions, 'clock' | 'timeoutMs'>,
    private readonly most: number,
    private readonly unit: number,
    private readonly pages: Pages = { bytes: 0, offset: 0 },
  ) {
    this.bytes = Math.min(FIRST_STRIDE, most);
  }

  async over(offset: number, length: number, step: (offset: number, length: number) => Promise<void>): Promise<void> {
    const { clock, timeoutMs } = this.options;
    for (let done = 0, part; done < length; done += part) {
      part = this.stepAt(offset + done, length - done);
      const began = clock.now();
      await step(offset + done, part);
      const share = (clock.now() - began) / timeoutMs();
      if (share > 1 / 4) this.bytes = Math.min(this.bytes, Math.max(MAX_TRANSFER, part / 2));
      else if (share < 1 / 16) this.bytes = Math.min(this.most, Math.max(this.bytes, 2 * part));
    }
  }

  private stepAt(offset: number, left: number): number {
    const { most, unit, pages } = this;
    const longest = Math.max(unit, roundDown(Math.max(this.bytes, Math.min(most, pages.bytes)), unit));
    if (left <= longest || pages.bytes === 0) return Math.min(left, longest);
    return stepToPageEnd(pages, offset, longest);
  }
}
