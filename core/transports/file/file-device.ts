import { constants } from 'node:fs';
import {
  type BlockDevice,
  type Extent,
  PLAIN_TRAITS,
  roundDown,
  roundUp,
  SECTOR,
  type Traits,
  writeZeroBytes,
} from '../../block/block-device.js';
import type { ZonedDisk } from '../../block/zoned-disk.js';
import { coalesced, ignore } from '../../runtime/async.js';
import { EINVAL, ENOTSUP } from '../../runtime/disk-calls.js';
import { systemClock } from '../../runtime/environment.js';
import { codeOf, StackError } from '../../runtime/errors.js';
import { hasAddon, native } from '../../runtime/native.js';
import { type Deadlines, Descriptor } from './descriptor.js';
import { failure, type FileFacts, fileKey } from './facts.js';
import { CachedTransfers, CopiedTransfers, type Transfers } from './transfers.js';
import { ZonedBlockDevice } from './zoned-block-device.js';

const { O_DIRECT, O_EXCL, O_RDONLY, O_RDWR } = constants;
const PUNCH_HOLE = 0x3;
const ZERO_RANGE = 0x11;
const MAX_EXTENTS = 1024;
const HANGING_MS = 1000;
const HANGING_FLUSH_MS = 20_000;

export interface FileOptions {
  /** By default a file that we may not write is opened read-only. */
  readOnly?: boolean;
  /** Keeps other dmstack processes out. On by default. */
  lock?: boolean;
}

/** An image file or a block device. Bytes after its last whole sector are left alone. */
export class FileDevice implements BlockDevice {
  size = 0;
  lossCount = 0;
  private transfers: Transfers;
  private unflushed = false;
  private closed = false;
  private flushFailure: StackError | undefined;

  private constructor(
    public file: Descriptor,
    public facts: FileFacts,
    /** Whether it was opened for writing. */
    public mayWrite: boolean,
    /** Set for a path: what its requests must be multiples of. */
    readonly unit?: number,
  ) {
    this.transfers = new (unit ? CopiedTransfers : CachedTransfers)(file, facts.kind);
    this.adopt(facts);
  }

  static async open(path: string, options: FileOptions = {}): Promise<FileDevice> {
    const isBlock = (await fileKey(path)).startsWith('block:');
    const { readOnly = false, lock = true } = options;
    let file: Descriptor;
    try {
      // On a block device O_EXCL refuses one that is mounted.
      file = await Descriptor.open(path, readOnly ? O_RDONLY : O_RDWR | (isBlock && lock ? O_EXCL : 0));
    } catch (error) {
      if (readOnly || !['EACCES', 'EROFS', 'EPERM'].includes(codeOf(error))) throw error;
      return FileDevice.open(path, { ...options, readOnly: true });
    }
    return closingOnFailure(file, async () => {
      if (lock && !(await file.tryLock(readOnly ? 'shared' : 'exclusive')))
        throw new StackError('EBUSY', `${path}: another process has it locked; stop the daemon or tool that uses it`);
      return new FileDevice(file, await file.inspect(), !readOnly);
    });
  }

  get path(): string {
    return this.file.path;
  }

  get readOnly(): boolean {
    return !this.mayWrite || this.facts.isProtected;
  }

  get traits(): Traits {
    return { ...PLAIN_TRAITS, allocatesOnWrite: this.facts.kind === 'local' };
  }

  get obstacle(): string | undefined {
    const { waitingSince = Infinity, busySince = Infinity } = this.file;
    const hangsFrom = Math.min(waitingSince + HANGING_MS, busySince + HANGING_FLUSH_MS);
    return systemClock.now() > hangsFrom ? `${this.path} does not answer` : undefined;
  }

  /**
   * The same file again, by its name `path`, below the page cache: two ways to one disk would each have a cache of their own.
   * A local file has only one, so it keeps it where O_DIRECT would not take single sectors.
   */
  async openDirect(path: string): Promise<FileDevice> {
    const { kind, directUnit, key } = this.facts;
    const isDirect = kind === 'remote' || (hasAddon && (kind === 'block' || directUnit === SECTOR));
    const flags = this.mayWrite ? O_RDWR : O_RDONLY;
    const file = await Descriptor.open(path, flags | (isDirect ? O_DIRECT : 0)).catch((error: Error) =>
      codeOf(error) === 'EINVAL' ? Descriptor.open(path, flags) : Promise.reject(error),
    );
    return closingOnFailure(file, async () => {
      const facts = await file.inspect();
      if (facts.key !== key) throw new StackError('ENODEV', `${path}: was replaced`);
      return new FileDevice(file, facts, this.mayWrite, isDirect ? Math.max(SECTOR, directUnit) : SECTOR);
    });
  }

  async openZones(): Promise<ZonedDisk | undefined> {
    const sectors =
      this.facts.kind === 'block' ? await this.file.call('read', (fd) => native.onOwnThread.zoneSectors(fd)) : 0;
    return sectors > 0 ? new ZonedBlockDevice(await this.openDirect(this.path), sectors * SECTOR) : undefined;
  }

  /** For a file that is locked, and read-only for want of permission. It never rejects. */
  readonly tryWriting = coalesced(async () => {
    if (!this.readOnly || this.closed) return;
    await (this.mayWrite ? this.refresh() : this.reopenToWrite()).catch(ignore);
  });

  /** Learns its size again, and whether it is write-protected. */
  readonly refresh = coalesced(async () => this.adopt(await this.file.inspect()));

  /** From now on, silence makes every request fail. */
  watch(deadlines: Deadlines): void {
    if (!this.file.watchdog) this.file.watch(deadlines, () => this.probe());
  }

  read(offset: number, into: Buffer): Promise<void> {
    return this.transfers.read(offset, into);
  }

  write(offset: number, data: Buffer): Promise<void> {
    const refusal = this.beginChange();
    return refusal ? Promise.reject(refusal) : this.transfers.write(offset, data);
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
    if (!this.mayWrite || this.closed) return;
    const result = await this.file.call('flush', (fd) => native.onOwnThread.syncData(fd));
    if (result >= 0) return;
    const error = failure(`${this.path}: flush failed`, result);
    if ((await this.file.call('flush', (fd) => native.onOwnThread.dropCache(fd))) < 0) this.flushFailure = error;
    this.lossCount++;
    throw error;
  });

  async extents(offset: number, length: number): Promise<Extent[]> {
    const [end, edges] = [offset + length, new Float64Array(MAX_EXTENTS)];
    const hasHoles = this.facts.kind === 'local' || this.facts.kind === 'memory';
    const count = hasHoles
      ? await this.file.call('read', (fd) => native.onOwnThread.findData(fd, offset, end, edges))
      : 0;
    const extents: Extent[] = [];
    for (let i = 0, position = offset; i < count; i++) {
      const hole = i % 2 === 0;
      const stop = Math.min(end, (hole ? roundDown : roundUp)(edges[i]!, SECTOR));
      if (stop > position) extents.push({ length: stop - position, hole });
      position = Math.max(position, stop);
    }
    return extents.length > 0 ? extents : [{ length, hole: false }];
  }

  /** Flushes first. */
  async close(): Promise<void> {
    try {
      if (this.unflushed) await this.flush();
    } finally {
      this.closed = true;
      await this.file.close();
    }
  }

  /** A read that the page cache cannot answer. */
  async probe(): Promise<void> {
    if (this.size === 0) return;
    if (this.unit) return this.read(0, Buffer.alloc(this.unit));
    await this.file.call('read', async () => {
      const direct = await this.openDirect(this.path);
      await direct.probe().finally(() => direct.close());
      return 0;
    });
  }

  private adopt(facts: FileFacts): void {
    this.facts = facts;
    this.size = roundDown(facts.size, this.unit ?? SECTOR);
  }

  private async reopenToWrite(): Promise<void> {
    if (this.facts.kind === 'block') return;
    const [old, file] = [this.file, await Descriptor.open(this.path, O_RDWR)];
    await closingOnFailure(file, async () => {
      // Our own shared lock would keep the exclusive one out.
      const isOurs = (await file.inspect()).key === this.facts.key && (await file.tryLock('shared'));
      if (!isOurs || this.closed || old.watchdog) throw new StackError('ENODEV', `${this.path}: was replaced`);
    });
    [this.file, this.transfers] = [file, new CachedTransfers(file, this.facts.kind)];
    await old.closeWhenIdle();
    if (await file.tryLock('exclusive')) this.mayWrite = true;
    else await file.tryLock('shared');
  }

  private beginChange(): StackError | undefined {
    if (this.readOnly) return new StackError('EROFS', `${this.path}: opened read-only`);
    if (this.closed) return new StackError('ESHUTDOWN', `${this.path}: closed`);
    this.unflushed = true;
    return undefined;
  }

  /** False if the file system or device cannot do it. */
  private async fallocate(mode: number, offset: number, length: number): Promise<boolean> {
    const refusal = this.beginChange();
    if (refusal) throw refusal;
    const result = await this.file.call('range', (fd) => native.onOwnThread.fallocate(fd, mode, offset, length));
    if (result === -ENOTSUP || result === -EINVAL) return false;
    if (result < 0) throw failure(`${this.path}: cannot zero bytes at ${offset}`, result);
    return true;
  }
}

async function closingOnFailure<T>(file: Descriptor, use: () => Promise<T>): Promise<T> {
  try {
    return await use();
  } catch (error) {
    await file.close();
    throw error;
  }
}
