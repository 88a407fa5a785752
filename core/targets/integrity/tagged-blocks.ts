import { type BlockDevice, isZero, MiB, partOf, type WriteKind } from '../../block/block-device.js';
import { inParts } from '../../block/parts.js';
import { Handle } from '../../block/handle.js';
import { RangeLock } from '../../block/range-lock.js';
import { readSteady } from '../../block/steady-read.js';
import { type Change, Flag, type Geometry } from '../../formats/integrity/index.js';
import { allFinished, coalesced } from '../../runtime/async.js';
import { returnBuffer, takeBuffer } from '../../runtime/buffer-pool.js';
import { Damage, isTransient, Outage } from '../../runtime/errors.js';
import { invariant } from '../../runtime/invariant.js';
import type { MemoryAccount } from '../../runtime/memory.js';
import type { IntegrityLine, Plan } from './table-line.js';
import { TagPages } from './tag-pages.js';
import { type TaggedWrite, UnflushedWrites } from './unflushed-writes.js';

/** Each byte of a discarded block's tag. */
const DISCARDED = 0xf6;
const MAX_PART_BYTES = 4 * MiB;
const DOUBTS_AT_ONCE = 8;
const MAX_REFUSED = 65_536;

function isDiscarded(tag: Buffer): boolean {
  return tag.every((byte) => byte === DISCARDED);
}

export interface Watcher {
  /** The first position from `start` on whose tag means nothing yet, or else `end`. With `isUnchecked` false, the reverse. */
  next(start: number, end: number, isUnchecked: boolean): number;
  /** `isBlank` if it has never been written, as far as its bytes show. */
  onMismatch(offset: number, isBlank: boolean): void;
}

/** The data in place, with its tags. A crash between the two writes leaves a block that cannot be read. */
export class TaggedBlocks {
  private readonly geometry: Geometry;
  private readonly data: BlockDevice;
  private readonly tags: TagPages;
  private readonly salt: Buffer;
  private readonly lock = new RangeLock();
  private readonly watches: Handle[];
  /** Only the mode B mends what a failed write or a loss leaves. */
  private readonly unflushed: UnflushedWrites | undefined;
  /** Blocks that a read has found damaged. */
  private readonly refused = new Set<number>();
  private losses = 0;

  constructor(
    private readonly line: IntegrityLine,
    { geometry, superblock }: Plan,
    memory: MemoryAccount,
    private readonly watcher: Watcher,
  ) {
    this.geometry = geometry;
    this.data = line.data.device;
    this.tags = new TagPages((line.meta ?? line.data).device, geometry.firstTag, memory);
    this.unflushed = line.mode === 'B' ? new UnflushedWrites(memory) : undefined;
    this.salt = superblock.flags & Flag.FIXED_HMAC ? superblock.salt : Buffer.alloc(0);
    this.watches = [line.data, line.meta].flatMap((lower) => (lower ? new Handle(lower.device, 'until taken') : []));
  }

  get lossCount(): number {
    if (this.watches.filter((watch) => watch.takeLoss()).length === 0) return this.losses;
    this.tags.forget();
    this.unflushed?.doubtAll();
    return ++this.losses;
  }

  get needsFlush(): boolean {
    return this.unflushed?.isFull ?? false;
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
      return this.lock.hold(at, at + length, () => this.change(at, length, own, put));
    });
  }

  /** The tags say so durably before the data goes. */
  async discard(offset: number, length: number): Promise<void> {
    const { geometry } = this;
    await this.lock.hold(offset, offset + length, async () => {
      await this.inParts(offset, length, (at, part) =>
        this.tags.change(geometry.tagOffset(at), Buffer.alloc(this.tagBytesOf(part), DISCARDED), async () => {}),
      );
      // To settle the writes that are in doubt would need the range that is held here.
      await this.flushSettled(this.lossCount);
      if (!this.data.traits.refusesDiscard)
        await this.inParts(offset, length, (at, part) => this.data.discard(geometry.dataOffset(at), part));
    });
  }

  /** Gives the data that is there its tags. */
  recalculate(offset: number, length: number): Promise<void> {
    const { geometry } = this;
    return this.inParts(offset, length, (at, part) =>
      this.lock.hold(at, at + part, async () => {
        await this.tags.change(geometry.tagOffset(at), await this.tagsInPlace(at, part), async () => {});
      }),
    );
  }

  /** Rejects if writes were lost since `lossCount` was `seen`. */
  async flush(seen = this.lossCount): Promise<void> {
    if (this.unflushed) await this.settleDoubts();
    await this.flushSettled(seen);
  }

  private async flushSettled(seen: number): Promise<void> {
    const covered = this.unflushed?.done ?? [];
    await this.tags.saveAll();
    await allFinished([this.line.data, this.line.meta].map(async (lower) => lower?.device.flush()));
    if (seen !== this.lossCount) throw new Outage('the device below lost writes that were not yet flushed');
    this.unflushed?.forget(covered);
  }

  /** Call with the range held. */
  private async change(offset: number, length: number, tags: Buffer, put: () => Promise<void>): Promise<void> {
    const { unflushed } = this;
    invariant(!this.lock.isEmpty, 'a block and its tag were to change while they were not held', this.data);
    const tagsAt = this.geometry.tagOffset(offset);
    if (!unflushed) return this.tags.change(tagsAt, tags, put);
    let write: TaggedWrite | undefined;
    try {
      await this.tags.change(tagsAt, tags, (present) => {
        write = unflushed.begin(offset, length, present(), tags);
        return put();
      });
      unflushed.end(write!);
    } catch (error) {
      if (write) unflushed.doubt(write);
      throw error;
    }
  }

  private async tagsInPlace(offset: number, length: number): Promise<Buffer> {
    const data = takeBuffer(length);
    try {
      await readSteady(this.data, this.geometry.dataOffset(offset), data);
      return this.tagsOf(offset, data);
    } finally {
      returnBuffer(data);
    }
  }

  private readonly settleDoubts = coalesced(async () => {
    const { doubtful } = this.unflushed!;
    for (let first = 0; first < doubtful.length; first += DOUBTS_AT_ONCE)
      await allFinished(
        doubtful
          .slice(first, first + DOUBTS_AT_ONCE)
          .map((write) => this.lock.hold(write.offset, write.offset + write.length, () => this.settle(write))),
      );
  });

  /** Gives each block of the write the tag that its data bears out. One that bears out neither stays unreadable. */
  private async settle(write: TaggedWrite): Promise<void> {
    const unflushed = this.unflushed!;
    const tagsAt = this.geometry.tagOffset(write.offset);
    let isChanged = false;
    unflushed.resume(write);
    try {
      const found = await this.tagsInPlace(write.offset, write.length);
      const tags = await this.tags.read(tagsAt, found.length);
      const { block, tagBytes } = this.geometry;
      for (let at = write.offset, from = 0; from < found.length; at += block, from += tagBytes) {
        const [own, before, after] = [found, write.before, write.after].map((all) =>
          all.subarray(from, from + tagBytes),
        );
        if (own!.equals(before!) || own!.equals(after!) || this.mayHoldAnything(write, at, before!))
          own!.copy(tags, from);
      }
      await this.tags.change(tagsAt, tags, async () => void (isChanged = true));
    } catch (error) {
      // Tags that could not be written wait in memory, and a block that cannot be read keeps the one that it has.
      if (!isChanged && isTransient(error)) {
        unflushed.doubt(write);
        throw error;
      }
    }
    unflushed.end(write);
  }

  /** A loss can leave a block of several sectors part old and part new, which no tag can tell from damage. */
  private mayHoldAnything({ mayBeTorn }: TaggedWrite, offset: number, before: Buffer): boolean {
    if (this.line.flags.has('allow_discards') && isDiscarded(before)) return true;
    return mayBeTorn && this.geometry.block > this.data.traits.sectorSize && !this.refused.has(offset);
  }

  private isInDoubt(position: number): boolean {
    void this.lossCount;
    return (
      this.unflushed?.doubtful.some(({ offset, length }) => offset <= position && position < offset + length) ?? false
    );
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
    const bad = await this.lock.hold(offset, offset + into.length, () => {
      void this.lossCount;
      return this.readAndCheck(offset, into);
    });
    if (bad === undefined) return;
    if (this.isInDoubt(bad)) return this.settleDoubts().then(() => this.readPart(offset, into));
    if (this.unflushed && this.refused.size < MAX_REFUSED) this.refused.add(bad);
    const { block, tagBytes } = this.geometry;
    const tag = this.tags.peek(this.geometry.tagOffset(bad), tagBytes);
    this.watcher.onMismatch(bad, isZero(partOf(into, bad - offset, block)) && (!tag || isZero(tag)));
    throw new Damage(`sector ${bad / 512} does not match its tag: it is damaged, or was never written`);
  }

  /** Resolves with the first block that does not match. */
  private async readAndCheck(offset: number, into: Buffer): Promise<number | undefined> {
    const { geometry, line, watcher } = this;
    const end = offset + into.length;
    const tagsAt = geometry.tagOffset(offset);
    const length = this.tagBytesOf(into.length);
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
      if (
        !(line.flags.has('allow_discards') && isDiscarded(tag)) &&
        watcher.next(at, at + block, false) === at &&
        !tag.equals(right.subarray(from, from + tagBytes))
      )
        return at;
    }
    return undefined;
  }
}
