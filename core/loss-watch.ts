import type { BlockDevice } from './block-device.js';
import { DoubtfulWrite, Outage } from './errors.js';

/** What one user of a device must know before it trusts what it wrote there. */
export class LossWatch {
  private seen: number;
  private doubts = 0;

  constructor(private readonly device: Pick<BlockDevice, 'lossCount'>) {
    this.seen = device.lossCount ?? 0;
  }

  get hasLoss(): boolean {
    return (this.device.lossCount ?? 0) !== this.seen;
  }

  /** Whether writes were lost since the last call. */
  takeLoss(): boolean {
    const { hasLoss } = this;
    this.seen = this.device.lossCount ?? 0;
    return hasLoss;
  }

  requireNoLoss(): void {
    if (this.hasLoss) throw new Outage('the device below lost writes that were not yet flushed');
  }

  /** Call with the error of each failed write. */
  noteFailure(error: unknown): void {
    if (!(error instanceof DoubtfulWrite)) return;
    this.doubts++;
    void error.settled.then(() => this.doubts--);
  }

  /** A place may be written anew only once no older write can land on it. */
  requireNoDoubt(): void {
    if (this.doubts > 0) throw new Outage('a write that timed out may still land');
  }
}
