import { writevSync } from 'node:fs';
import type { FileHandle } from 'node:fs/promises';
import { KiB, MiB } from '../block-device.js';

/** For less than this, the hop to a thread costs more than it saves. */
const MIN_BYTES_ON_THREAD = 256 * KiB;
const MAX_MERGED_BYTES = 4 * MiB;

interface Write {
  offset: number;
  data: Buffer;
  resolve: () => void;
  reject: (error: unknown) => void;
}

/**
 * Writes on a thread while the next data is read from the socket. One call runs at a time, since more would only
 * contend for the file's lock, and it takes all the waiting writes that are neighbours.
 */
export class StreamingWriter {
  private readonly waiting: Write[] = [];
  private running = false;

  constructor(private readonly handle: FileHandle) {}

  write(offset: number, data: Buffer): Promise<void> {
    return new Promise((resolve, reject) => {
      this.waiting.push({ offset, data, resolve, reject });
      if (this.running) return;
      this.running = true;
      queueMicrotask(() => void this.run()); // The other pieces of this request come first.
    });
  }

  private async run(): Promise<void> {
    while (this.waiting.length > 0) {
      const merged = this.takeNeighbours();
      try {
        await this.writeAll(
          merged[0]!.offset,
          merged.map(({ data }) => data),
        );
        for (const { resolve } of merged) resolve();
      } catch (error) {
        for (const { reject } of merged) reject(error);
      }
    }
    this.running = false;
  }

  private takeNeighbours(): Write[] {
    const start = this.waiting[0]!.offset;
    let [count, end] = [0, start];
    while (this.waiting[count]?.offset === end && end - start < MAX_MERGED_BYTES)
      end += this.waiting[count++]!.data.length;
    return this.waiting.splice(0, count);
  }

  private async writeAll(offset: number, parts: Buffer[]): Promise<void> {
    while (parts.length > 0) {
      const isLarge = parts.reduce((sum, { length }) => sum + length, 0) >= MIN_BYTES_ON_THREAD;
      let bytesWritten = isLarge
        ? (await this.handle.writev(parts, offset)).bytesWritten
        : writevSync(this.handle.fd, parts, offset);
      offset += bytesWritten;
      while (parts.length > 0 && parts[0]!.length <= bytesWritten) bytesWritten -= parts.shift()!.length;
      if (bytesWritten > 0) parts[0] = parts[0]!.subarray(bytesWritten);
    }
  }
}
