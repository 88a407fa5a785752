import { allowKeeping, returnBuffer, takeBuffer } from '../runtime/buffer-pool.js';
import { isTransient, LostWrites } from '../runtime/errors.js';
import type { Pipe } from '../runtime/pipe.js';
import type { BlockDevice, WriteKind } from './block-device.js';
import { NO_FACTS, type RangeFacts } from './facts.js';
import type { IoKind, Operation } from './forwarder.js';
import { Layer } from './layer.js';

const MAX_DURABLE_ATTEMPTS = 3;

/**
 * When a handle's flush fails for a loss. It does so `once`, as on Linux. A user that makes up for losses wants it to fail
 * `until taken`, or `never` if it watches through handles of its own.
 */
export type Reporting = 'once' | 'until taken' | 'never';

/** How many of a device's losses somebody has heard of. The rest wait for the next opener. */
export interface Heard {
  count: number;
}

/**
 * A device as one user sees it, with a cursor over the device's losses, as Linux's `errseq` is.
 * Its flush fails if an acknowledged write may have been lost, whoever else has been told already.
 */
export class Handle extends Layer {
  /** Of the range that its line owns. */
  facts: RangeFacts;
  private seen: number;

  /** A handle on a handle is a second one on the same device. */
  constructor(
    device: BlockDevice,
    public reporting: Reporting = 'once',
    private heard?: Heard,
  ) {
    super(device instanceof Handle ? device.lower : device);
    this.facts = factsOf(device);
    this.seen = heard?.count ?? device.lossCount;
  }

  get hasLoss(): boolean {
    return this.lossCount !== this.seen;
  }

  /** Whether writes were lost since the last call. */
  takeLoss(): boolean {
    const { hasLoss } = this;
    this.seen = this.lossCount;
    if (this.heard) this.heard.count = this.seen;
    return hasLoss;
  }

  /** Where the bytes of that write should arrive. They must not change until `returnPayload`. */
  takePayload(_offset: number, length: number): Buffer {
    const payload = takeBuffer(length);
    allowKeeping(payload);
    return payload;
  }

  returnPayload(payload: Buffer): void {
    returnBuffer(payload);
  }

  /** Its user has gone, so what it is still told reaches nobody. */
  close(): void {
    this.heard = undefined;
  }

  requireNoLoss(): void {
    if (this.hasLoss) throw new LostWrites();
  }

  override read(offset: number, into: Buffer, pipe?: Pipe): Promise<void> {
    return this.lower.read(offset, into, pipe);
  }

  override async flush(): Promise<void> {
    let isLost = false;
    try {
      await super.flush();
    } finally {
      if (this.reporting !== 'never') isLost = this.reporting === 'once' ? this.takeLoss() : this.hasLoss;
    }
    if (isLost) throw new LostWrites();
  }

  /** Writes the metadata that makes a change count, durably. Call `flush` first, so that what it points at is durable too. */
  async commit(offset: number, bytes: Buffer, kind: WriteKind = 'metadata'): Promise<void> {
    await this.write(offset, bytes, kind);
    await this.flush();
  }

  /** Makes one change durable, as FUA does. It says nothing about other writes, so their loss is left for the next flush. */
  async durably(change: () => Promise<void>): Promise<void> {
    for (let attempt = 0; attempt < MAX_DURABLE_ATTEMPTS; attempt++) {
      const { lossCount } = this;
      await change();
      const isFlushed = await super.flush().then(
        () => true,
        (error: Error) => (error instanceof LostWrites ? false : Promise.reject(error)),
      );
      if (isFlushed && lossCount === this.lossCount) return;
    }
    throw new LostWrites();
  }

  protected forward<T>(_kind: IoKind, offset: number, _length: number, operation: Operation<T>): Promise<T> {
    return operation(this.lower, offset);
  }
}

export function factsOf(device: BlockDevice): RangeFacts {
  return device instanceof Handle ? device.facts : NO_FACTS;
}

/**
 * Call before reading metadata that will be built on. A daemon that was killed may have left some of it only in a cache.
 * A device that cannot flush at all is left to fail later, so that it can still be read.
 */
export async function settleLeftovers(device: BlockDevice): Promise<void> {
  if (device.readOnly) return;
  await new Handle(device).flush().catch((error: Error) => isTransient(error) && Promise.reject(error));
}
