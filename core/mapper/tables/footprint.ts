import type { BlockDevice } from '../../block/block-device.js';
import type { Range } from '../../block/overlay.js';
import type { LeaseGate } from '../../runtime/lease-gate.js';
import type { Lane, LowerDevice, Target, Use } from '../../target-api/target.js';
import type { Entry } from './device-registry.js';

/** How one line uses one device. `end` is Infinity if it may fill the device. */
export interface LowerUse extends Range {
  readonly lower: LowerDevice;
  /** What its handle is a handle on. */
  readonly device: BlockDevice;
  readonly use: Use;
  /** A member that is away has none yet. */
  entry(): Entry | undefined;
}

export interface Segment {
  /** Bytes. */
  readonly start: number;
  readonly end: number;
  readonly type: string;
  readonly target: Target;
  readonly uses: readonly LowerUse[];
  readonly gate: LeaseGate;
}

/** A range of a device below. */
export interface Span extends Range {
  readonly entry: Entry;
  readonly lane?: Lane | undefined;
}

export function isMapping({ use }: Pick<LowerUse, 'use'>): boolean {
  return use === 'map' || use === 'path';
}

export function isClaim(lowerUse: LowerUse): boolean {
  return !isMapping(lowerUse) && lowerUse.use !== 'read only' && lowerUse.use !== 'inside';
}

export function isWriting({ use }: Pick<LowerUse, 'use'>): boolean {
  return typeof use === 'object' ? use.writes : use !== 'read only';
}

/** Whether the line may hold acknowledged writes that the devices below have yet to make sense of. */
export function keepsState({ uses }: Segment): boolean {
  return uses.some((use) => use.use === 'inside' || (isClaim(use) && isWriting(use)));
}

/** Where a range of a line lies, if that is a pure mapping. */
export function spansOf({ target, uses }: Segment, start: number, end: number): Span[] {
  const mappings = uses.filter(isMapping);
  if (mappings.length === 0) return [];
  const places =
    target.placesOf?.(start, end) ??
    mappings.map((use) => ({ lower: use.lower, start: use.start + start, end: use.start + end }));
  return places.flatMap(({ lower, ...place }) => {
    const entry = mappings.find((use) => use.lower === lower)?.entry();
    return entry ? [{ ...place, entry }] : [];
  });
}
