import { DoubtfulWrite, isPassing, Outage } from '../runtime/errors.js';
import type { BlockDevice } from './block-device.js';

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

  constructor(private readonly device: Pick<BlockDevice, 'write' | 'flush' | 'lossCount'>) {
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

  /** Resolves only if all that was written since the last `takeLoss` is durable. */
  async flush(): Promise<void> {
    await this.device.flush();
    this.requireNoLoss();
  }

  /** Writes the metadata that makes a change count, durably. Call `flush` first, so that what it points at is durable too. */
  async commit(offset: number, bytes: Buffer): Promise<void> {
    await this.device.write(offset, bytes, true).catch((error: unknown) => {
      this.noteFailure(error);
      throw error;
    });
    await this.flush();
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
