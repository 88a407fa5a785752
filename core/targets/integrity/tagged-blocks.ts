import { type BlockDevice, MiB, partOf, type WriteKind } from '../../block/block-device.js';
import { inParts } from '../../block/parts.js';
import { Handle } from '../../block/handle.js';
import { RangeLock } from '../../block/range-lock.js';
import { type Change, Flag, type Geometry } from '../../formats/integrity/index.js';
import { allFinished } from '../../runtime/async.js';
import { returnBuffer, takeBuffer } from '../../runtime/buffer-pool.js';
import { Outage, StackError } from '../../runtime/errors.js';
import type { IntegrityLine, Plan } from './table-line.js';
import { TagPages } from './tag-pages.js';

/** Each byte of a discarded block's tag. */
const DISCARDED = 0xf6;
const MAX_PART_BYTES = 4 * MiB;

export interface Watcher {
  /** The first position from `start` on whose tag means nothing yet, or else `end`. With `isUnchecked` false, the reverse. */
  next(start: number, end: number, isUnchecked: boolean): number;
  onMismatch(offset: number): void;
}

/** The data in place, with its tags. A crash between the two writes leaves a block that cannot be read. */
export class TaggedBlocks {
  private readonly geometry: Geometry;
  private readonly data: BlockDevice;
  private readonly tags: TagPages;
  private readonly salt: Buffer;
  private readonly lock = new RangeLock();
  private readonly watches: Handle[];
  private losses = 0;

  constructor(
    private readonly line: IntegrityLine,
    { geometry, superblock }: Plan,
    private readonly watcher: Watcher,
  ) {
    [this.geometry, this.data] = [geometry, line.data.device];
    this.tags = new TagPages((line.meta ?? line.data).device, geometry.firstTag);
    this.salt = superblock.flags & Flag.FIXED_HMAC ? superblock.salt : Buffer.alloc(0);
    this.watches = [line.data, line.meta].flatMap((lower) => (lower ? new Handle(lower.device, 'until taken') : []));
  }

  get lossCount(): number {
    if (this.watches.filter((watch) => watch.takeLoss()).length === 0) return this.losses;
    this.tags.forget();
    return ++this.losses;
  }

  tagsOf(offset: number, data: Buffer): Buffer {
    const { block, tagBytes } = this.geometry;
    const { hash } = this.line;
    const sums = hash?.ofBlocks(this.salt, offset, block, data);
    if (sums && hash!.bytes === tagBytes) return sums;
    const tags = Buffer.alloc((data.length / block) * tagBytes);
    for (let i = 0; sums && i < data.length / block; i++)
      sums.copy(tags, i * tagBytes, i * hash!.bytes, i * hash!.bytes + Math.min(tagBytes, hash!.bytes));
    return tags;
  }

  read(offset: number, into: Buffer): Promise<void> {
    return this.inParts(offset, into.length, (at, length) => this.readPart(at, partOf(into, at - offset, length)));
  }

  write({ offset, data, tags }: Change, writeKind?: WriteKind): Promise<void> {
    const { geometry } = this;
    return this.inParts(offset, data.length, (at, length) => {
      const put = (): Promise<void> =>
        this.data.write(geometry.dataOffset(at), partOf(data, at - offset, length), writeKind);
      const own = partOf(tags, this.tagBytesOf(at - offset), this.tagBytesOf(length));
      return this.lock.hold(at, at + length, () => this.tags.change(geometry.tagOffset(at), own, put));
    });
  }

  /** The tags say so durably before the data goes. */
  async discard(offset: number, length: number): Promise<void> {
    const { geometry } = this;
    await this.lock.hold(offset, offset + length, async () => {
      await this.inParts(offset, length, (at, part) =>
        this.tags.change(geometry.tagOffset(at), Buffer.alloc(this.tagBytesOf(part), DISCARDED), async () => {}),
      );
      await this.flush();
      if (!this.data.traits.refusesDiscard)
        await this.inParts(offset, length, (at, part) => this.data.discard(geometry.dataOffset(at), part));
    });
  }

  /** Gives the data that is there its tags. */
  recalculate(offset: number, length: number): Promise<void> {
    const { geometry } = this;
    return this.inParts(offset, length, (at, part) =>
      this.lock.hold(at, at + part, async () => {
        const data = takeBuffer(part);
        const tags = await this.data
          .read(geometry.dataOffset(at), data)
          .then(() => this.tagsOf(at, data))
          .finally(() => returnBuffer(data));
        await this.tags.change(geometry.tagOffset(at), tags, async () => {});
      }),
    );
  }

  /** Rejects if writes were lost since `lossCount` was `seen`. */
  async flush(seen = this.lossCount): Promise<void> {
    await this.tags.saveAll();
    await allFinished([this.line.data, this.line.meta].map(async (lower) => lower?.device.flush()));
    if (seen !== this.lossCount) throw new Outage('the device below lost writes that were not yet flushed');
  }

  private tagBytesOf(length: number): number {
    return (length / this.geometry.block) * this.geometry.tagBytes;
  }

  /** Each part lies in one area. */
  private inParts(
    offset: number,
    length: number,
    work: (offset: number, length: number) => Promise<void>,
  ): Promise<void> {
    const unit = Math.min(this.geometry.area, MAX_PART_BYTES);
    return inParts(offset, offset + length, unit, (start, end) => work(start, end - start));
  }

  private async readPart(offset: number, into: Buffer): Promise<void> {
    if ((await this.readAndCheck(offset, into)) === undefined) return;
    // A write may have been between its data and its tags.
    const bad = await this.lock.hold(
      offset,
      offset + into.length,
      () => (void this.lossCount, this.readAndCheck(offset, into)),
    );
    if (bad === undefined) return;
    this.watcher.onMismatch(bad);
    throw new StackError('EILSEQ', `sector ${bad / 512} does not match its tag: it is damaged, or was never written`);
  }

  /** Resolves with the first block that does not match. */
  private async readAndCheck(offset: number, into: Buffer): Promise<number | undefined> {
    const { geometry, line, watcher } = this;
    const [end, tagsAt, length] = [offset + into.length, geometry.tagOffset(offset), this.tagBytesOf(into.length)];
    const reading = this.data.read(geometry.dataOffset(offset), into);
    if (!line.hash || line.mode === 'R' || watcher.next(offset, end, false) === end)
      return reading.then(() => undefined);
    await (this.tags.peek(tagsAt, length) ? reading : allFinished([reading, this.tags.read(tagsAt, length)]));
    const found = this.tags.peek(tagsAt, length) ?? (await this.tags.read(tagsAt, length));
    const right = this.tagsOf(offset, into);
    if (right.equals(found)) return undefined;
    const { block, tagBytes } = geometry;
    for (let at = offset, from = 0; at < end; at += block, from += tagBytes) {
      const tag = found.subarray(from, from + tagBytes);
      const isDiscarded = line.flags.has('allow_discards') && tag.every((byte) => byte === DISCARDED);
      if (
        !isDiscarded &&
        watcher.next(at, at + block, false) === at &&
        !tag.equals(right.subarray(from, from + tagBytes))
      )
        return at;
    }
    return undefined;
  }
}
