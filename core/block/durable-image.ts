import { allFinished } from '../runtime/async.js';
import { type BlockDevice, KiB } from './block-device.js';
import { Handle } from './handle.js';

const PAGE = 4 * KiB;

/** Metadata that is rewritten in place, where each sector may be old or new after a crash. Only what has changed is written. */
export class DurableImage {
  private readonly losses: Handle;
  private readonly saved = new Map<number, Buffer>();

  constructor(private readonly device: BlockDevice) {
    this.losses = new Handle(device, 'until taken');
  }

  /** Whether it knows what the device holds. */
  get isKnown(): boolean {
    return this.saved.size > 0;
  }

  forget(): void {
    this.saved.clear();
  }

  /** One call at a time. It keeps the buffers. Until it knows the device, each part is durable before the next is written. */
  async save(...parts: [offset: number, bytes: Buffer][]): Promise<void> {
    const { losses, saved } = this;
    losses.takeLoss();
    try {
      for (const batch of this.isKnown ? [parts] : parts.map((part) => [part])) {
        const writes = batch.flatMap(([offset, bytes]) => this.writeChanges(offset, bytes));
        if (writes.length > 0) await allFinished(writes).then(() => losses.flush());
      }
    } catch (error) {
      this.forget();
      throw error;
    }
    for (const [offset, bytes] of parts) saved.set(offset, bytes);
  }

  private writeChanges(offset: number, bytes: Buffer): Promise<void>[] {
    const before = this.saved.get(offset);
    if (before?.length !== bytes.length) return [this.device.write(offset, bytes, 'metadata')];
    const writes: Promise<void>[] = [];
    for (let at = 0; at < bytes.length; at += PAGE) {
      const page = bytes.subarray(at, at + PAGE);
      if (!page.equals(before.subarray(at, at + PAGE))) writes.push(this.device.write(offset + at, page, 'metadata'));
    }
    return writes;
  }
}
