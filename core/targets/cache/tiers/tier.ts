import type { BlockDevice } from '../../../block/block-device.js';
import { Handle } from '../../../block/handle.js';
import { Outage } from '../../../runtime/errors.js';

/** The fast device or the origin, and whether clients have writes on it that no flush has covered. */
export class Tier {
  readonly losses: Handle;
  private writing = 0;
  private written = 0;
  private flushed = 0;

  constructor(readonly device: BlockDevice) {
    this.losses = new Handle(device, 'until taken');
  }

  get isUnflushed(): boolean {
    return this.writing > 0 || this.written > this.flushed;
  }

  get lossCount(): number {
    return this.device.lossCount;
  }

  /** For a write of a client's. */
  async change(write: Promise<void>): Promise<void> {
    this.writing++;
    try {
      await write;
    } finally {
      this.writing--;
      this.written++;
    }
  }

  /** Resolves only if the device has lost nothing since it had that count. */
  async flush(since = this.lossCount): Promise<void> {
    const { written } = this;
    await this.device.flush();
    this.requireNoLoss(since);
    this.losses.requireNoLoss();
    this.flushed = Math.max(this.flushed, written);
  }

  requireNoLoss(since: number): void {
    if (this.lossCount !== since) throw new Outage('the device below lost writes that were not yet flushed');
  }
}
