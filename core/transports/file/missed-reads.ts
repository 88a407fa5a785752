import { native } from '../../runtime/native.js';
import type { Descriptor } from './descriptor.js';

const MAX_BATCHES = 3;
const MAX_BATCH = 128;

interface Read {
  offset: number;
  into: Buffer;
  resolve: (count: number) => void;
  reject: (error: unknown) => void;
}

/** Small reads that have missed the page cache. They go to a thread in batches, since waking one costs more than a read. */
export class MissedReads {
  private readonly waiting: Read[] = [];
  private batches = 0;
  private isScheduled = false;

  constructor(private readonly file: Descriptor) {}

  /** Resolves with how much it read. After a failure that is 0, and the caller's own read will say why. */
  read(offset: number, into: Buffer): Promise<number> {
    if (!this.isScheduled) queueMicrotask(this.send);
    this.isScheduled = true;
    return new Promise((resolve, reject) => this.waiting.push({ offset, into, resolve, reject }));
  }

  private readonly send = (): void => {
    this.isScheduled = false;
    while (this.waiting.length > 0 && this.batches < MAX_BATCHES) void this.run(this.waiting.splice(0, MAX_BATCH));
  };

  private async run(batch: Read[]): Promise<void> {
    const parts = batch.map(({ into }) => into);
    const offsets = new Float64Array(batch.length);
    for (let i = 0; i < batch.length; i++) offsets[i] = batch[i]!.offset;
    this.batches++;
    try {
      const result = await this.file.call('read', (fd) => native.onOwnThread.readEach(fd, parts, offsets), parts);
      batch.forEach(({ resolve }, i) => resolve(result < 0 ? 0 : Math.max(0, offsets[i]!)));
    } catch (error) {
      for (const { reject } of batch) reject(error);
    }
    this.batches--;
    this.send();
  }
}
