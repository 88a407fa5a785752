import { type Extent, roundDown } from '../../../block/block-device.js';
import { StackError } from '../../../runtime/errors.js';
import type { MemberWrite } from './member.js';
import type { MemberSet } from './member-set.js';

/** `recover` fills the members that are behind. The others also compare those that are not, and `repair` makes them agree. */
export type Mending = 'recover' | 'check' | 'repair';

export class Unrecoverable extends StackError {
  constructor() {
    super('EIO', 'writes were cut short here while a member was missing, so parity cannot give its data back');
  }
}

export type Change = Omit<MemberWrite, 'member'>;

/** How an array's bytes lie on its members. Ranges called `start` and `end` count as in `ArrayState`. */
export interface Scheme {
  readonly hasParity: boolean;
  /** The most that one step of a sync should cover. */
  readonly stepBytes: number;
  survives(has: (member: number) => boolean): boolean;
  spanOf(offset: number, length: number): [start: number, end: number];
  read(memberSet: MemberSet, offset: number, into: Buffer): Promise<void>;
  /** Call with the span held. */
  write(memberSet: MemberSet, change: Change): Promise<void>;
  /** Call with the range held. Resolves with the bytes that disagreed. */
  mend(memberSet: MemberSet, start: number, end: number, how: Mending): Promise<number>;
  extents?(memberSet: MemberSet, offset: number, length: number): Promise<Extent[]> | undefined;
}

/** Linux counts a mismatch in whole units. */
export function differingBytes(one: Buffer, other: Buffer, unit: number): number {
  let bytes = 0;
  for (let at = one.equals(other) ? Infinity : 0; at < one.length; at += unit) {
    const end = Math.min(one.length, at + unit);
    if (one.compare(other, at, end, at, end) !== 0) bytes += end - at;
  }
  return bytes;
}

/** Where to cut a range whose copies each have a bad sector somewhere. 0 if it cannot be cut. */
export function halfOf(length: number, sectorSize: number): number {
  return roundDown(Math.floor(length / 2), sectorSize);
}
