import { readlinkSync } from 'node:fs';
import { type BlockDevice, PLAIN_TRAITS, roundDown, type Traits } from '../../../core/block/block-device.js';
import { Forwarder, type IoKind, type Operation } from '../../../core/block/forwarder.js';
import { Marked } from '../../../core/block/landmarks.js';
import type { Partition } from '../../../core/formats/partitions/partition-table.js';
import { attempt } from '../../../core/runtime/async.js';
import { asMissing, savedLater } from '../../../core/runtime/dropped.js';
import { codeOf, messageOf, NotOurs, StackError } from '../../../core/runtime/errors.js';
import type { FileDevice, OpenFiles } from '../../../core/transports/index.js';
import type { LoopInfo, LoopSettings, OpenFile } from '../../ioctl/codec/block-layer.js';
import type { FollowedDisk } from '../../state/index.js';

/** `loops/MINOR.json`. */
export interface LoopRecord extends LoopSettings {
  file: string;
  /** Tells the file from another of the same name. */
  token?: string | undefined;
  partitions?: Partition[] | undefined;
  /** Set if it was attached to another loop device or a partition: that one's name, and its bytes in the file. */
  window?: { name: string; offset: number; length: number } | undefined;
}

/** What Linux puts after the name of an open file that has none. */
const DELETED = ' (deleted)';

/** losetup and cryptsetup take EBUSY to mean that the loop device was taken, and try others for a long time. */
function failForGood(error: unknown): never {
  throw codeOf(error) === 'EBUSY' ? new StackError('EPERM', messageOf(error)) : error;
}

/** A part of a file. It has no size until the file is open. */
export class LoopDisk extends Forwarder implements BlockDevice {
  file: FileDevice | undefined;
  followed: FollowedDisk | undefined;

  private marked: Marked | undefined;
  private release: (() => Promise<void>) | undefined;

  /** Loop devices share `files`: as in Linux, several may lie on one file. */
  constructor(
    public record: LoopRecord,
    private readonly files: OpenFiles,
    private readonly save: () => Promise<void>,
    /** With `mustVet`, it rejects unless the file holds what was last flushed to it. */
    private readonly follow: (file: FileDevice, mustVet: boolean) => Promise<FollowedDisk>,
  ) {
    super();
  }

  /** Its bytes in the file. With no length, it ends where the file does. */
  get place(): { offset: number; length: number | undefined } {
    const { offset, sizeLimit, window } = this.record;
    if (!window) return { offset, length: sizeLimit || undefined };
    return {
      offset: window.offset + offset,
      length: Math.max(0, Math.min(window.length - offset, sizeLimit || Infinity)),
    };
  }

  get size(): number {
    const { offset, length = Infinity } = this.place;
    return roundDown(Math.max(0, Math.min((this.file?.size ?? 0) - offset, length)), this.record.sectorSize);
  }

  get traits(): Traits {
    return { ...(this.file?.traits ?? PLAIN_TRAITS), sectorSize: this.record.sectorSize };
  }

  get readOnly(): boolean {
    return this.record.readOnly || (this.file?.readOnly ?? false);
  }

  get lossCount(): number {
    return this.file?.lossCount ?? 0;
  }

  get obstacle(): string | undefined {
    return this.file?.obstacle;
  }

  get info(): LoopInfo {
    const { offset, sizeLimit, sectorSize, readOnly, autoclear, partscan, window, file } = this.record;
    const backing: Partial<OpenFile> = window ? { name: window.name } : (this.openFile ?? {});
    const settings = { offset, sizeLimit, sectorSize, readOnly, autoclear, partscan };
    return { ...settings, file: backing.name ?? file, inode: backing.inode };
  }

  /** For another loop device that is to lie on the same file. */
  get openFile(): OpenFile | undefined {
    const { file } = this;
    return (
      file && {
        name: this.presentName,
        inode: file.facts.key.replace('file:', ''),
        descriptor: `/proc/self/fd/${file.file.fd}`,
      }
    );
  }

  /** A restart must find what has been flushed. */
  override async flush(): Promise<void> {
    await super.flush();
    await this.followRename();
  }

  /** It never rejects. */
  async followRename(): Promise<void> {
    const file = this.presentName;
    if (file === this.record.file || file.endsWith(DELETED)) return;
    this.record = { ...this.record, file };
    await this.save().catch(savedLater);
  }

  /** To the program the name may mean another file, as on a mount of its own. Such a loop device cannot outlast a restart. */
  async openSameAs({ name, inode, descriptor }: OpenFile): Promise<void> {
    const key = `file:${inode}`;
    for (const way of [name, descriptor]) {
      if ((await this.files.keyOf(way).catch(asMissing)) !== key) continue;
      if (await this.adopt(way, way !== name, (file) => file.facts.key === key, false).catch(failForGood)) return;
    }
    throw new StackError('ENOENT', `the daemon cannot open ${name}; use a regular file that it can reach too`);
  }

  /** After a restart. */
  async open(): Promise<void> {
    const { file: name, token } = this.record;
    if (!(await this.adopt(name, false, (file) => token === undefined || file.facts.token === token, true)))
      throw new NotOurs(`${name} is not the file that was attached`);
  }

  /** Flushes first, if it is the file's last user. */
  async close(record: 'kept' | 'dropped'): Promise<void> {
    const { release, followed } = this;
    this.release = this.followed = undefined;
    await followed?.stop(record, this.file);
    await release?.();
  }

  /** The kernel answers from memory, also for a file system that hangs. */
  private get presentName(): string {
    const fd = this.release && this.file?.file.fd;
    return (fd !== undefined && attempt(() => readlinkSync(`/proc/self/fd/${fd}`))) || this.record.file;
  }

  private async adopt(
    name: string,
    isNameless: boolean,
    isRight: (file: FileDevice) => boolean,
    mustVet: boolean,
  ): Promise<boolean> {
    const onlyReads = this.record.readOnly;
    const shared = await this.files.open(name, { onlyReads, isNameless, isFollowed: true });
    const { device: file } = shared;
    try {
      if (!isRight(file)) return false;
      const stopWriting = onlyReads ? undefined : await this.files.holdForWriting(file);
      this.followed = await this.follow(file, mustVet).catch(async (error: unknown) => {
        await stopWriting?.();
        throw error;
      });
      this.marked = new Marked(file);
      this.marked.landmarks = this.followed.landmarks;
      this.release = () => Promise.resolve(stopWriting?.()).then(() => shared.release());
      this.record = { ...this.record, token: file.facts.token };
      this.file = file;
      return true;
    } finally {
      if (this.file !== file) await shared.release();
    }
  }

  protected forward<T>(kind: IoKind, offset: number, length: number, operation: Operation<T>): Promise<T> {
    const { marked, record } = this;
    if (!marked || offset + length > this.size)
      return Promise.reject(new StackError('EIO', `the loop device of ${record.file} ends at byte ${this.size}`));
    if (record.readOnly && (kind === 'write' || kind === 'discard'))
      return Promise.reject(new StackError('EROFS', `the loop device of ${record.file} is read-only`));
    return operation(marked, this.place.offset + offset);
  }
}
