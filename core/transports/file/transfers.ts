// The ways in which bytes move to and from a file. None lets the event loop wait for a disk.
import { readSync } from 'node:fs';
import { KiB, MiB } from '../../block/block-device.js';
import { inParts, MAX_TRANSFER } from '../../protocols/initiator/splitting.js';
import { EAGAIN } from '../../runtime/disk-calls.js';
import { StackError } from '../../runtime/errors.js';
import { native } from '../../runtime/native.js';
import { withAligned } from './aligned.js';
import type { Descriptor } from './descriptor.js';
import { failure, type FileFacts } from './facts.js';
import { MissedReads } from './missed-reads.js';

const MAX_BATCH_BYTES = 4 * MiB;
const MAX_BATCHED_READ = 64 * KiB;
/** After so many misses in a row the next will miss too, so only one read in `PROBE_EVERY` tries the cache first. */
const MISSING_STREAK = 4;
const PROBE_EVERY = 8;

export interface Transfers {
  read(offset: number, into: Buffer): Promise<void>;
  write(offset: number, data: Buffer): Promise<void>;
}

interface Write {
  offset: number;
  data: Buffer;
  resolve: () => void;
  reject: (error: unknown) => void;
}

async function readWaiting(file: Descriptor, offset: number, into: Buffer): Promise<void> {
  for (let done = 0; done < into.length;) {
    const rest = done === 0 ? into : into.subarray(done);
    const at = offset + done;
    const count = await file.call('read', (fd) => native.onOwnThread.read(fd, rest, at), [rest]);
    if (count > 0) done += count;
    else if (count === 0) throw new StackError('EIO', `${file.path}: it now ends at byte ${at}`);
    else throw failure(`${file.path}: cannot read`, count);
  }
}

/** Settles each write by its own result. */
async function writeBatch(file: Descriptor, batch: readonly Write[]): Promise<void> {
  const parts = batch.map(({ data }) => data);
  const offsets = new Float64Array(batch.length);
  for (let i = 0; i < batch.length; i++) offsets[i] = batch[i]!.offset;
  try {
    const result = await file.call('write', (fd) => native.onOwnThread.writeEach(fd, parts, offsets), parts);
    batch.forEach(({ resolve, reject }, i) => {
      const outcome = Math.min(result, offsets[i]!);
      if (outcome < 0) reject(failure(`${file.path}: cannot write`, outcome));
      else resolve();
    });
  } catch (error) {
    for (const { reject } of batch) reject(error);
  }
}

function writeAlone(file: Descriptor, offset: number, data: Buffer): Promise<void> {
  return new Promise((resolve, reject) => void writeBatch(file, [{ offset, data, resolve, reject }]));
}

/** Through the page cache. What it holds is read at once. */
export class CachedTransfers implements Transfers {
  private probe: 'readCached' | 'readResident' | undefined;
  private readonly waiting: Write[] = [];
  private readonly missed: MissedReads;
  private misses = 0;
  private isWriting = false;

  constructor(
    private readonly file: Descriptor,
    private readonly kind: FileFacts['kind'],
  ) {
    this.missed = new MissedReads(file);
    this.probe = kind === 'remote' ? undefined : 'readCached';
  }

  async read(offset: number, into: Buffer): Promise<void> {
    const isTried = this.misses < MISSING_STREAK || this.misses % PROBE_EVERY === 0 || into.length > MAX_BATCHED_READ;
    let done = this.file.isOpen && isTried ? this.readAtOnce(offset, into) : 0;
    this.misses = done > 0 ? 0 : this.misses + 1;
    if (done === 0 && this.probe && into.length <= MAX_BATCHED_READ) done = await this.missed.read(offset, into);
    if (done < into.length) await readWaiting(this.file, offset + done, done > 0 ? into.subarray(done) : into);
  }

  /** Even a write into the cache may wait, for a journal, a frozen file system or a disk that has fallen behind. */
  write(offset: number, data: Buffer): Promise<void> {
    if (this.kind === 'remote') return writeAlone(this.file, offset, data);
    return new Promise((resolve, reject) => {
      this.waiting.push({ offset, data, resolve, reject });
      if (this.isWriting) return;
      this.isWriting = true;
      queueMicrotask(() => void this.writeBatches()); // The other writes of this turn come first.
    });
  }

  private readAtOnce(offset: number, into: Buffer): number {
    if (this.kind === 'memory') return readSync(this.file.fd, into, 0, into.length, offset);
    const count = this.probe ? native.now[this.probe](this.file.fd, into, offset) : 0;
    if (count < 0 && count !== -EAGAIN) this.probe = this.probe === 'readCached' ? 'readResident' : undefined;
    return Math.max(0, count);
  }

  /** One batch at a time, since more would only contend for the file's lock. */
  private async writeBatches(): Promise<void> {
    while (this.waiting.length > 0) {
      let count = 0;
      let bytes = 0;
      while (count < this.waiting.length && bytes < MAX_BATCH_BYTES) bytes += this.waiting[count++]!.data.length;
      await writeBatch(this.file, this.waiting.splice(0, count));
    }
    this.isWriting = false;
  }
}

/** Through aligned buffers of its own, as O_DIRECT needs, and as a call that is given up on does. */
export class CopiedTransfers implements Transfers {
  constructor(private readonly file: Descriptor) {}

  read(offset: number, into: Buffer): Promise<void> {
    if (into.length > MAX_TRANSFER) return inParts(into, MAX_TRANSFER, (from, part) => this.read(offset + from, part));
    return withAligned(into.length, async (own) => {
      await readWaiting(this.file, offset, own);
      into.set(own);
    });
  }

  write(offset: number, data: Buffer): Promise<void> {
    if (data.length > MAX_TRANSFER) return inParts(data, MAX_TRANSFER, (from, part) => this.write(offset + from, part));
    return withAligned(data.length, (own) => {
      own.set(data);
      return writeAlone(this.file, offset, own);
    });
  }
}
