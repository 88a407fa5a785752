import { type Extent, SECTOR, type WriteKind } from '../../block/block-device.js';
import { LogFlag } from '../../formats/log-writes/format.js';
import { invalid } from '../../runtime/errors.js';
import { memoryOf } from '../../runtime/memory.js';
import type { Arguments } from '../../target-api/arguments.js';
import type { LowerDevice, Target, TargetType, HealthAlert } from '../../target-api/target.js';
import { WriteLog } from './write-log.js';

/** Passes requests on, and records every change. */
class LogWrites implements Target {
  readonly refusesDiscard = false;

  constructor(
    private readonly lower: LowerDevice,
    private readonly logDevice: LowerDevice,
    private readonly log: WriteLog,
    private readonly readOnly: boolean,
  ) {}

  passesWritesOn(): boolean {
    return true;
  }

  read(offset: number, into: Buffer): Promise<void> {
    return this.lower.device.read(offset, into);
  }

  async write(offset: number, data: Buffer, writeKind?: WriteKind): Promise<void> {
    await this.lower.device.write(offset, data, writeKind);
    if (this.log.isEnabled) await this.log.hold({ flags: 0, offset, length: data.length, data: Buffer.from(data) });
  }

  async writeZeroes(offset: number, length: number, mayUnmap: boolean): Promise<void> {
    await this.lower.device.writeZeroes(offset, length, mayUnmap);
    await this.log.hold({ flags: 0, offset, length });
  }

  /** As in Linux, a discard is logged even if the device takes none. */
  async discard(offset: number, length: number): Promise<void> {
    if (!this.lower.device.traits.refusesDiscard) await this.lower.device.discard(offset, length);
    await this.log.hold({ flags: LogFlag.DISCARD, offset, length });
  }

  async flush(): Promise<void> {
    if (!this.readOnly) await this.log.flush(() => this.lower.device.flush());
  }

  extents(offset: number, length: number): Promise<Extent[]> {
    return this.lower.device.extents(offset, length);
  }

  table(): string {
    return `${this.lower.number} ${this.logDevice.number}`;
  }

  saved(): { lostBecause: string } {
    return { lostBecause: 'loading it would start a new log over the one that it wrote' };
  }

  status(): string {
    const { entries, end, isEnabled } = this.log;
    return `${entries} ${end / SECTOR - 1}${isEnabled ? '' : ' logging_disabled'}`;
  }

  healthAlert(): HealthAlert | undefined {
    const { failure } = this.log;
    if (failure === undefined) return undefined;
    return {
      state: 'degraded',
      cause: `writes are no longer logged: ${failure}`,
      next: 'load a table with another log',
    };
  }

  async prepare(): Promise<void> {
    if (!this.readOnly) await this.log.begin();
  }

  async message(words: Arguments): Promise<void> {
    words.choice('message', ['mark']);
    const text = words.word('name of the mark');
    words.finish();
    await this.log.begin();
    await this.log.mark(text);
  }
}

export const logWrites: TargetType = {
  name: 'log-writes',
  version: [1, 1, 0],
  usage: 'DEVICE LOG_DEVICE',
  async create(args, context) {
    const words = args.take('arguments', 2);
    args.finish();
    const lower = await context.open(words.word('device'), context.length);
    const logDevice = await context.open(words.word('log device'), SECTOR, 'metadata');
    if (lower.number === logDevice.number) throw invalid('the log needs a device of its own');
    const log = context.keep(logDevice.number, () => new WriteLog(logDevice.device, context.log, memoryOf(context)));
    return new LogWrites(lower, logDevice, log, context.readOnly);
  },
};
