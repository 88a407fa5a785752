import type { BlockDevice } from '../../block/block-device.js';
import { Forwarder, type IoKind, type Operation } from '../../block/forwarder.js';
import { type Deferred, deferred } from '../../runtime/async.js';
import { DoubtfulWrite, isPassing } from '../../runtime/errors.js';

interface Generation {
  inFlight: number;
  ended?: Deferred<void>;
}

/** A pool's data device. It knows what is in flight, so that a block gets a new owner only when the old one is done. */
export class DataDevice extends Forwarder {
  /** Data that was written before such a flush may be gone. After a passing failure, `lossCount` tells. */
  failedFlushes = 0;
  private generation: Generation = { inFlight: 0 };
  private readonly doubts = new Set<{ start: number; end: number }>();

  constructor(
    readonly device: BlockDevice,
    readonly blockBytes: number,
  ) {
    super();
  }

  /** Whether a write that was given up on may still land in the block. */
  isInDoubt(block: number): boolean {
    for (const { start, end } of this.doubts) if (start < block + 1 && block < end) return true;
    return false;
  }

  /** Resolves once every request begun before it has ended. One caller at a time. */
  async drain(): Promise<void> {
    const old = this.generation;
    this.generation = { inFlight: 0 };
    if (old.inFlight > 0) await (old.ended = deferred()).promise;
  }

  protected async forward<T>(kind: IoKind, offset: number, length: number, operation: Operation<T>): Promise<T> {
    const { generation } = this;
    generation.inFlight++;
    try {
      return await operation(this.device, offset);
    } catch (error) {
      if (kind === 'flush' && !isPassing(error)) this.failedFlushes++;
      if (error instanceof DoubtfulWrite) {
        const doubt = { start: offset / this.blockBytes, end: (offset + length) / this.blockBytes };
        this.doubts.add(doubt);
        void error.settled.then(() => this.doubts.delete(doubt));
      }
      throw error;
    } finally {
      if (--generation.inFlight === 0) generation.ended?.resolve();
    }
  }
}
