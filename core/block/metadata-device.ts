import type { BlockDevice } from './block-device.js';
import { Forwarder, type IoKind, type Operation } from './forwarder.js';
import { LossWatch } from './loss-watch.js';

/** A device for metadata that changes in transactions. Once it may have lost what the transaction wrote, reads and flushes fail until `reset`. */
export class MetadataDevice extends Forwarder implements BlockDevice {
  readonly losses: LossWatch;
  private isDirty = false;

  constructor(readonly lower: BlockDevice) {
    super();
    this.losses = new LossWatch(lower);
  }

  get size(): number {
    return this.lower.size;
  }

  get readOnly(): boolean {
    return this.lower.readOnly;
  }

  get hasLostWrites(): boolean {
    return this.isDirty && this.losses.hasLoss;
  }

  /** Nothing that was written so far is needed any more, or all of it is durable. */
  reset(): void {
    this.isDirty = false;
  }

  override write(offset: number, data: Buffer): Promise<void> {
    if (!this.isDirty) this.losses.takeLoss();
    this.isDirty = true;
    return super.write(offset, data, true);
  }

  protected async forward<T>(_kind: IoKind, offset: number, _length: number, operation: Operation<T>): Promise<T> {
    try {
      const result = await operation(this.lower, offset);
      if (this.isDirty) this.losses.requireNoLoss();
      return result;
    } catch (error) {
      this.losses.noteFailure(error);
      throw error;
    }
  }
}
