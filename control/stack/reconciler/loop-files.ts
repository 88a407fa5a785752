// The files that loop devices lie on.
import { readlinkSync } from 'node:fs';
import { type BlockIo, SECTOR, type WriteKind } from '../../../core/block/block-device.js';
import { Forwarder, type IoKind, type Operation } from '../../../core/block/forwarder.js';
import { Marked } from '../../../core/block/landmarks.js';
import { lastingNamesOfFile } from '../../../core/mapper/index.js';
import { attempt } from '../../../core/runtime/async.js';
import { asMissing } from '../../../core/runtime/dropped.js';
import { codeOf, messageOf, NotOurs, StackError } from '../../../core/runtime/errors.js';
import type { HealthAlert } from '../../../core/target-api/target.js';
import { type FileDevice, OpenFiles } from '../../../core/transports/index.js';
import type { OpenFile } from '../../ioctl/codec/block-layer.js';
import type { FollowedDisk } from '../../state/index.js';
import type { Backing, LoopRecord } from './loop-disk.js';

/** What Linux puts after the name of an open file that has none. */
const DELETED = ' (deleted)';

/** With `mustVet`, it rejects unless the file holds what was last flushed to it. */
export type Follow = (file: FileDevice, mustVet: boolean) => Promise<FollowedDisk>;

/** losetup and cryptsetup take EBUSY to mean that the loop device was taken, and try others for a long time. */
function failForGood(error: unknown): never {
  throw codeOf(error) === 'EBUSY' ? new StackError('EPERM', messageOf(error)) : error;
}

/** Only the page cache takes the bytes after a file's last whole sector. */
function reachableBytes({ facts, size }: FileDevice): number {
  return facts.kind === 'local' || facts.kind === 'memory' ? facts.size : size;
}

/** Shows those last bytes as one more sector, which has no landmark. An image behind a short header ends there. */
class WithLastBytes extends Forwarder {
  constructor(
    private readonly sectors: BlockIo,
    private readonly file: FileDevice,
  ) {
    super();
  }

  override async read(offset: number, into: Buffer): Promise<void> {
    const [whole, rest] = this.split(offset, into);
    if (whole.length > 0) await this.sectors.read(offset, whole);
    if (rest) await this.file.read(offset + whole.length, rest);
  }

  override async write(offset: number, data: Buffer, writeKind?: WriteKind): Promise<void> {
    const [whole, rest] = this.split(offset, data);
    if (whole.length > 0) await this.sectors.write(offset, whole, writeKind);
    if (rest) await this.file.write(offset + whole.length, rest);
  }

  protected forward<T>(_kind: IoKind, offset: number, _length: number, operation: Operation<T>): Promise<T> {
    return operation(this.sectors, offset);
  }

  private split(offset: number, bytes: Buffer): [whole: Buffer, rest?: Buffer] {
    const { file } = this;
    const wholeBytes = file.size - offset;
    if (bytes.length <= wholeBytes) return [bytes];
    if (bytes.length > wholeBytes + SECTOR || reachableBytes(file) === file.size)
      throw new StackError('EIO', `${file.path} has become shorter`);
    return [bytes.subarray(0, wholeBytes), bytes.subarray(wholeBytes, reachableBytes(file) - offset)];
  }
}

export class FileBacking implements Backing {
  readonly io: BlockIo;
  readonly unit = SECTOR;
  private isOpen = true;

  constructor(
    readonly device: FileDevice,
    /** The last name that it had. */
    private path: string,
    private readonly followed: FollowedDisk,
    private readonly release: () => Promise<void>,
  ) {
    const marked = new Marked(device);
    marked.landmarks = followed.landmarks;
    this.io = new WithLastBytes(marked, device);
  }

  get bytes(): number {
    return reachableBytes(this.device);
  }

  get key(): string {
    return this.device.facts.key;
  }

  get inode(): string {
    return this.key.replace('file:', '');
  }

  get healthAlert(): HealthAlert | undefined {
    return this.device.healthAlert;
  }

  /** The kernel answers from memory, also for a file system that hangs. */
  get name(): string {
    return (this.isOpen && attempt(() => readlinkSync(this.descriptor))) || this.path;
  }

  /** For another loop device that is to lie on the same file. */
  get openFile(): OpenFile {
    return { name: this.name, inode: this.inode, descriptor: this.descriptor };
  }

  lastingNames(): string[] {
    return lastingNamesOfFile(this.path, this.device);
  }

  whereabouts(): Pick<LoopRecord, 'file' | 'token'> {
    const { name } = this;
    if (!name.endsWith(DELETED)) this.path = name;
    return { file: this.path, token: this.device.facts.token };
  }

  check(): Promise<void> {
    return this.device.checkWhereabouts();
  }

  refresh(mayShrink: boolean): Promise<void> {
    return mayShrink ? this.device.acceptSize() : this.device.refresh();
  }

  /** Flushes first, if it is the file's last user. */
  async close(memory: 'kept' | 'dropped'): Promise<void> {
    if (!this.isOpen) return;
    this.isOpen = false;
    await this.followed.stop(memory, this.device);
    await this.release();
  }

  private get descriptor(): string {
    return `/proc/self/fd/${this.device.file.fd}`;
  }
}

/** As in Linux, several loop devices may lie on one file. */
export class LoopFiles {
  private readonly files = new OpenFiles('loop');

  /** To the program the name may mean another file, as on a mount of its own. Such a loop device cannot outlast a restart. */
  async openSameAs({ name, inode, descriptor }: OpenFile, record: LoopRecord, follow: Follow): Promise<FileBacking> {
    const key = `file:${inode}`;
    const isRight = (file: FileDevice): boolean => file.facts.key === key;
    for (const way of [name, descriptor]) {
      if ((await this.files.keyOf(way).catch(asMissing)) !== key) continue;
      const backing = await this.open(way, record, isRight, (file) => follow(file, false)).catch(failForGood);
      if (backing) return backing;
    }
    throw new StackError('ENOENT', `the daemon cannot open ${name}; use a regular file that it can reach too`);
  }

  /** After a restart. */
  async openAgain(record: LoopRecord, follow: Follow): Promise<FileBacking> {
    const { file: name, token } = record;
    const isRight = (file: FileDevice): boolean => token === undefined || file.facts.token === token;
    const backing = await this.open(name, record, isRight, (file) => follow(file, true));
    if (!backing) throw new NotOurs(`${name} is not the file that was attached`);
    return backing;
  }

  stopWaiting(): void {
    this.files.stopWaiting();
  }

  private async open(
    way: string,
    { file: name, readOnly: onlyReads }: LoopRecord,
    isRight: (file: FileDevice) => boolean,
    follow: (file: FileDevice) => Promise<FollowedDisk>,
  ): Promise<FileBacking | undefined> {
    const shared = await this.files.open(way, { onlyReads, isNameless: way !== name, isFollowed: true });
    const { device: file } = shared;
    let stopWriting: (() => Promise<void>) | undefined;
    let backing: FileBacking | undefined;
    const release = async (): Promise<void> => {
      await stopWriting?.();
      await shared.release();
    };
    try {
      if (!isRight(file)) return undefined;
      if (!onlyReads) stopWriting = await this.files.holdForWriting(file);
      backing = new FileBacking(file, name, await follow(file), release);
      return backing;
    } finally {
      if (!backing) await release();
    }
  }
}
