import { Forwarder, type IoKind, type Operation } from '../block/forwarder.js';
import type { Arguments } from './arguments.js';
import { describePlacement, type Placement, readPlacement } from './placement.js';
import type { Target, TargetContext } from './target.js';

/** The `linear` target, and the base of those that send each request to one place. */
export class Linear extends Forwarder implements Target {
  /** A target that builds on it may treat a flush in its own way. */
  readonly flushBypassesMap: boolean = this.constructor === Linear;

  constructor(private readonly placement: Placement) {
    super();
  }

  static async read(args: Arguments, context: TargetContext): Promise<Linear> {
    return new Linear(await readPlacement(args, context));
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
