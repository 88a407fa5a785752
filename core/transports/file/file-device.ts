import { constants } from 'node:fs';
import {
  type BlockDevice,
  type BlockIo,
  type Extent,
  PLAIN_TRAITS,
  roundDown,
  SECTOR,
  type Traits,
  type ZonedDisk,
} from '../../block/block-device.js';
import { coalesced } from '../../runtime/async.js';
import { retriedLater } from '../../runtime/dropped.js';
import { awake, systemClock } from '../../runtime/environment.js';
import { codeOf, StackError } from '../../runtime/errors.js';
import { native } from '../../runtime/native.js';
import { type Deadlines, Descriptor } from './descriptor.js';
import { failure, type FileFacts, fileKey } from './facts.js';
import { fileIo } from './file-io.js';
import { hostRoomOf } from './host-room.js';
import { ImageLock, type LockKind } from './image-lock.js';
import { inheritedFile, type KeptFile, lockedFiles } from './kept-files.js';
import { closingOnFailure, mayBeShared, openCached, type OpenedFile, openUncached } from './opening.js';
import { type FileHealthAlert, type Lasting, Whereabouts } from './whereabouts.js';
import { ZonedBlockDevice } from './zoned-block-device.js';

const { O_EXCL, O_RDONLY, O_RDWR } = constants;
const HANGING_MS = 1000;
const HANGING_FLUSH_MS = 20_000;

export interface FileOptions {
  /** By default a file that we may not write is opened read-only. */
  readOnly?: boolean;
  /** Keeps QEMU and other dmstack processes out. `true` is `sole`, and the default. */
  lock?: boolean | LockKind;
  /** Takes a reader's lock for now, though it opens the file for writing. */
  onlyReads?: boolean;
  /** Nobody will look for it under this name again, so it may lose that. */
  isNameless?: boolean;
  /** Its user notes each new name that it gets. */
  isFollowed?: boolean;
}

/**
 * An image file or a block device. Bytes after its last whole sector are left alone.
 *
 * - One that has a lock is written only under a writer's lock.
 * - A block device or a remote file is used below the page cache.
 * - No flush succeeds if a restart would miss what was written (see `Whereabouts`).
 */
export class FileDevice implements BlockDevice {
  size = 0;
  lossCount = 0;
  file: Descriptor;
  facts: FileFacts;
  readonly traits: Traits;
  private readonly unit: number | undefined;
  private readonly whereabouts: Whereabouts | undefined;
  private io: BlockIo;
  private wasChanged = false;
  private closed = false;
  private flushFailure: StackError | undefined;

  private constructor(
    { file, facts, unit }: OpenedFile,
    /** Whether it was opened for writing. */
    public mayWrite: boolean,
    private readonly lock?: ImageLock,
    lasting: Lasting = 'name',
  ) {
    this.file = file;
    this.facts = facts;
    this.unit = unit;
    this.traits = {
      ...PLAIN_TRAITS,
      sectorSize: unit ?? SECTOR,
      allocatesOnWrite: facts.kind === 'local',
      roomLeft: ['local', 'memory'].includes(facts.kind) ? () => hostRoomOf(file.path) : undefined,
      repeatsReads: facts.kind === 'local' && unit === undefined,
    };
    this.io = fileIo({ file, facts, unit }, this.flush, this.afterHole);
    this.whereabouts = facts.kind === 'block' ? undefined : new Whereabouts(file.path, facts, lasting);
    this.adopt(facts);
    if (lock) lockedFiles.add(this);
  }

  static async open(path: string, options: FileOptions = {}): Promise<FileDevice> {
    const { lock = true, isNameless, isFollowed } = options;
    const kind = lock === true ? 'sole' : lock;
    const key = await fileKey(path);
    const kept = inheritedFile(key, kind);
    const readOnly = kept ? !kept.mayWrite : (options.readOnly ?? false);
    const onlyReads = options.onlyReads && !kept?.isWriting;
    let opened: OpenedFile;
    try {
      opened = await (kept ? openKept(path, kept) : openFor(kind, path, key, readOnly));
    } catch (error) {
      if (readOnly || kept || !['EACCES', 'EROFS', 'EPERM'].includes(codeOf(error))) throw error;
      return FileDevice.open(path, { ...options, readOnly: true });
    }
    const { file, facts } = opened;
    const imageLock = kind ? new ImageLock(file, facts.kind, kind) : undefined;
    await closingOnFailure(file, async () => imageLock?.take(!readOnly && !onlyReads && !facts.isProtected));
    const lasting = isNameless ? 'nothing' : isFollowed ? 'identity' : 'name';
    return new FileDevice(opened, !readOnly, imageLock, lasting);
  }

  get path(): string {
    return this.file.path;
  }

  get readOnly(): boolean {
    return !this.mayWrite || this.facts.isProtected;
  }

  /** As of the last flush or `checkWhereabouts`. */
  get healthAlert(): FileHealthAlert | undefined {
    return this.whereabouts?.healthAlert;
  }

  get whyOutOfReach(): string | undefined {
    return this.whereabouts?.lasting === 'nothing' ? 'the daemon has no name for it' : this.healthAlert?.cause;
  }

  get obstacle(): string | undefined {
    const { waitingSince = Infinity, busySince = Infinity } = this.file;
    const hangsFrom = Math.min(waitingSince + HANGING_MS, busySince + HANGING_FLUSH_MS);
    return awake(systemClock).now() > hangsFrom ? `${this.path} does not answer` : undefined;
  }

  /**
   * The same file again, by its name `path`, below the page cache: two ways to one disk would each have a cache of their own.
   * A local file has only one, so it keeps it where O_DIRECT would not take single sectors.
   */
  async openDirect(path: string): Promise<FileDevice> {
    const { facts, mayWrite } = this;
    const flags = mayWrite ? O_RDWR : O_RDONLY;
    if (mayBeShared(facts) || facts.directUnit === SECTOR)
      return new FileDevice(await openUncached(path, flags, facts.key), mayWrite);
    return new FileDevice({ ...(await openCached(path, flags, facts.key)), unit: SECTOR }, mayWrite);
  }

  /** Holds a writer's lock until the returned function is called. A file that is read-only gets it once it may be written. */
  async holdForWriting(): Promise<() => Promise<void>> {
    const { lock } = this;
    if (!lock) return () => Promise.resolve();
    const release = lock.addWriter();
    try {
      if (!this.readOnly) await lock.raise();
      return release;
    } catch (error) {
      await release();
      throw error;
    }
  }

  async openZones(): Promise<ZonedDisk | undefined> {
    const sectors =
      this.facts.kind === 'block' ? await this.file.call('read', (fd) => native.onOwnThread.zoneSectors(fd)) : 0;
    return sectors > 0 ? new ZonedBlockDevice(await this.openDirect(this.path), sectors * SECTOR) : undefined;
  }

  /** For a file that is locked, and read-only for want of permission. It never rejects. */
  readonly tryWriting = coalesced(async () => {
    if (!this.readOnly || this.closed) return;
    await (this.mayWrite ? this.refresh() : this.reopenToWrite()).catch(retriedLater);
  });

  /** Learns its size again, and whether it is write-protected. */
  readonly refresh = coalesced(async () => this.adopt(await this.file.inspect()));

  /** For a file that its user has shortened on purpose. */
  async acceptSize(): Promise<void> {
    const facts = await this.file.inspect();
    this.whereabouts?.acceptLength(facts.size);
    this.adopt(facts);
  }

  /** Brings `healthAlert` up to date. It never rejects: a file that does not answer shows in `obstacle`. */
  readonly checkWhereabouts = coalesced(async () => {
    await this.whereabouts?.look(this.file, false).catch(retriedLater);
  });

  /** From now on, silence makes every request fail. */
  watch(deadlines: Deadlines): void {
    if (!this.file.watchdog) this.file.watch(deadlines, () => this.probe());
  }

  read(offset: number, into: Buffer): Promise<void> {
    const { whereabouts } = this;
    if (whereabouts && offset + into.length > whereabouts.cutAt) return this.readPastCut(whereabouts, offset, into);
    return this.io.read(offset, into);
  }

  write(offset: number, data: Buffer): Promise<void> {
    const end = offset + data.length;
    this.whereabouts?.noteWrite(end);
    if (this.mayChangeAtOnce(end)) return this.io.write(offset, data);
    return this.prepareChange(end).then(() => this.io.write(offset, data));
  }

  async writeZeroes(offset: number, length: number, mayUnmap: boolean): Promise<void> {
    if (!this.mayChangeAtOnce(offset + length)) await this.prepareChange(offset + length);
    this.whereabouts?.noteWrite(offset + length);
    await this.io.writeZeroes(offset, length, mayUnmap);
  }

  async discard(offset: number, length: number): Promise<void> {
    if (!this.mayChangeAtOnce(offset + length)) await this.prepareChange(offset + length);
    await this.io.discard(offset, length);
  }

  /**
   * After a failure Linux keeps the pages that it could not write as if they were clean. They must leave its cache, or
   * reads would show what a restart will not. Where that cannot be done, the failure is sticky.
   */
  readonly flush = coalesced(async () => {
    if (this.flushFailure) throw this.flushFailure;
    if (!this.mayWrite || this.closed) return;
    const result = await (this.whereabouts?.look(this.file, true) ??
      this.file.call('flush', (fd) => native.onOwnThread.syncData(fd)));
    if (result >= 0) {
      const refusal = this.wasChanged && this.whereabouts?.refusal;
      if (refusal) throw refusal;
      return;
    }
    const error = failure(`${this.path}: flush failed`, result);
    if ((await this.file.call('flush', (fd) => native.onOwnThread.dropCache(fd))) < 0) this.flushFailure = error;
    this.lossCount++;
    throw error;
  });

  /** What has been cut off looks like a hole. */
  private readonly afterHole = (fileBytes: number): Promise<number> | undefined =>
    this.whereabouts?.isWholeAt(fileBytes) ? undefined : this.whereabouts?.look(this.file, false);

  async extents(offset: number, length: number): Promise<Extent[]> {
    const extents = await this.io.extents(offset, length);
    return offset + length > (this.whereabouts?.cutAt ?? Infinity) ? [{ length, hole: false }] : extents;
  }

  /** For a restart. */
  keep(): KeptFile {
    const { file, facts, mayWrite, unit } = this;
    const lock = this.lock!;
    lock.isKept = true;
    return { fd: file.fd, key: facts.key, kind: lock.kind, mayWrite, isWriting: lock.isWriting, unit };
  }

  /** Flushes first. */
  async close(): Promise<void> {
    try {
      if (this.wasChanged) await this.flush();
    } finally {
      this.closed = true;
      lockedFiles.delete(this);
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
    this.whereabouts?.noteLength(facts.size);
    this.size = roundDown(facts.size, this.unit ?? SECTOR);
  }

  private async reopenToWrite(): Promise<void> {
    const { file: old, facts, lock, unit } = this;
    if (facts.kind === 'block' || !lock) return;
    const { file } = await (unit ? openUncached : openCached)(this.path, O_RDWR, facts.key);
    await closingOnFailure(file, async () => {
      if (this.closed || old.watchdog) throw new StackError('ESHUTDOWN', `${this.path}: closed`);
      await lock.moveTo(file);
      if (this.closed) throw new StackError('ESHUTDOWN', `${this.path}: closed`);
    });
    this.file = file;
    this.io = fileIo({ file, facts, unit }, this.flush, this.afterHole);
    await old.closeWhenIdle(); // Its lock would keep our own writer out.
    if (lock.hasWriters) await lock.raise();
    this.mayWrite = true;
  }

  private async readPastCut(whereabouts: Whereabouts, offset: number, into: Buffer): Promise<void> {
    await this.checkWhereabouts();
    if (offset + into.length > whereabouts.cutAt) throw whereabouts.refusal!;
    await this.io.read(offset, into);
  }

  private mayChangeAtOnce(end: number): boolean {
    const isLocked = this.lock?.isWriting ?? true;
    return this.wasChanged && isLocked && end < this.size && !this.readOnly && !this.closed && !this.healthAlert;
  }

  private async prepareChange(end: number): Promise<void> {
    if (this.readOnly) throw new StackError('EROFS', `${this.path}: opened read-only`);
    if (this.closed) throw new StackError('ESHUTDOWN', `${this.path}: closed`);
    this.wasChanged = true;
    if (this.lock?.isWriting === false) await this.lock.raise();
    // A write to its last sector would give a shortened file its length back, and hide the cut.
    if (end >= this.size || this.healthAlert?.state === 'replaced') await this.whereabouts?.look(this.file, false);
    const refusal = this.whereabouts?.refusal;
    if (refusal) throw refusal;
  }
}

function openKept(path: string, { fd, unit }: KeptFile): Promise<OpenedFile> {
  const file = new Descriptor(path, fd);
  return closingOnFailure(file, async () => ({ file, facts: await file.inspect(), unit }));
}

async function openFor(lock: LockKind | false, path: string, key: string, readOnly: boolean): Promise<OpenedFile> {
  const isBlock = key.startsWith('block:');
  // On a block device O_EXCL refuses one that is mounted.
  const flags = readOnly ? O_RDONLY : O_RDWR | (isBlock && lock === 'sole' ? O_EXCL : 0);
  const cached = await openCached(path, flags);
  const { facts } = cached;
  // Gateways cannot take turns at rewriting a large sector around a small write. The page cache does that for them.
  if (!mayBeShared(facts) || (lock === 'gateway' && facts.directUnit > SECTOR)) return cached;
  await cached.file.close();
  return openUncached(path, flags, facts.key);
}
