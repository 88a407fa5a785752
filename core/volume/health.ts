import type { Logger } from '../environment.js';
import { StackError } from '../errors.js';

/** Whether a volume may still change. It never recovers while open, and the first reason stands. */
export class Health {
  readOnlyBecause: string | undefined;
  refusedWrites = 0;
  onReadOnly: () => void = () => {};

  constructor(private readonly log: Logger) {}

  makeReadOnly(reason: string): void {
    if (this.readOnlyBecause !== undefined) return;
    this.readOnlyBecause = reason;
    this.log.warn(`the volume is now read-only: ${reason}`);
    this.onReadOnly();
  }

  requireWritable(): void {
    if (this.readOnlyBecause === undefined) return;
    this.refusedWrites++;
    throw new StackError('EROFS', `the volume is read-only: ${this.readOnlyBecause}`);
  }
}
