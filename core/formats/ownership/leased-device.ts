import { type BlockDevice, SECTOR, type WriteKind } from '../../block/block-device.js';
import type { IoKind, Operation } from '../../block/forwarder.js';
import { Layer } from '../../block/layer.js';
import { allFinished } from '../../runtime/async.js';
import { SecondWriter } from '../../runtime/errors.js';

/** What a leased device asks of its lease. */
export interface Warden {
  /** Of the sector that holds the lease. */
  readonly offset: number;
  /** Undefined if a change may be sent now. */
  admit(): Promise<void> | undefined;
  lose(loss: SecondWriter): void;
  /** Call before a flush, and what it returns after. */
  beforeFlush(): () => void;
  plain(sector: Buffer): Buffer;
  /** Writes what the format wants in that sector. */
  replace(plain: Buffer): Promise<void>;
}

/** A device as the holder of its lease sees it: without the lease, and taking changes only while that is sure. */
export class LeasedDevice extends Layer {
  constructor(
    lower: BlockDevice,
    private readonly warden: Warden,
  ) {
    super(lower);
  }

  override read(offset: number, into: Buffer): Promise<void> {
    const reading = this.lower.read(offset, into);
    if (!this.covers(offset, into.length)) return reading;
    const at = this.warden.offset - offset;
    return reading.then(() => into.set(this.warden.plain(into.subarray(at, at + SECTOR)), at));
  }

  override write(offset: number, data: Buffer, writeKind?: WriteKind): Promise<void> {
    if (!this.covers(offset, data.length)) return super.write(offset, data, writeKind);
    const at = this.warden.offset - offset;
    return this.split(offset, data.length, data.subarray(at, at + SECTOR), (from, length) =>
      super.write(from, data.subarray(from - offset, from - offset + length), writeKind),
    );
  }

  override writeZeroes(offset: number, length: number, mayUnmap: boolean): Promise<void> {
    if (!this.covers(offset, length)) return super.writeZeroes(offset, length, mayUnmap);
    return this.split(offset, length, Buffer.alloc(SECTOR), (from, part) => super.writeZeroes(from, part, mayUnmap));
  }

  override discard(offset: number, length: number): Promise<void> {
    if (!this.covers(offset, length)) return super.discard(offset, length);
    return this.split(offset, length, undefined, (from, part) => super.discard(from, part));
  }

  override async flush(): Promise<void> {
    const flushed = this.warden.beforeFlush();
    await super.flush();
    flushed();
  }

  protected forward<T>(kind: IoKind, offset: number, _length: number, operation: Operation<T>): Promise<T> {
    if (kind === 'extents') return operation(this.lower, offset);
    const admitted = this.warden.admit();
    const sent = admitted ? admitted.then(() => operation(this.lower, offset)) : operation(this.lower, offset);
    return sent.catch(this.noticeLoss);
  }

  private readonly noticeLoss = (error: unknown): never => {
    if (error instanceof SecondWriter) this.warden.lose(error);
    throw error;
  };

  private covers(offset: number, length: number): boolean {
    return offset <= this.warden.offset && this.warden.offset < offset + length;
  }

  private async split(
    offset: number,
    length: number,
    sector: Buffer | undefined,
    change: (offset: number, length: number) => Promise<void>,
  ): Promise<void> {
    const { warden } = this;
    const after = warden.offset + SECTOR;
    await warden.admit();
    const parts = sector ? [warden.replace(sector).catch(this.noticeLoss)] : [];
    if (offset < warden.offset) parts.push(change(offset, warden.offset - offset));
    if (after < offset + length) parts.push(change(after, offset + length - after));
    await allFinished(parts);
  }
}
