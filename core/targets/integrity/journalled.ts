import { MiB } from '../../block/block-device.js';
import { RangeLock } from '../../block/range-lock.js';
import type { Change, Geometry, Journal } from '../../formats/integrity/index.js';
import { allFinished, coalesced, ignore, Mutex } from '../../runtime/async.js';
import { returnBuffer, takeBuffer } from '../../runtime/buffer-pool.js';
import { retriedLater } from '../../runtime/dropped.js';
import type { MemoryAccount, Share, Wish } from '../../runtime/memory.js';
import { walk } from '../../runtime/walk.js';
import type { TaggedBlocks } from './tagged-blocks.js';

/** A quarter each is for what waits, what is sealed, its encoding, and what is committed. */
const WISH: Wish = { kind: 'writes', least: 2 * MiB, most: 32 * MiB };
const MAX_WAITING_WRITES = 1024;
const WRITES_AT_ONCE = 64;

interface Kept extends Change {
  /** Set on the last part of a write: the buffer of the pool that all its parts lie in. */
  readonly memory?: Buffer | undefined;
}

/**
 * The mode J. A write waits in memory, goes to the journal at a flush, and only then to its place. It leaves memory once
 * it is durable there, so what the device below loses is written again.
 */
export class Journalled {
  /** Each list is oldest first, and older than the next. */
  private committed: Kept[] = [];
  private sealed: { changes: Kept[]; bytes: Buffer } | undefined;
  private waiting: Kept[] = [];
  private waitingBytes = 0;
  /** The `lossCount` under which `committed` was put in place. */
  private appliedUnder: number | undefined;
  private readonly turn = new Mutex();
  private readonly share: Share;

  constructor(
    private readonly blocks: TaggedBlocks,
    private readonly journal: Journal,
    private readonly geometry: Geometry,
    memory: MemoryAccount,
  ) {
    this.share = memory.share(WISH);
  }

  /** Writers wait at this. A commit begins by itself at half of it. */
  private get maxWaitingBytes(): number {
    return this.share.limit / 4;
  }

  get hasWaiting(): boolean {
    return this.waiting.length > 0 || this.sealed !== undefined;
  }

  async read(offset: number, into: Buffer): Promise<void> {
    const end = offset + into.length;
    const isHit = (change: Change): boolean => change.offset < end && offset < change.offset + change.data.length;
    const hits = [this.committed, this.sealed?.changes ?? [], this.waiting].flatMap((list) => list.filter(isHit));
    if (hits.length === 0) return this.blocks.read(offset, into);
    const gaps: Promise<void>[] = [];
    let reached = offset;
    for (const hit of [...[...hits].sort((one, other) => one.offset - other.offset), { offset: end, data: into }]) {
      if (hit.offset > reached)
        gaps.push(this.blocks.read(reached, into.subarray(reached - offset, hit.offset - offset)));
      reached = Math.max(reached, hit.offset + hit.data.length);
    }
    for (const hit of hits) hit.data.copy(into, Math.max(0, hit.offset - offset), Math.max(0, offset - hit.offset));
    await allFinished(gaps);
  }

  async write(offset: number, data: Buffer): Promise<void> {
    for (let done = 0; done < data.length; done += MiB) {
      while (this.waitingBytes >= this.maxWaitingBytes || this.waiting.length >= MAX_WAITING_WRITES)
        await this.commit();
      const own = this.counted(takeBuffer(Math.min(MiB, data.length - done)));
      data.copy(own, 0, done);
      this.waiting.push({
        offset: offset + done,
        data: own,
        tags: this.blocks.tagsOf(offset + done, own),
        memory: own,
      });
      this.waitingBytes += own.length;
    }
    if (this.waitingBytes >= this.maxWaitingBytes / 2) this.commit().catch(retriedLater);
  }

  /** Makes all that was written durable in the journal. */
  readonly commit = coalesced(async () => {
    await this.turn.run(() => this.commitWaiting().catch(() => this.commitWaiting()));
    // What is not applied stays in the journal, for the next commit or a drain.
    if (this.waitingBytes < this.maxWaitingBytes / 2) this.turn.run(() => this.apply()).catch(ignore);
  });

  /** Makes it durable in place. */
  drain(): Promise<void> {
    const work = (): Promise<void> => this.commitWaiting().then(() => this.settle());
    return this.turn.run(() => work().catch(work));
  }

  /** A first try may fail only because it is told of a loss. */
  private async commitWaiting(): Promise<void> {
    const { journal } = this;
    for (let left = this.waitingBytes; this.sealed || left > 0;) {
      // The new lap writes over what the last commit wrote.
      if (journal.position === 0) await this.settle();
      if (!this.sealed) left -= this.seal();
      const { changes, bytes } = this.sealed!;
      await allFinished([journal.write(bytes), this.settle()]);
      journal.advance(bytes);
      this.giveBack(bytes);
      this.committed = changes;
      this.sealed = undefined;
      this.appliedUnder = undefined;
    }
  }

  private async settle(): Promise<void> {
    if (this.committed.length === 0) return;
    await this.apply();
    await this.blocks.flush(this.appliedUnder);
    for (const { memory } of this.committed.splice(0)) if (memory) this.giveBack(memory);
  }

  private counted(buffer: Buffer): Buffer {
    this.share.use(this.share.used + buffer.length);
    return buffer;
  }

  private giveBack(buffer: Buffer): void {
    this.share.use(this.share.used - buffer.length);
    returnBuffer(buffer);
  }

  /** Returns the bytes that it took. */
  private seal(): number {
    const { block, tagBytes } = this.geometry;
    const changes = [] as Kept[];
    const room = this.journal.room * block;
    let taken = 0;
    let count = 0;
    for (; count < this.waiting.length && taken < room; count++) {
      const { offset, data, tags, memory } = this.waiting[count]!;
      const length = Math.min(data.length, room - taken);
      const cut = (length / block) * tagBytes;
      const isWhole = length === data.length;
      changes.push({
        offset,
        data: data.subarray(0, length),
        tags: tags.subarray(0, cut),
        memory: isWhole ? memory : undefined,
      });
      taken += length;
      if (!isWhole)
        this.waiting[count--] = {
          offset: offset + length,
          data: data.subarray(length),
          tags: tags.subarray(cut),
          memory,
        };
    }
    this.waiting = this.waiting.slice(count);
    this.waitingBytes -= taken;
    this.sealed = { changes, bytes: this.counted(this.journal.encode(changes)) };
    return taken;
  }

  private async apply(): Promise<void> {
    const { lossCount } = this.blocks;
    if (this.appliedUnder === lossCount) return;
    await putInPlace(this.blocks, this.committed);
    this.appliedUnder = lossCount;
  }
}

/** Changes that overlap land in their order. `blocks` would not see to that, since it holds a long one only part by part. */
export function putInPlace(blocks: TaggedBlocks, changes: readonly Change[]): Promise<void> {
  const order = new RangeLock();
  return walk(changes, WRITES_AT_ONCE, (change) =>
    order.hold(change.offset, change.offset + change.data.length, () => blocks.write(change)),
  );
}
