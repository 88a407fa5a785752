import { sleep } from '../../environment.js';
import { type ErrorCode, StackError } from '../../errors.js';
import type { ConnectOptions } from '../connection.js';
import type { IscsiSession, ScsiCommand, ScsiResult } from './session.js';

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
  ILLEGAL_REQUEST: 5,
  UNIT_ATTENTION: 6,
  DATA_PROTECT: 7,
  ABORTED: 11,
} as const;
const RETRY_MS = 20;
const MAX_ATTENTIONS = 16;

/** The port is in ALUA's standby state: healthy, and not serving data. */
export class Standby extends StackError {
  constructor() {
    super('EIO', 'the port is on standby');
  }
}

/** What to do about an answer. A `disk` refusal would be the same on any path; `reconnect` means that the disk may have changed. */
type Verdict = 'good' | 'attention' | 'busy' | 'standby' | 'reconnect' | 'path' | { disk: ErrorCode };

function senseOf(sense: Buffer): { key: number; code: number } {
  const [key, asc, qualifier] = (sense[0]! & 0x7f) >= 0x72 ? [1, 2, 3] : [2, 12, 13];
  return { key: (sense[key] ?? 0) & 15, code: ((sense[asc] ?? 0) << 8) | (sense[qualifier] ?? 0) };
}

export function verdictOf({ status, sense }: Pick<ScsiResult, 'status' | 'sense'>): Verdict {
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

export function cdb(opcode: number, length: number, fill: (bytes: Buffer) => unknown = () => undefined): Buffer {
  const bytes = Buffer.allocUnsafe(length).fill(0);
  bytes[0] = opcode;
  fill(bytes);
  return bytes;
}

/** Runs commands on one logical unit, retrying what passes and sorting what does not into "this path" and "this disk". */
export class LogicalUnit {
  /** Until the disk is known, a reset is only the greeting of a new session. */
  isIdentified = false;

  constructor(
    readonly session: IscsiSession,
    private readonly lun: number,
    private readonly options: ConnectOptions,
  ) {}

  /** Resolves with the bytes transferred. Without `patient`, a busy disk fails at once with EAGAIN. */
  async run(command: Omit<ScsiCommand, 'lun'>, patient = true): Promise<number> {
    const { clock, timeoutMs } = this.options;
    for (let attentions = 0, deadline: number | undefined; ;) {
      const result = await this.session.execute({ lun: this.lun, ...command });
      const verdict = verdictOf(result);
      if (verdict === 'good') return result.transferred;
      if (verdict === 'standby') throw new Standby();
      const { key, code } = senseOf(result.sense);
      const what = `SCSI command 0x${command.cdb[0]!.toString(16)} failed with status ${result.status}, sense ${key}/${code.toString(16).padStart(4, '0')}`;
      if (typeof verdict === 'object') throw new StackError(verdict.disk, what);
      if (verdict === 'reconnect' && this.isIdentified) this.session.abandon(what);
      else if (verdict === 'busy' && patient && clock.now() < (deadline ??= clock.now() + timeoutMs()))
        await sleep(clock, RETRY_MS);
      else if (verdict === 'busy') throw new StackError('EAGAIN', what);
      else if (key !== Key.UNIT_ATTENTION || ++attentions > MAX_ATTENTIONS) throw new StackError('EIO', what);
    }
  }

  /** For answers of unknown length. What the disk did not send reads as zeros. */
  async query(command: Buffer, maxLength: number, patient = true): Promise<Buffer> {
    const into = Buffer.alloc(maxLength);
    await this.run({ cdb: command, into }, patient);
    return into;
  }
}
