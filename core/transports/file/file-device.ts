import { fstatSync, readSync, writeSync } from 'node:fs';
import { constants as fsConstants, type FileHandle, open, stat, statfs } from 'node:fs/promises';
import { constants } from 'node:os';
import {
  type BlockDevice,
  type Extent,
  KiB,
  roundDown,
  roundUp,
  SECTOR,
  writeZeroBytes,
} from '../../block/block-device.js';
import { coalesced, ignore, Signal } from '../../runtime/async.js';
import { at, codeOf, codeOfErrno, StackError } from '../../runtime/errors.js';
import { hasAddon, native } from '../../runtime/native.js';
import { tryLock } from '../../runtime/syscalls.js';
import { StreamingWriter } from './streaming-writer.js';

const SEEK_END = 2;
const SEEK_DATA = 3;
const SEEK_HOLE = 4;
const PUNCH_HOLE = 0x3;
const ZERO_RANGE = 0x11;
const STREAMING_BYTES = 32 * KiB;
const MAX_EXTENTS = 1024;
/** ext4, XFS, Btrfs, tmpfs, overlayfs, F2FS, ZFS, bcachefs: those that cannot hang on a server. */
const LOCAL_FILE_SYSTEMS = new Set([
  0xef53, 0x58465342, 0x9123683e, 0x01021994, 0x794c7630, 0xf2f52010, 0x2fc12fc1, 0xca451a4e,
]);

export interface FileOptions {
  /** By default a file that we may not write is opened read-only. */
  readOnly?: boolean;
  /** Keeps other dmstack processes out. On by default. */
  lock?: boolean;
}

/** Equal for two names of one file or block device. */
export async function fileKey(path: string): Promise<string> {
  const status = await stat(path, { bigint: true }).catch((error: unknown) => Promise.reject(at(path, error)));
  if (status.isBlockDevice()) return `block:${status.rdev}`;
  if (!status.isFile()) throw new StackError('ENOTBLK', `${path}: not an image file or a block device`);
  return `file:${status.dev}:${status.ino}`;
}

/** Stays the same across restarts of the host, and differs for a new file. Undefined where that cannot be known. */
export async function fileToken(path: string): Promise<string | undefined> {
  const status = await stat(path, { bigint: true });
  return status.isFile() && status.birthtimeNs > 0 ? `inode ${status.ino} born ${status.birthtimeNs}` : undefined;
}

/** An image file or a block device. Bytes after its last whole sector are left alone. */
export class FileDevice implements BlockDevice {
  size = 0;
  lossCount = 0;
  private streaming: StreamingWriter;
  private busy = 0;
  private readonly idle = new Signal();
  private unflushed = false;
  private closed = false;
  private flushFailure: StackError | undefined;

  private constructor(
    readonly path: string,
    private handle: FileHandle,
    public readOnly: boolean,
    private readonly kind: 'local' | 'remote' | 'block',
  ) {
    this.streaming = new StreamingWriter(path, handle.fd);
    this.refreshSize();
  }

  static async open(path: string, options: FileOptions = {}): Promise<FileDevice> {
    const isBlock = (await fileKey(path)).startsWith('block:');
    const { readOnly = false, lock = true } = options;
    // On a block device O_EXCL refuses one that is mounted.
    const flags = readOnly ? fsConstants.O_RDONLY : fsConstants.O_RDWR | (isBlock && lock ? fsConstants.O_EXCL : 0);
    let handle: FileHandle;
    try {
      handle = await open(path, flags);
    } catch (error) {
      if (readOnly || !['EACCES', 'EROFS', 'EPERM'].includes(codeOf(error))) throw at(path, error);
      return FileDevice.open(path, { ...options, readOnly: true });
    }
    if (lock && !tryLock(handle.fd, readOnly ? 'shared' : 'exclusive')) {
      await handle.close();
      throw new StackError('EBUSY', `${path}: another process has it locked; stop the daemon or tool that uses it`);
    }
    const isLocal = !isBlock && LOCAL_FILE_SYSTEMS.has((await statfs(path)).type >>> 0);
    return new FileDevice(path, handle, readOnly, isBlock ? 'block' : isLocal ? 'local' : 'remote');
  }

  /** For a file that was opened read-only for want of permission, and locked. It never rejects. */
  readonly tryWriting = coalesced(async () => {
    if (!this.readOnly || this.closed || this.kind === 'block') return;
    const handle = await open(this.path, fsConstants.O_RDWR).catch(ignore);
    if (!handle) return;
    const [old, [before, now]] = [
      this.handle,
      [this.handle, handle].map(({ fd }) => (fd < 0 ? undefined : fstatSync(fd))),
    ];
    if (before?.ino !== now!.ino || before.dev !== now!.dev) return handle.close().catch(ignore);
    // Our own shared lock would keep the exclusive one out.
    tryLock(handle.fd, 'shared');
    [this.handle, this.streaming] = [handle, new StreamingWriter(this.path, handle.fd)];
    await old.close().catch(ignore);
    if (this.closed) return;
    if (tryLock(handle.fd, 'exclusive')) this.readOnly = false;
    else tryLock(handle.fd, 'shared');
  });

  refreshSize(): void {
    this.size = roundDown(Math.max(0, native.now.lseek(this.handle.fd, 0, SEEK_END)), SECTOR);
  }

  async read(offset: number, into: Buffer): Promise<void> {
    for (let done = 0; done < into.length;) {
      const count =
        this.kind === 'local'
          ? readSync(this.handle.fd, into, done, into.length - done, offset + done)
          : (await this.handle.read(into, done, into.length - done, offset + done)).bytesRead;
      if (count === 0) throw new StackError('EIO', `${this.path}: it now ends at byte ${offset + done}`);
      done += count;
    }
  }

  async write(offset: number, data: Buffer): Promise<void> {
    this.beginChange();
    if (this.kind === 'local' && data.length >= STREAMING_BYTES) return this.streaming.write(offset, data);
    for (let done = 0; done < data.length;) {
      done +=
        this.kind === 'local'
          ? writeSync(this.handle.fd, data, done, data.length - done, offset + done)
          : (await this.handle.write(data, done, data.length - done, offset + done)).bytesWritten;
    }
  }

  async writeZeroes(offset: number, length: number, mayUnmap: boolean): Promise<void> {
    if (mayUnmap && (await this.fallocate(PUNCH_HOLE, offset, length))) return;
    if (!(await this.fallocate(ZERO_RANGE, offset, length))) await writeZeroBytes(this, offset, length);
  }

  async discard(offset: number, length: number): Promise<void> {
    await this.fallocate(PUNCH_HOLE, offset, length);
  }

  /**
   * After a failure Linux keeps the pages that it could not write as if they were clean. They must leave its cache, or
   * reads would show what a restart will not. Where that cannot be done, the failure is sticky.
   */
  readonly flush = coalesced(async () => {
    if (this.flushFailure) throw this.flushFailure;
    if (this.readOnly || this.closed) return;
    await this.handle.datasync().catch(async (error: unknown) => {
      const failure = at(`${this.path}: flush failed`, error);
      if ((await native.onThread.dropCache(this.handle.fd)) < 0) this.flushFailure = failure;
      this.lossCount++;
      throw failure;
    });
  });

  async extents(offset: number, length: number): Promise<Extent[]> {
    if (this.kind !== 'local' || !hasAddon) return [{ length, hole: false }];
    const extents: Extent[] = [];
    const end = offset + length;
    for (let position = offset; position < end && extents.length < MAX_EXTENTS;) {
      const data = native.now.lseek(this.handle.fd, position, SEEK_DATA);
      const holeEnd = data === -constants.errno.ENXIO ? end : roundDown(Math.max(data, 0), SECTOR);
      const hole = holeEnd > position;
      const next = hole
        ? holeEnd
        : roundUp(native.now.lseek(this.handle.fd, Math.max(data, position), SEEK_HOLE), SECTOR);
      const stop = next > position ? Math.min(next, end) : end;
      extents.push({ length: stop - position, hole });
      position = stop;
    }
    return extents;
  }

  /** Flushes first. */
  async close(): Promise<void> {
    while (this.busy > 0) await this.idle.wait();
    try {
      if (this.unflushed) await this.flush();
    } finally {
      this.closed = true;
      await this.handle.close();
    }
  }

  private beginChange(): void {
    if (this.readOnly) throw new StackError('EROFS', `${this.path}: opened read-only`);
    if (this.closed) throw new StackError('ESHUTDOWN', `${this.path}: closed`);
    this.unflushed = true;
  }

  /** False if the file system or device cannot do it. */
  private async fallocate(mode: number, offset: number, length: number): Promise<boolean> {
    this.beginChange();
    this.busy++;
    const result = await native.onThread.fallocate(this.handle.fd, mode, offset, length);
    this.busy--;
    this.idle.notify();
    if (result === -constants.errno.ENOTSUP || result === -constants.errno.EINVAL) return false;
    if (result < 0) throw new StackError(codeOfErrno(-result), `${this.path}: cannot zero bytes at ${offset}`);
    return true;
  }
}
