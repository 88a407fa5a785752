import { ignore } from '../../../runtime/async.js';
import { sleep } from '../../../runtime/environment.js';
import { TryAgain, StackError, Standby } from '../../../runtime/errors.js';
import { type ConnectOptions, RECONNECT } from '../../initiator/connection.js';
import { writeU64 } from '../../wire/big-endian.js';
import type { ScsiCommand, ScsiTransport } from './transport.js';
import { judge, senseAnswer, type Senses, type Verdict } from './verdicts.js';

export const Op = {
  TEST_UNIT_READY: 0x00,
  INQUIRY: 0x12,
  MODE_SELECT: 0x15,
  MODE_SENSE: 0x1a,
  START_STOP_UNIT: 0x1b,
  READ_CAPACITY_10: 0x25,
  READ_10: 0x28,
  WRITE_10: 0x2a,
  SYNCHRONIZE_CACHE: 0x35,
  WRITE_SAME_10: 0x41,
  UNMAP: 0x42,
  MODE_SELECT_10: 0x55,
  PERSISTENT_RESERVE_IN: 0x5e,
  PERSISTENT_RESERVE_OUT: 0x5f,
  READ: 0x88,
  WRITE: 0x8a,
  WRITE_SAME: 0x93,
  READ_CAPACITY_16: 0x9e,
  REPORT_LUNS: 0xa0,
  REPORT_TARGET_PORT_GROUPS: 0xa3,
  SET_TARGET_PORT_GROUPS: 0xa4,
  NETAPP_QUERY: 0xc0,
} as const;
export type Opcode = (typeof Op)[keyof typeof Op];

/** As far as a command of 10 bytes reaches. */
export const MAX_SHORT_BLOCKS = 2 ** 32;

const RETRY_MS = 20;
/** After these, a request goes back to the layer that can try another path, or let a reload pass. */
const RETRIES_IN_PLACE = 3;
const MAX_ATTENTIONS = 16;
/** As Linux waits for an ALUA transition. */
export const RETRY_BUDGET_MS = 60_000;

export class UnknownCommand extends StackError {
  constructor(message: string) {
    super('EINVAL', message);
  }
}

export function cdb(opcode: Opcode, length: number, fill: (bytes: Buffer) => unknown = () => undefined): Buffer {
  const bytes = Buffer.allocUnsafe(length).fill(0);
  bytes[0] = opcode;
  fill(bytes);
  return bytes;
}

export function longCommand(opcode: Opcode, flags: number, block: number, count: number): Buffer {
  const bytes = cdb(opcode, 16);
  bytes[1] = flags;
  writeU64(bytes, block, 2);
  bytes.writeUInt32BE(count, 10);
  return bytes;
}

export function shortCommand(opcode: Opcode, flags: number, block: number, count: number): Buffer {
  const bytes = cdb(opcode, 10);
  bytes[1] = flags;
  bytes.writeUInt32BE(block, 2);
  bytes.writeUInt16BE(count, 7);
  return bytes;
}

function nameOf([opcode]: Buffer): string {
  const [name] = Object.entries(Op).find(([, value]) => value === opcode)!;
  return name.replaceAll('_', ' ');
}

/** Runs commands on one logical unit, and acts on the verdict of each answer. */
export class LogicalUnit {
  /** While it is `new`, a reset is only the greeting of the session. Until it is `known`, a change of the disk is no news. */
  state: 'new' | 'being checked' | 'known' = 'new';
  /** What the array's maker means by some sense codes. */
  senses: Senses | undefined;
  /** Told when the mode pages may have changed. */
  onModesChanged: () => void = ignore;
  private firstBusyAt: number | undefined;

  constructor(
    readonly session: ScsiTransport,
    private readonly lun: Buffer,
    readonly options: ConnectOptions,
  ) {
    session.onSense = (sense) => {
      const { verdict, words } = judge(senseAnswer(sense), this.senses);
      this.tellOthers(verdict, words);
    };
  }

  /** Resolves with the bytes transferred. */
  async run(command: Omit<ScsiCommand, 'lun'>): Promise<number> {
    const { clock, timeoutMs } = this.options;
    for (let attempt = 0, pauses = 0; ; attempt++) {
      const result = await this.session.execute({ lun: this.lun, ...command });
      if (result.status === 0) return result.transferred;
      const { verdict, words } = judge(result, this.senses);
      if (verdict === 'good') return result.transferred;
      const what = `${nameOf(command.cdb)} failed: ${words}`;
      const mayGoOn = this.tellOthers(verdict, words);
      if (typeof verdict === 'object') {
        if (!verdict.mayPass || attempt >= RETRIES_IN_PLACE) throw new StackError(verdict.disk, what);
      } else if (verdict === 'standby') throw new Standby(timeoutMs());
      else if (verdict === 'unknown command') throw new UnknownCommand(what);
      else if (verdict === 'gone' && !mayGoOn) throw new StackError('ENOTCONN', what);
      else if (verdict === 'path' || verdict === 'gone') throw new StackError('EIO', what);
      else if (verdict === 'busy' || verdict === 'not ready' || verdict === 'stopped') {
        if (verdict === 'stopped' && attempt === 0) await this.start();
        if (!this.mayDelayLogin() && ++pauses > RETRIES_IN_PLACE)
          throw new TryAgain(what, RETRY_BUDGET_MS, verdict === 'not ready' ? RETRY_BUDGET_MS : timeoutMs());
        await sleep(clock, RETRY_MS);
      } else if (!mayGoOn || attempt >= MAX_ATTENTIONS) throw new TryAgain(what, RETRY_BUDGET_MS, timeoutMs());
    }
  }

  /** For answers of unknown length. What the disk did not send reads as zeros. */
  async query(command: Buffer, maxLength: number): Promise<Buffer> {
    const into = Buffer.alloc(maxLength);
    await this.run({ cdb: command, into });
    return into;
  }

  /** One timeout covers the login and all of its commands, so they share a quarter of it for waiting. */
  private mayDelayLogin(): boolean {
    if (this.state !== 'new') return false;
    const { clock, timeoutMs } = this.options;
    this.firstBusyAt ??= clock.now();
    return clock.now() - this.firstBusyAt < timeoutMs() / 4;
  }

  private async start(): Promise<void> {
    const startAtOnce = cdb(Op.START_STOP_UNIT, 6, (bytes) => (bytes[1] = bytes[4] = 1));
    await this.session.execute({ lun: this.lun, cdb: startAtOnce, slow: true });
  }

  /** Returns whether the command may be sent again as things are. */
  private tellOthers(verdict: Verdict, words: string): boolean {
    const { session, options, state } = this;
    if (verdict === 'low on space') options.onNotice?.('warning', words);
    if (verdict === 'modes changed') this.onModesChanged();
    if (state === 'new') return true;
    if (verdict === 'ports changed') options.onNotice?.('access', words);
    if (verdict === 'disk changed' && state === 'known') options.onNotice?.('identity', words);
    else if (verdict === 'cache lost' || (verdict === 'cleared' && session.hasCommands))
      session.abandon(words, RECONNECT);
    else if (verdict === 'gone') session.abandon(words);
    else return true;
    return false;
  }
}
