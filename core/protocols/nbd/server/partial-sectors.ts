import { type BlockDevice, roundDown, roundUp, SECTOR } from '../../../block/block-device.js';
import { RangeLock } from '../../../block/range-lock.js';
import { Signal } from '../../../runtime/async.js';

const BY_DEVICE = new WeakMap<BlockDevice, PartialSectors>();

export function isPartial(offset: number, length: number): boolean {
  return offset % SECTOR !== 0 || length % SECTOR !== 0;
}

/**
 * A change to part of a sector reads and rewrites the rest, so no client may change that sector in between.
 * Changes take a lock only while such a one is under way. Otherwise they are just counted.
 */
export class PartialSectors {
  private readonly lock = new RangeLock();
  private readonly drained = new Signal();
  private partial = 0;
  private unlocked = 0;

  /** All clients of a device share one. */
  static of(device: BlockDevice): PartialSectors {
    if (!BY_DEVICE.has(device)) BY_DEVICE.set(device, new PartialSectors());
    return BY_DEVICE.get(device)!;
  }

  /** If true, the change may go ahead, and must be followed by `leave`. Otherwise it needs `locked`. */
  enter(offset: number, length: number): boolean {
    if (this.partial > 0 || isPartial(offset, length)) return false;
    this.unlocked++;
    return true;
  }

  leave(): void {
    if (--this.unlocked === 0) this.drained.notify();
  }

  async locked(offset: number, length: number, change: () => Promise<void>): Promise<void> {
    const count = Number(isPartial(offset, length));
    this.partial += count;
    try {
      await this.lock.hold(roundDown(offset, SECTOR), roundUp(offset + length, SECTOR), async () => {
        while (count > 0 && this.unlocked > 0) await this.drained.wait();
        await change();
      });
    } finally {
      this.partial -= count;
    }
  }
}
