import { SECTOR } from '../block-device.js';
import { Forwarder, type IoKind, type Operation } from '../forwarder.js';
import type { Arguments } from '../mapper/arguments.js';
import type { LowerDevice, Target, TargetContext, TargetType } from '../mapper/target.js';

export class Linear extends Forwarder implements Target {
  constructor(
    private readonly lower: LowerDevice,
    private readonly start: number,
  ) {
    super();
  }

  /** Reads `DEVICE OFFSET`, which many targets begin with. */
  static async read(args: Arguments, context: TargetContext): Promise<Linear> {
    const name = args.word('device');
    const start = args.integer('offset') * SECTOR;
    return new Linear(await context.open(name, start + context.length), start);
  }

  protected forward<T>(_kind: IoKind, offset: number, _length: number, operation: Operation<T>): Promise<T> {
    return operation(this.lower.device, this.start + offset);
  }

  table(): string {
    return `${this.lower.number} ${this.start / SECTOR}`;
  }

  status(): string {
    return '';
  }
}

export const linear: TargetType = {
  name: 'linear',
  version: [1, 4, 0],
  usage: 'DEVICE OFFSET',
  create(args, context) {
    const words = args.take('arguments', 2);
    args.finish();
    return Linear.read(words, context);
  },
};
