// What the status and sense data of a SCSI answer mean, to us and to the user.
import type { ErrorCode } from '../../errors.js';
import type { ScsiResult } from './session.js';

const Status = {
  GOOD: 0x00,
  CHECK_CONDITION: 0x02,
  BUSY: 0x08,
  RESERVATION_CONFLICT: 0x18,
  TASK_SET_FULL: 0x28,
  TASK_ABORTED: 0x40,
} as const;
const Key = {
  RECOVERED: 1,
  NOT_READY: 2,
  MEDIUM_ERROR: 3,
  HARDWARE_ERROR: 4,
  ILLEGAL_REQUEST: 5,
  UNIT_ATTENTION: 6,
  DATA_PROTECT: 7,
  ABORTED: 11,
} as const;

type Words = Record<number, string | undefined>;
const STATUS_WORDS: Words = {
  [Status.BUSY]: 'the disk is busy',
  [Status.RESERVATION_CONFLICT]: 'another host has reserved the disk',
  [Status.TASK_SET_FULL]: "the disk's queue is full",
  [Status.TASK_ABORTED]: 'the command was aborted',
};
const KEY_WORDS: Words = {
  [Key.NOT_READY]: 'the disk is not ready',
  [Key.MEDIUM_ERROR]: 'the medium is damaged',
  [Key.HARDWARE_ERROR]: 'the array reports a hardware fault',
  [Key.ILLEGAL_REQUEST]: 'the disk does not take this request',
  [Key.UNIT_ATTENTION]: 'the disk was reset or changed',
  [Key.DATA_PROTECT]: 'the disk is write protected',
  [Key.ABORTED]: 'the command was aborted',
};
/** By additional sense code and qualifier, where they say more than the key. */
const CODE_WORDS: Words = {
  0x040a: 'the port is changing its ALUA state',
  0x040c: 'the array has made this port unavailable',
  0x2500: 'the target has no such LUN',
  0x2707: 'the array has run out of space',
};

type Answer = Pick<ScsiResult, 'status' | 'sense'>;

/** What to do about an answer. A `disk` refusal would be the same on any path; `reconnect` means that the disk may have changed. */
type Verdict = 'good' | 'attention' | 'busy' | 'standby' | 'reconnect' | 'path' | { disk: ErrorCode };

function senseOf(sense: Buffer): { key: number; code: number } {
  const [key, asc, qualifier] = (sense[0]! & 0x7f) >= 0x72 ? [1, 2, 3] : [2, 12, 13];
  return { key: (sense[key] ?? 0) & 15, code: ((sense[asc] ?? 0) << 8) | (sense[qualifier] ?? 0) };
}

export function verdictOf({ status, sense }: Answer): Verdict {
  if (status === Status.GOOD) return 'good';
  if (status === Status.BUSY || status === Status.TASK_SET_FULL || status === Status.TASK_ABORTED) return 'busy';
  if (status === Status.RESERVATION_CONFLICT) return { disk: 'EPERM' };
  const { key, code } = senseOf(sense);
  switch (status === Status.CHECK_CONDITION ? key : undefined) {
    case Key.RECOVERED:
      return 'good';
    case Key.UNIT_ATTENTION: // A reset may have cost the cache; changed LUNs or inquiry data may mean another disk.
      return code >> 8 === 0x29 || code === 0x3f03 || code === 0x3f0e ? 'reconnect' : 'attention';
    case Key.NOT_READY: // Becoming ready, or changing its ALUA state; on standby.
      return code === 0x0401 || code === 0x040a ? 'busy' : code === 0x040b ? 'standby' : 'path';
    case Key.MEDIUM_ERROR:
      return { disk: 'ENODATA' };
    case Key.ILLEGAL_REQUEST: // The LUN is not there.
      return code === 0x2500 ? 'reconnect' : { disk: 'EINVAL' };
    case Key.DATA_PROTECT: // A thin pool is full.
      return { disk: code === 0x2707 ? 'ENOSPC' : 'EROFS' };
    default:
      return key === Key.ABORTED ? 'busy' : 'path';
  }
}

export function isAttention({ sense }: Answer): boolean {
  return senseOf(sense).key === Key.UNIT_ATTENTION;
}

/** In words, and with the numbers by which an array's manual lists it. */
export function describeAnswer({ status, sense }: Answer): string {
  const hex = (byte: number): string => byte.toString(16).padStart(2, '0');
  const unknown = 'the disk reports a fault';
  if (status !== Status.CHECK_CONDITION) return `${STATUS_WORDS[status] ?? unknown} (SCSI status 0x${hex(status)})`;
  const { key, code } = senseOf(sense);
  return `${CODE_WORDS[code] ?? KEY_WORDS[key] ?? unknown} (sense ${[key, code >> 8, code & 255].map(hex).join('/')})`;
}
