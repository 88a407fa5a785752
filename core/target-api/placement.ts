import { SECTOR } from '../block/block-device.js';
import type { Arguments } from './arguments.js';
import type { LowerDevice, TargetContext } from './target.js';

/** `DEVICE OFFSET`, which most table lines have. */
export interface Placement {
  readonly lower: LowerDevice;
  /** Bytes. */
  readonly start: number;
}

/** For a pure mapping. `bytesNeeded` count from the offset. */
export async function readPlacement(
  args: Arguments,
  context: TargetContext,
  bytesNeeded = context.length,
): Promise<Placement> {
  const name = args.word('device');
  const start = args.integer('offset') * SECTOR;
  return { lower: await context.open(name, start + bytesNeeded, 'map', start), start };
}

export function describePlacement({ lower, start }: Placement): string {
  return `${lower.number} ${start / SECTOR}`;
}
