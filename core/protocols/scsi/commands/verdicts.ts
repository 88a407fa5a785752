// The one table of what the status and sense data of a SCSI answer mean. Where SCSI leaves it open, it follows Linux.
import type { ErrorCode } from '../../../runtime/errors.js';

export interface Answer {
  status: number;
  sense: Buffer;
}

/**
 * - `again`: the command was not carried out, and is sent again at once.
 * - `busy`, `not ready`, `standby`: it is put off. A `stopped` unit is started first.
 * - `ports changed`, `disk changed`, `modes changed`, `low on space`: as `again`, and others are told.
 * - `cleared`: other commands were dropped without an answer.
 * - `cache lost`: acknowledged writes may be gone.
 * - `gone`: the connection is over. `path`: another path may work.
 * - `unknown command`, `disk`: any path would refuse it. With `mayPass`, only after a few more tries.
 */
export type Verdict =
  | 'good'
  | 'again'
  | 'busy'
  | 'not ready'
  | 'standby'
  | 'stopped'
  | 'ports changed'
  | 'disk changed'
  | 'modes changed'
  | 'low on space'
  | 'cleared'
  | 'cache lost'
  | 'unknown command'
  | 'gone'
  | 'path'
  | { disk: ErrorCode; mayPass?: true };

type Row = readonly [verdict: Verdict, words?: string];

export type Senses = Record<string, Row | undefined>;

const CHECK_CONDITION = 0x02;
const DAMAGED = { disk: 'ENODATA' } as const;
const INVALID = { disk: 'EINVAL' } as const;
const UNKNOWN: Row = ['path', 'the disk reports a fault'];

const STATUSES: Record<number, Row | undefined> = {
  0x00: ['good'],
  0x04: ['good'], // Condition met.
  0x08: ['busy', 'the disk is busy'],
  0x10: ['good'], // Intermediate.
  0x14: ['good'],
  0x18: [{ disk: 'EPERM' }, 'another host has reserved the disk'],
  0x22: ['busy', 'the command was terminated'],
  0x28: ['busy', "the disk's queue is full"],
  0x30: ['path', "the disk waits for another command's fault to be cleared"],
  0x40: ['busy', 'the command was aborted'],
};

/** By `KEY/CODE/QUALIFIER`, then by `KEY/CODE`, then by `KEY`. A row without words takes those of the next. */
const SENSES: Senses = {
  '01': ['good'],

  '02': ['path', 'the disk is not ready'],
  '02/04/01': ['not ready'], // Becoming ready.
  '02/04/02': ['stopped'],
  '02/04/04': ['not ready'], // Formatting.
  '02/04/05': ['not ready'], // Rebuilding.
  '02/04/06': ['not ready'], // Recalculating.
  '02/04/07': ['not ready'], // Some operation.
  '02/04/08': ['not ready'], // A long write.
  '02/04/09': ['not ready'], // A self-test.
  '02/04/0a': ['not ready', 'the port is changing its ALUA state'],
  '02/04/0b': ['standby', 'the port is on standby'],
  '02/04/0c': ['path', 'the array has made this port unavailable'],
  '02/04/11': ['not ready'], // Waiting to spin up.
  '02/04/14': ['not ready', 'the array is allocating space'],
  '02/04/1a': ['not ready'], // Starting or stopping.
  '02/04/1b': ['not ready'], // Sanitizing.
  '02/04/1d': ['not ready'], // Being configured.

  '03': [{ ...DAMAGED, mayPass: true }, 'the medium is damaged'],
  '03/11': [DAMAGED],
  '03/13': [DAMAGED],
  '03/14': [DAMAGED],

  '04': [DAMAGED, 'the array reports a hardware fault'],

  '05': ['path', 'the disk does not take this request'],
  '05/10': [DAMAGED, 'the protection information does not match'],
  '05/20': ['unknown command'],
  '05/21': [INVALID],
  '05/22': [INVALID],
  '05/24': [INVALID],
  '05/25/00': ['gone', 'the target has no such LUN'],
  '05/26': [INVALID],
  '05/27': [{ disk: 'EROFS' }, 'the disk is write protected'],

  '06': ['again', 'the disk was reset or changed'],
  '06/04/0a': ['not ready', 'the port is changing its ALUA state'],
  '06/28': ['disk changed'],
  '06/29': ['cache lost'],
  '06/29/02': ['cleared'], // These resets end commands, and keep the cache.
  '06/29/03': ['cleared'],
  '06/29/07': ['cleared'],
  '06/2a/00': ['modes changed'],
  '06/2a/01': ['modes changed'],
  '06/2a/06': ['ports changed'],
  '06/2a/07': ['ports changed'],
  '06/2a/09': ['disk changed', 'the size of the disk has changed'],
  '06/2f': ['cleared', 'the commands were cleared'],
  '06/2f/01': ['cache lost'], // By a loss of power.
  '06/38/07': ['low on space', 'the array is running out of space'],
  '06/3f/03': ['disk changed'],
  '06/3f/05': ['disk changed'],
  '06/3f/0e': ['disk changed', 'the LUNs of the target have changed'],

  '07': [{ disk: 'EROFS' }, 'the disk is write protected'],
  '07/27/07': [{ disk: 'ENOSPC' }, 'the array has run out of space'],

  '08': [DAMAGED, 'the block was never written'],
  '0a': [DAMAGED, 'a copy was aborted'],
  '0b': ['busy', 'the command was aborted'],
  '0b/10': [DAMAGED, 'the protection information does not match'],
  '0d': [DAMAGED, 'the medium has overflowed'],
  '0e': [DAMAGED, 'the data does not match'],
};

const hex = (byte = 0): string => byte.toString(16).padStart(2, '0');

/** Undefined if the bytes are in neither the fixed nor the descriptor format. */
function parse(sense: Buffer): { numbers: string[]; isDeferred: boolean } | undefined {
  const format = (sense[0] ?? 0) & 0x7f;
  if (format < 0x70 || format > 0x73) return undefined;
  const [key, code, qualifier] = format >= 0x72 ? [sense[1], sense[2], sense[3]] : [sense[2], sense[12], sense[13]];
  return { numbers: [(key ?? 0) & 15, code, qualifier].map(hex), isDeferred: format % 2 === 1 };
}

/** The words come with the numbers by which an array's manual lists the answer. */
export function judge({ status, sense }: Answer, vendors: Senses = {}): { verdict: Verdict; words: string } {
  const parsed = status === CHECK_CONDITION ? parse(sense) : undefined;
  if (!parsed) {
    const [verdict, words] = STATUSES[status] ?? UNKNOWN;
    return { verdict, words: `${words} (SCSI status 0x${hex(status)})` };
  }
  const { numbers, isDeferred } = parsed;
  const keys = [3, 2, 1].map((count) => numbers.slice(0, count).join('/'));
  const rows = [...keys.map((key) => vendors[key] ?? SENSES[key]), UNKNOWN];
  const [verdict] = rows.find((row) => row)!;
  const words = `${rows.find((row) => row?.[1])![1]} (sense ${numbers.join('/')})`;
  if (!isDeferred || numbers[0] === '06') return { verdict, words };
  // It is about an earlier command, which was acknowledged. This one was not carried out.
  return { verdict: Number(numbers[0]) <= 1 ? 'again' : 'cache lost', words: `an earlier command failed: ${words}` };
}

export function senseAnswer(sense: Buffer): Answer {
  return { status: CHECK_CONDITION, sense };
}
