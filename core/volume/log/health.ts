import type { Logger } from '../../runtime/environment.js';
import { StackError } from '../../runtime/errors.js';

/** Whether a volume may change. Damage or a second writer ends that for good; a failing device, until it works again. */
export class Health {
  /** The first reason stands. */
  brokenBecause: string | undefined;
  /** What the device last answered, while it holds less than the volume has written. */
  stall: StackError | undefined;
  refusedWrites = 0;
  onChange: () => void = () => {};

  constructor(private readonly log: Logger) {}

  get readOnlyBecause(): string | undefined {
    return this.brokenBecause ?? this.stall?.message;
  }

  makeReadOnly(reason: string): void {
    if (this.brokenBecause !== undefined) return;
    this.brokenBecause = reason;
    this.log.warn(`the volume is now read-only: ${reason}`);
    this.onChange();
  }

  stallOn(cause: StackError): void {
    if (!this.stall) this.log.warn(`the volume takes no writes until its device works again: ${cause.message}`);
    this.stall = cause;
    this.onChange();
  }

  recover(): void {
    this.stall = undefined;
    this.log.info('the volume takes writes again');
    this.onChange();
  }

  requireWritable(): void {
    if (this.readOnlyBecause === undefined) return;
    this.refusedWrites++;
    if (this.brokenBecause === undefined) throw this.stall!;
    throw new StackError('EROFS', `the volume is read-only: ${this.brokenBecause}`);
  }
}
