import type { BlockDevice } from '../../block/block-device.js';
import { Forwarder, type IoKind, type Operation } from '../../block/forwarder.js';
import { type Deferred, deferred } from '../../runtime/async.js';
import { bestEffort } from '../../runtime/dropped.js';
import { isTransient } from '../../runtime/errors.js';
import { walk } from '../../runtime/walk.js';

const DISCARDS_AT_ONCE = 64;

interface Generation {
  inFlight: number;
  ended?: Deferred<void>;
}

/** A pool's data device. It knows what is in flight, so that a block gets a new owner only when the old one is done. */
export class DataDevice extends Forwarder {
  /** Data that was written before such a flush may be gone. After a transient failure, `lossCount` tells. */
  failedFlushes = 0;
  private generation: Generation = { inFlight: 0 };

  constructor(
    readonly device: BlockDevice,
    readonly blockBytes: number,
  ) {
    super();
  }

  /** Resolves once every request begun before it has ended. One caller at a time. */
  async drain(): Promise<void> {
    const old = this.generation;
    this.generation = { inFlight: 0 };
    if (old.inFlight > 0) await (old.ended = deferred()).promise;
  }

  protected async forward<T>(kind: IoKind, offset: number, _length: number, operation: Operation<T>): Promise<T> {
    const { generation } = this;
    generation.inFlight++;
    try {
      return await operation(this.device, offset);
    } catch (error) {
      if (kind === 'flush' && !isTransient(error)) this.failedFlushes++;
      throw error;
    } finally {
      if (--generation.inFlight === 0) generation.ended?.resolve();
    }
  }

  /** Passes down the discards of these runs of blocks. A failure costs only space. */
  discardRuns(runs: readonly { start: number; end: number }[]): Promise<void> {
    const { blockBytes } = this;
    return walk(runs, DISCARDS_AT_ONCE, ({ start, end }) =>
      this.discard(start * blockBytes, (end - start) * blockBytes).catch(bestEffort),
    );
  }
}
