import { type BlockDevice, PLAIN_TRAITS, roundDown, type Traits } from '../../core/block/block-device.js';
import { Forwarder, type IoKind, type Operation } from '../../core/block/forwarder.js';
import { NotOurs, StackError } from '../../core/runtime/errors.js';
import { FileDevice } from '../../core/transports/index.js';
import type { LoopSettings, OpenFile } from '../ioctl/codec/block-layer.js';

/** `loops/MINOR.json`. */
export interface LoopRecord extends LoopSettings {
  file: string;
  /** Tells the file from another of the same name. */
  token?: string | undefined;
}

/** A part of a file. It has no size until the file is open. */
export class LoopDisk extends Forwarder implements BlockDevice {
  file: FileDevice | undefined;

  constructor(public record: LoopRecord) {
    super();
  }

  get size(): number {
    const { offset, sizeLimit, sectorSize } = this.record;
    return roundDown(Math.max(0, Math.min((this.file?.size ?? 0) - offset, sizeLimit || Infinity)), sectorSize);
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

  /** To the program the name may mean another file, as on a mount of its own. Such a loop device cannot outlast a restart. */
  async openSameAs({ name, inode, descriptor }: OpenFile): Promise<void> {
    for (const way of [name, descriptor]) {
      const file = await this.openFile(way).catch(() => undefined);
      if (file?.facts.key === `file:${inode}`) return this.adopt(file);
      await file?.close();
    }
    throw new StackError('ENOENT', `the daemon cannot open ${name}; use a regular file that it can reach too`);
  }

  /** After a restart. */
  async open(): Promise<void> {
    const { file: name, token } = this.record;
    const file = await this.openFile(name);
    if (token === undefined || file.facts.token === token) return this.adopt(file);
    await file.close();
    throw new NotOurs(`${name} is not the file that was attached`);
  }

  /** As in Linux it takes no lock, since cryptsetup and sfdisk take their own on the file. */
  private openFile(name: string): Promise<FileDevice> {
    return FileDevice.open(name, { readOnly: this.record.readOnly, lock: false });
  }

  private adopt(file: FileDevice): void {
    this.record = { ...this.record, token: file.facts.token };
    this.file = file;
  }

  protected forward<T>(kind: IoKind, offset: number, length: number, operation: Operation<T>): Promise<T> {
    const { file, record } = this;
    if (!file || offset + length > this.size)
      return Promise.reject(new StackError('EIO', `the loop device of ${record.file} ends at byte ${this.size}`));
    if (record.readOnly && (kind === 'write' || kind === 'discard'))
      return Promise.reject(new StackError('EROFS', `the loop device of ${record.file} is read-only`));
    return operation(file, record.offset + offset);
  }
}
