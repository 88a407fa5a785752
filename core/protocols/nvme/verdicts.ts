// The one table of what the status of an NVMe completion means. Where NVMe leaves it open, it follows Linux.
import type { ErrorCode } from '../../runtime/errors.js';
import type { Completion } from './queue.js';

/**
 * - `busy`, `not ready`: the command was not carried out, and is put off.
 * - `inaccessible`, `changing`: the same, because of the port's ANA state. `lost`: that state will not end.
 * - `cache lost`: acknowledged writes may be gone.
 * - `gone`: the connection is over. `path`: another path may work.
 * - `disk`: any path would refuse it.
 */
export type Verdict =
  | 'good'
  | 'busy'
  | 'not ready'
  | 'inaccessible'
  | 'changing'
  | 'lost'
  | 'cache lost'
  | 'gone'
  | 'path'
  | { disk: ErrorCode };

type Row = readonly [verdict: Verdict, words: string];

const DAMAGED = { disk: 'ENODATA' } as const;
const INVALID = { disk: 'EINVAL' } as const;
const RESERVED: Row = [{ disk: 'EPERM' }, 'another host has reserved the namespace'];
const PROTECTED: Row = [{ disk: 'EROFS' }, 'the namespace is write protected'];
const MISMATCH: Row = [DAMAGED, 'the protection information does not match'];

export const STATUSES: Record<number, Row | undefined> = {
  0x000: ['good', 'it succeeded'],
  0x001: [INVALID, 'the controller does not have this command'],
  0x002: [INVALID, 'the controller does not take this request'],
  0x004: ['path', 'the data did not arrive'],
  0x005: ['cache lost', 'the array is losing its power'],
  0x006: ['path', 'the controller reports an internal fault'],
  0x007: ['busy', 'the command was aborted'],
  0x008: ['gone', 'the controller has deleted the queue'],
  0x00b: ['gone', 'the subsystem has no such namespace'],
  0x00c: ['gone', 'the controller was reset'],
  0x015: [{ disk: 'EPERM' }, 'the array denies the request'],
  0x019: ['gone', 'the controller has missed our keep-alive'],
  0x01b: RESERVED,
  0x01d: ['not ready', 'the array is being sanitized'],
  0x020: PROTECTED,
  0x021: ['busy', 'the command was interrupted'],
  0x022: ['busy', 'the data was damaged on its way'],
  0x024: ['not ready', 'the medium is not ready'],
  0x080: [INVALID, 'the request is past the end of the namespace'],
  0x081: [{ disk: 'ENOSPC' }, 'the array has run out of space'],
  0x082: ['not ready', 'the namespace is not ready'],
  0x083: RESERVED,
  0x084: ['not ready', 'the namespace is being formatted'],

  0x109: [INVALID, 'the controller does not have this log'],
  0x180: [INVALID, 'the attributes of the request conflict'],
  0x181: MISMATCH,
  0x182: PROTECTED,
  0x183: [INVALID, 'the request is larger than the controller takes'],

  0x280: [DAMAGED, 'the medium could not be written'],
  0x281: [DAMAGED, 'the medium is damaged'],
  0x282: MISMATCH,
  0x283: MISMATCH,
  0x284: MISMATCH,
  0x285: [DAMAGED, 'the data does not match'],
  0x286: [DAMAGED, 'the medium cannot be reached'], // Linux's target says so of a bad block.
  0x287: [DAMAGED, 'the block was never written'],

  0x300: ['path', 'the controller cannot reach the namespace'],
  0x301: ['lost', 'this port has lost the namespace for good'],
  0x302: ['inaccessible', 'the namespace is inaccessible through this port'],
  0x303: ['changing', 'the port is changing its ANA state'],
};

export function statusText(status: number): string {
  return `NVMe status 0x${status.toString(16).padStart(3, '0')}`;
}

/** The words come with the number by which an array's manual lists the answer. */
export function judge({ status, mayRetry }: Pick<Completion, 'status' | 'mayRetry'>): {
  verdict: Verdict;
  words: string;
} {
  const [verdict, words] = STATUSES[status] ?? ['path', 'the controller reports a fault'];
  const isFinal = !mayRetry && (verdict === 'busy' || verdict === 'not ready');
  return { verdict: isFinal ? 'path' : verdict, words: `${words} (${statusText(status)})` };
}
