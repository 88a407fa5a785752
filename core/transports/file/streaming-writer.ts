import { KiB, MiB } from '../../block/block-device.js';
import { codeOfErrno, ERRNO, StackError } from '../../runtime/errors.js';
import { native } from '../../runtime/native.js';

/** For less than this, the hop to a thread costs more than it saves. */
const MIN_BYTES_ON_THREAD = 256 * KiB;
const MAX_BATCH_BYTES = 4 * MiB;

interface Write {
  offset: number;
  data: Buffer;
  resolve: () => void;
  reject: (error: unknown) => void;
}

/**
 * Writes on a thread while the next data is read from the socket. One batch runs at a time, since more would only
 * contend for the file's lock.
 */
export class StreamingWriter {
  private readonly waiting: Write[] = [];
  private running = false;

  constructor(
    private readonly path: string,
    private readonly fd: number,
  ) {}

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
      let [count, bytes] = [0, 0];
      while (count < this.waiting.length && bytes < MAX_BATCH_BYTES) bytes += this.waiting[count++]!.data.length;
      const batch = this.waiting.splice(0, count);
      const parts = batch.map(({ data }) => data);
      const offsets = Float64Array.from(batch, ({ offset }) => offset);
      const result = await (bytes < MIN_BYTES_ON_THREAD ? native.now : native.onThread).writeEach(
        this.fd,
        parts,
        offsets,
      );
      const code = result < 0 && codeOfErrno(-result);
      for (const { resolve, reject } of batch) {
        if (code) reject(new StackError(code, `${this.path}: cannot write: ${ERRNO[code][1]}`));
        else resolve();
      }
    }
    this.running = false;
  }
}
