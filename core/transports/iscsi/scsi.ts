import { sleep } from '../../environment.js';
import { StackError } from '../../errors.js';
import type { ConnectOptions } from '../connection.js';
import { describeAnswer, isAttention, verdictOf } from './sense.js';
import type { IscsiSession, ScsiCommand } from './session.js';

export const Op = {
  TEST_UNIT_READY: 0x00,
  INQUIRY: 0x12,
  MODE_SENSE: 0x1a,
  READ_CAPACITY_10: 0x25,
  SYNCHRONIZE_CACHE: 0x35,
  UNMAP: 0x42,
  READ: 0x88,
  WRITE: 0x8a,
  WRITE_SAME: 0x93,
  READ_CAPACITY_16: 0x9e,
  REPORT_LUNS: 0xa0,
  REPORT_TARGET_PORT_GROUPS: 0xa3,
  SET_TARGET_PORT_GROUPS: 0xa4,
} as const;
export type Opcode = (typeof Op)[keyof typeof Op];

const RETRY_MS = 20;
const MAX_ATTENTIONS = 16;

/** The port is in ALUA's standby state: healthy, and not serving data. */
export class Standby extends StackError {
  constructor() {
    super('EIO', 'the port is on standby');
  }
}

export function cdb(opcode: Opcode, length: number, fill: (bytes: Buffer) => unknown = () => undefined): Buffer {
  const bytes = Buffer.allocUnsafe(length).fill(0);
  bytes[0] = opcode;
  fill(bytes);
  return bytes;
}

function nameOf([opcode]: Buffer): string {
  const [name] = Object.entries(Op).find(([, value]) => value === opcode)!;
  return name.replaceAll('_', ' ');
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
      const what = `${nameOf(command.cdb)} failed: ${describeAnswer(result)}`;
      if (typeof verdict === 'object') throw new StackError(verdict.disk, what);
      if (verdict === 'reconnect' && this.isIdentified) this.session.abandon(what);
      else if (verdict === 'busy' && patient && clock.now() < (deadline ??= clock.now() + timeoutMs()))
        await sleep(clock, RETRY_MS);
      else if (verdict === 'busy') throw new StackError('EAGAIN', what);
      else if (!isAttention(result) || ++attentions > MAX_ATTENTIONS) throw new StackError('EIO', what);
    }
  }

  /** For answers of unknown length. What the disk did not send reads as zeros. */
  async query(command: Buffer, maxLength: number, patient = true): Promise<Buffer> {
    const into = Buffer.alloc(maxLength);
    await this.run({ cdb: command, into }, patient);
    return into;
  }
}
