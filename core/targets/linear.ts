import { Forwarder, type IoKind, type Operation } from '../block/forwarder.js';
import type { Arguments } from '../target-api/arguments.js';
import type { Target, TargetContext, TargetType } from '../target-api/target.js';
import { describePlacement, type Placement, readPlacement } from '../target-api/placement.js';

export class Linear extends Forwarder implements Target {
  constructor(private readonly placement: Placement) {
    super();
  }

  static async read(args: Arguments, context: TargetContext): Promise<Linear> {
    return new Linear(await readPlacement(args, context));
  }

  get refusesDiscard(): boolean {
    return this.placement.lower.device.refusesDiscard ?? false;
  }

  protected forward<T>(_kind: IoKind, offset: number, _length: number, operation: Operation<T>): Promise<T> {
    return operation(this.placement.lower.device, this.placement.start + offset);
  }

  table(): string {
    return describePlacement(this.placement);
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
