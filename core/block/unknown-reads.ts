import { messageOf, Outage } from '../runtime/errors.js';
import type { IoKind, Operation } from './forwarder.js';
import { Layer } from './layer.js';
import { isUnexplained } from './steady-read.js';

/** For a user that gives data up at any failure that will not pass. A read that keeps failing, and proves no damage, is an outage. */
export class UnknownReads extends Layer {
  override read(offset: number, into: Buffer): Promise<void> {
    return this.lower.read(offset, into).catch((error: Error) => this.readAgain(error, offset, into));
  }

  private async readAgain(first: Error, offset: number, into: Buffer): Promise<void> {
    if (!isUnexplained(first)) throw first;
    await this.lower.read(offset, into).catch((error: unknown) => {
      throw isUnexplained(error) ? new Outage(messageOf(error)) : error;
    });
  }

  protected forward<T>(_kind: IoKind, offset: number, _length: number, operation: Operation<T>): Promise<T> {
    return operation(this.lower, offset);
  }
}
