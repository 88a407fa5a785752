import type { BlockDevice } from './block-device.js';
import { DoubtfulWrite, isPassing, Outage } from './errors.js';

/**
 * Call before reading metadata that will be built on. A daemon that was killed may have left some of it only in a cache.
 * A device that cannot flush at all is left to fail later, so that it can still be read.
 */
export async function settleLeftovers(device: BlockDevice): Promise<void> {
  if (!device.readOnly) await device.flush().catch((error: Error) => isPassing(error) && Promise.reject(error));
}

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
