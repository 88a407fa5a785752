import { ignore, Mutex, Signal } from '../../async.js';
import { type BlockDevice, SECTOR } from '../../block-device.js';
import type { Environment, Timer } from '../../environment.js';
import { messageOf, StackError } from '../../errors.js';
import { BlockManager, CACHE_BLOCKS } from '../../persistent-data/block-manager.js';
import { dataBlockAt, encodeSuperblock, findSuperblock, NEEDS_CHECK, timeAt } from '../../thin/format.js';
import { Refusal, ThinMetadata } from '../../thin/metadata.js';
import type { DataDevice } from './data-device.js';

const COMMIT_AFTER_MS = 1000;
const MAX_WAITING_DISCARDS = 4096;

/** Neighbouring blocks of a thin device that are all unmapped, or mapped side by side. */
export interface Run {
  blocks: number;
  dataBlock: number | undefined;
  /** Older than the device's last snapshot, so that a write must go to a new block. */
  shared: boolean;
}

/**
 * A pool's metadata while it runs: one change at a time, lookups in between, and commits in a safe order.
 * When a change or a commit fails, it goes back to the last commit, and takes no more changes.
 */
export class PoolStore {
  /** Undefined before it is opened, and once it has failed or is closed. */
  metadata: ThinMetadata | undefined;
  /** Changes stopped before one could run out of room. Nothing was lost. */
  isFull = false;
  private readonly turn = new Mutex();
  private isChanging = false;
  private readonly changeEnded = new Signal();
  private timer: Timer | undefined;
  /** Ranges of freed blocks, to be discarded below once no crash can bring them back. */
  private readonly discards: { start: number; end: number }[] = [];

  constructor(
    private readonly device: BlockDevice,
    private readonly data: DataDevice,
    private readonly environment: Environment,
    private readonly events: {
      committed(): void;
      /** `lost` is given if changes were. */
      stopped(lost?: ThinMetadata): void;
    },
  ) {}

  get needsCheck(): boolean {
    return Boolean((this.metadata?.superblock.flags ?? 0) & NEEDS_CHECK);
  }

  /** Without the blocks that are kept back to end a transaction with. */
  get freeBlocks(): number {
    const { size, available } = this.current.transactions.counts;
    return Math.max(0, available - Math.min(4096, Math.max(24, Math.floor(size / 10))));
  }

  get current(): ThinMetadata {
    if (this.metadata) return this.metadata;
    throw new StackError('EIO', 'the pool has failed; remove it, and run "dmstack thin check" on its metadata');
  }

  /** On a blank device it begins a new pool, which the first commit writes. */
  async open(): Promise<void> {
    const blocks = this.newCache();
    this.metadata = (await findSuperblock(blocks))
      ? await ThinMetadata.open(blocks)
      : ThinMetadata.create(blocks, this.data.blockBytes / SECTOR);
  }

  /** Undefined until `fetch` has been awaited. The answer holds for requests sent to the data device at once. */
  locate(id: number, block: number, most: number): Run | undefined {
    const { current } = this;
    const device = this.isChanging ? undefined : current.known(id);
    const found = device && current.mappings.seekCached(device.root, block);
    if (!device || typeof found !== 'object') return undefined;
    const { leaf, index, end } = found;
    if (index < 0 || leaf.key(index) !== block) {
      const next = index + 1 < leaf.count ? leaf.key(index + 1) : end;
      return { blocks: Math.min(most, next - block), dataBlock: undefined, shared: false };
    }
    const { bytes } = leaf.block;
    const isShared = (i: number): boolean => timeAt(bytes, leaf.valueAt(i)) < device.snapshotTime;
    const run = { blocks: 1, dataBlock: dataBlockAt(bytes, leaf.valueAt(index)), shared: isShared(index) };
    for (let i = index + 1; run.blocks < most && i < leaf.count && leaf.key(i) === block + run.blocks; i++) {
      if (dataBlockAt(bytes, leaf.valueAt(i)) !== run.dataBlock + run.blocks || isShared(i) !== run.shared) break;
      run.blocks++;
    }
    if (run.dataBlock + run.blocks > current.dataMap.size) throw leaf.block.damage('it maps past the end of the pool');
    return run;
  }

  async fetch(id: number, block: number): Promise<void> {
    if (this.isChanging) return this.changeEnded.wait();
    const { current } = this;
    const surely = (): Promise<void> =>
      this.inTurn(async (metadata) => void (await metadata.mappings.seek((await metadata.device(id)).root, block)));
    const device = current.known(id);
    if (!device) return surely();
    const missing = current.mappings.seekCached(device.root, block);
    // Out of turn, so that misses overlap. The block may be reused meanwhile, so an error proves nothing yet.
    if (typeof missing === 'number') await current.mappings.node(missing).catch(surely);
  }

  /** For work that only reads. */
  inTurn<T>(work: (metadata: ThinMetadata) => Promise<T>): Promise<T> {
    return this.turn.run(() => work(this.current));
  }

  change<T>(work: (metadata: ThinMetadata) => Promise<T> | T): Promise<T> {
    return this.turn.run(async () => {
      if (this.freeBlocks === 0 || this.discards.length >= MAX_WAITING_DISCARDS) await this.commitNow();
      if (this.isFull || this.needsCheck) throw new StackError('EIO', 'the pool is read-only');
      return this.apply(work);
    });
  }

  /** A change between two commits, while no request is on the data device. It may use the blocks kept back. */
  changeDurably(work: (metadata: ThinMetadata) => Promise<void> | void): Promise<void> {
    return this.turn.run(async () => {
      await this.commitNow();
      await this.apply((metadata) => this.data.drain().then(() => work(metadata)));
      await this.commitNow();
    });
  }

  /** Resolves with whether there was anything to commit. If so, the data device was flushed too. */
  commit(): Promise<boolean> {
    return this.turn.run(() => this.commitNow());
  }

  /** For a change that has just freed the block. */
  discardAfterCommit(block: number): void {
    const last = this.discards.at(-1);
    if (last?.end === block) last.end++;
    else this.discards.push({ start: block, end: block + 1 });
  }

  async close(): Promise<void> {
    if (this.metadata) await this.commit().finally(() => (this.metadata = undefined));
  }

  private newCache(): BlockManager {
    return new BlockManager(this.device, CACHE_BLOCKS, () => this.environment.clock.yield());
  }

  private async apply<T>(work: (metadata: ThinMetadata) => Promise<T> | T): Promise<T> {
    const { current } = this;
    this.isChanging = true;
    try {
      return await work(current);
    } catch (error) {
      throw error instanceof Refusal ? error : await this.abort(error);
    } finally {
      this.isChanging = false;
      this.changeEnded.notify();
      if (this.metadata?.changed)
        this.timer ??= this.environment.clock.after(COMMIT_AFTER_MS, () => void this.commit().catch(ignore));
    }
  }

  private async commitNow(): Promise<boolean> {
    this.timer?.cancel();
    this.timer = undefined;
    const { current, data } = this;
    if (!current.changed) return false;
    try {
      if (current.dataMap.hasFreed) await data.drain();
      await data.flush();
      await current.commit();
    } catch (error) {
      throw await this.abort(error);
    }
    // Still in turn, so that none of these blocks has a new owner yet.
    for (const { start, end } of this.discards.splice(0))
      await data.discard(start * data.blockBytes, (end - start) * data.blockBytes).catch(ignore);
    const wasFull = this.isFull;
    this.isFull = this.freeBlocks === 0;
    if (this.isFull && !wasFull) {
      this.environment.log.warn('the metadata device is full, so the pool is read-only; grow it and reload the pool');
      this.events.stopped();
    }
    this.events.committed();
    return true;
  }

  private async abort(cause: unknown): Promise<StackError> {
    const lost = this.current;
    this.discards.length = 0;
    try {
      const blocks = this.newCache();
      const metadata = await ThinMetadata.open(blocks);
      metadata.superblock.flags |= NEEDS_CHECK;
      await blocks.commit(encodeSuperblock(metadata.superblock));
      this.metadata = metadata;
    } catch {
      this.metadata = undefined;
    }
    const outcome = this.metadata ? 'is read-only, at its last commit' : 'has failed';
    const message = `the pool ${outcome}: ${messageOf(cause)}; remove it, and run "dmstack thin check --clear-needs-check-flag" on its metadata`;
    this.environment.log.warn(message);
    this.events.stopped(lost);
    return new StackError('EIO', message);
  }
}
