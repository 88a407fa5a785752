import type { BlockDevice, WriteKind } from '../../../block/block-device.js';
import type { IoKind, Operation } from '../../../block/forwarder.js';
import { Handle } from '../../../block/handle.js';

/** For metadata that changes in transactions. Once the device may have lost what one wrote, every request fails until `reset`. */
export class TransactionHandle extends Handle {
  private isDirty = false;

  constructor(device: BlockDevice) {
    super(device, 'never');
  }

  get hasLostWrites(): boolean {
    return this.isDirty && this.hasLoss;
  }

  /** Nothing that was written so far is needed any more, or all of it is durable. */
  reset(): void {
    this.isDirty = false;
  }

  override read(offset: number, into: Buffer): Promise<void> {
    return this.forward('read', offset, into.length, (device) => device.read(offset, into));
  }

  override write(offset: number, data: Buffer, kind: WriteKind = 'metadata'): Promise<void> {
    if (!this.isDirty) this.takeLoss();
    this.isDirty = true;
    return super.write(offset, data, kind);
  }

  protected override async forward<T>(
    _kind: IoKind,
    offset: number,
    _length: number,
    operation: Operation<T>,
  ): Promise<T> {
    const result = await operation(this.lower, offset);
    if (this.isDirty) this.requireNoLoss();
    return result;
  }
}
