import { StackError } from '../../runtime/errors.js';
import { invariant } from '../../runtime/invariant.js';
import { walk } from '../../runtime/walk.js';
import type { Health } from '../log/health.js';
import type { Log } from '../log/log.js';
import { type BlockMap, BLOCKS_PER_LEAF } from '../maps/block-map.js';
import { Disk } from '../maps/disk.js';
import type { Maps, PlacedFrame } from '../maps/maps.js';
import { MAX_NODES, ROOT_LEVEL } from '../maps/nodes.js';
import { Hold } from '../maps/page-cache.js';
import type { Claimant, Space, WriteKind } from '../maps/space.js';
import { Codec } from '../packing/codecs.js';
import type { Frame } from '../packing/packing.js';
import { BLOCK, BLOCKS_PER_DISK_ENTRY, MAX_COMMIT_BLOCKS } from '../records/layout.js';
import type { DiskEntry, FrameEntry } from '../records/record.js';
import type { Checkpointer } from '../upkeep/checkpointer.js';
import type { Housekeeper } from '../upkeep/housekeeper.js';
import { type Incoming, incoming } from './incoming.js';

/** Each may hold a page of the chunk table for every block of its leaf. */
const LEAVES_OWNED_AT_ONCE = 8;
/** The new pages of a whole path of nodes take no more than those of so many new blocks. */
const BLOCKS_PER_PATH = 24;

/** What a change to the named disks may draw on. One that `frees` may use all that a discard may. */
export type Need = WriteKind | 'frees';

/** What a packed frame counts for, where the work since a checkpoint is measured in blocks. */
const GROUP_WEIGHT = 32;

/** Upkeep leaves the host's file system room for so many times what a client's write would. */
const UPKEEP_HOST_SHARE = 2;

/** What comes of one try at a change. A promise is an obstacle, which ends when it is worth trying again. */
type Outcome<T> = { result: T } | 'loading' | 'no room' | Promise<void>;

const NO_LEAVES: readonly number[] = [];

/** The free segments that are kept back are used only once collection has done what it can. */
function claimantOf(need: Need, mayReclaim: boolean): Claimant {
  if (need === 'frees') return mayReclaim ? 'collection' : 'discard';
  return mayReclaim || need === 'new' ? 'write' : 'overwrite';
}

/**
 * The one place where writes change a volume. Journal and maps change together, in one synchronous step.
 * That step is also what pins a duplicate: it takes the reference only if the chunk is still alive.
 */
export class Committer {
  readonly counters = { noSpaceErrorCount: 0, compressedFragmentsWritten: 0, rawBlocksWritten: 0 };
  /** The space in use when a write was last refused. */
  private refusedAt = { occupied: Infinity, capacity: 0 };

  constructor(
    private readonly log: Log,
    private readonly maps: Maps,
    private readonly space: Space,
    private readonly checkpointer: Checkpointer,
    private readonly housekeeper: Housekeeper,
    private readonly health: Health,
  ) {}

  /** Whether a write was refused, and no space has come free since. */
  get hasJustRefused(): boolean {
    const { occupied, capacity } = this.refusedAt;
    return this.space.capacity === capacity && this.space.occupied > occupied - MAX_COMMIT_BLOCKS * BLOCK;
  }

  async unmap(map: BlockMap, blocks: number[]): Promise<void> {
    const zeros = blocks.map((block) => incoming(block, undefined));
    await this.commit(map, zeros, [], []);
  }

  /**
   * Stores `frames`, which hold the `fresh` blocks in order, and maps all `blocks`.
   * If chunks that blocks were to share have died, it changes nothing and returns those blocks.
   */
  async commit(
    map: BlockMap,
    blocks: readonly Incoming[],
    fresh: readonly Incoming[],
    frames: readonly Frame[],
    isMetadata = false,
  ): Promise<Incoming[]> {
    const { maps, space } = this;
    const numbers: number[] = [];
    const shared: number[] = [];
    for (const { block, chunk } of blocks) {
      numbers.push(block);
      if (chunk !== 0) shared.push(chunk);
    }
    const bytes = frames.reduce((sum, frame) => sum + frame.bytes.length, 0);
    const onlyFrees = blocks.every(({ data }) => !data);
    const pause = bytes > 0 ? this.housekeeper.pace(bytes) : undefined;
    if (pause) await pause;
    const share = isMetadata ? 0.5 : 1;
    return await this.persist<Incoming[]>((hold, mayReclaim) => {
      const unowned = this.reach(map, blocks, numbers, shared, fresh.length, hold);
      if (!unowned) return 'loading';
      this.requireWritable(map);
      const orphans = this.withDeadChunks(blocks);
      if (orphans.length > 0) return { result: orphans };
      if (fresh.length === 0 && blocks.every((block) => !this.changes(map, block))) return { result: [] };
      // A discard may need a copy of a leaf too, and must still get one when writes no longer do.
      if (unowned.length > 0) return this.own(map, unowned, onlyFrees || isMetadata ? 'metadata' : 'over shared');
      const isTight = !onlyFrees && (!mayReclaim || space.occupied + bytes > space.capacity);
      if (isTight && maps.nodes.firstDead !== 0) return this.reap();
      const kind = isTight ? this.requireRoom(map, blocks, bytes, isMetadata) : 'new';
      const obstacle = this.obstacle() ?? this.hostObstacle(onlyFrees, bytes, share);
      if (obstacle) return obstacle;
      const claimant = claimantOf(onlyFrees ? 'frees' : kind, mayReclaim);
      if (!space.allows(claimant, bytes, hold.pages, onlyFrees ? 0 : blocks.length)) return 'no room';
      this.apply(map, blocks, fresh, frames);
      return { result: [] };
    });
  }

  /** Journals and applies what `prepare` gives, unless that is nothing. It is asked last in the step that commits. */
  change(prepare: (hold: Hold) => DiskEntry | undefined, need: Need): Promise<void> {
    const { maps, space } = this;
    return this.persist<void>((hold, mayReclaim) => {
      const entry = prepare(hold);
      if (entry ? !maps.catalog.reach(entry, hold) : hold.isLoading) return 'loading';
      if (!entry) return { result: undefined };
      this.health.requireWritable();
      if (need !== 'frees' && space.occupied > space.limitFor(need)) {
        if (maps.nodes.firstDead === 0) throw this.full();
        return this.reap();
      }
      const obstacle = this.obstacle() ?? this.hostObstacle(need === 'frees', 0, need === 'metadata' ? 0.5 : 1);
      if (obstacle) return obstacle;
      const newBlocks = entry.kind === 'own' ? BLOCKS_PER_PATH : entry.kind === 'catalog' ? entry.rows.length : 0;
      if (!space.allows(claimantOf(need, mayReclaim), 0, hold.pages, newBlocks)) return 'no room';
      this.requireChangeable();
      this.log.journal.append(entry);
      maps.catalog.apply(entry, hold);
      this.housekeeper.committed(BLOCKS_PER_DISK_ENTRY);
      return { result: undefined };
    });
  }

  /** Frees one dead node, if there is one. */
  reap(): Promise<void> {
    return this.change(() => (this.maps.nodes.firstDead === 0 ? undefined : { kind: 'reap', length: 0 }), 'frees');
  }

  /**
   * Stores blocks again, with the content that they have, while `prepare` agrees; it is asked in the step that commits.
   * Resolves with whether it did. It takes no space that a client's write could need.
   */
  async replace(
    map: BlockMap,
    blocks: readonly Incoming[],
    frames: readonly Frame[],
    prepare: () => boolean,
  ): Promise<boolean> {
    const { space, health } = this;
    const numbers = blocks.map(({ block }) => block);
    const bytes = frames.reduce((sum, frame) => sum + frame.bytes.length, 0);
    if (!space.host.allows(bytes, UPKEEP_HOST_SHARE) && !(await space.host.allowsNow(bytes, UPKEEP_HOST_SHARE)))
      return false;
    return await this.persist<boolean>((hold) => {
      const unowned = this.reach(map, blocks, numbers, [], blocks.length, hold);
      if (!unowned) return 'loading';
      if (unowned.length > 0 || (map instanceof Disk && !map.isWritable)) return { result: false };
      if (health.stall || health.brokenBecause !== undefined || !prepare()) return { result: false };
      const obstacle = this.obstacle() ?? this.housekeeper.makingRoom;
      if (obstacle) return obstacle;
      const fits = space.allows('write', 2 * bytes, hold.pages, blocks.length);
      if (fits) this.apply(map, blocks, blocks, frames);
      return { result: fits };
    });
  }

  /**
   * For upkeep that changes the rows of `chunks` without the journal, and appends so many `bytes` or only frees.
   * It takes no space that a client's write could need.
   */
  async rewrite<T>(chunks: readonly number[], bytes: number | 'frees', change: () => T): Promise<T> {
    const { maps, space, health, housekeeper } = this;
    const frees = bytes === 'frees';
    const noRoom = (where: string): StackError =>
      new StackError('ENOSPC', `there is no room to pack in; discard data, or free space ${where}`);
    if (
      !frees &&
      !space.host.allows(bytes, UPKEEP_HOST_SHARE) &&
      !(await space.host.allowsNow(bytes, UPKEEP_HOST_SHARE))
    )
      throw noRoom("in its image's file system");
    const attempt = (hold: Hold, mayReclaim: boolean): Outcome<T> => {
      maps.reachChunks(chunks, hold);
      if (hold.isLoading) return 'loading';
      health.requireWritable();
      if (health.stall) throw health.stall;
      const obstacle = this.obstacle() ?? (frees ? undefined : housekeeper.makingRoom);
      if (obstacle) return obstacle;
      const claimant = claimantOf(frees ? 'frees' : 'new', mayReclaim);
      if (!space.allows(claimant, frees ? 0 : 2 * bytes, hold.pages, 0)) return 'no room';
      this.requireChangeable();
      const result = change();
      housekeeper.committed(frees ? chunks.length : GROUP_WEIGHT);
      return { result };
    };
    return await this.persist(attempt, () => noRoom('by growing its device'));
  }

  /**
   * Repeats `attempt` until it has a result. Its pages stay while more are loaded, and are let go for any other wait.
   * Without room, it is refused once collection has done what it can.
   */
  private async persist<T>(
    attempt: (hold: Hold, mayReclaim: boolean) => Outcome<T>,
    refusal?: () => StackError,
  ): Promise<T> {
    for (let mayReclaim = true; ;) {
      const hold = new Hold(this.maps.cache);
      let outcome;
      try {
        while ((outcome = attempt(hold, mayReclaim)) === 'loading') await hold.loaded();
      } finally {
        hold.release();
      }
      if (outcome instanceof Promise) await outcome;
      else if (outcome !== 'no room') return outcome.result;
      else if (mayReclaim) mayReclaim = await this.housekeeper.reclaim();
      else throw refusal?.() ?? this.full();
    }
  }

  /** Returns the leaves that the disk must own before the commit, or nothing while pages are being loaded. */
  private reach(
    map: BlockMap,
    blocks: readonly Incoming[],
    numbers: readonly number[],
    shared: readonly number[],
    newChunks: number,
    hold: Hold,
  ): readonly number[] | undefined {
    if (!this.maps.reachCommit(numbers, shared, newChunks, hold, map)) return undefined;
    if (map === this.maps.own) return NO_LEAVES;
    const isFresh = (block: Incoming): boolean => block.data !== undefined && (block.leader ?? block).chunk === 0;
    const changing = blocks.filter((block) => isFresh(block) || this.changes(map, block));
    const unowned = map.sharedLeaves(
      changing.map(({ block }) => block),
      hold,
    );
    return hold.isLoading ? undefined : unowned;
  }

  private own(map: BlockMap, leaves: readonly number[], need: Need): Promise<void> {
    const prepare = (leaf: number, hold: Hold): DiskEntry | undefined => {
      this.requireWritable(map);
      if (this.maps.nodes.lastNode + ROOT_LEVEL >= MAX_NODES)
        throw new StackError('ENOSPC', 'the volume has used all its 2^42 nodes; send its disks to a new one');
      const block = leaf * BLOCKS_PER_LEAF;
      const isShared = map.reach(block, hold) && map.sharedLeaves([block], hold).length > 0;
      return isShared && !hold.isLoading ? { kind: 'own', length: 0, disk: map.id, leaf } : undefined;
    };
    return walk(leaves, LEAVES_OWNED_AT_ONCE, (leaf) => this.change((hold) => prepare(leaf, hold), need));
  }

  private requireWritable(map: BlockMap): void {
    this.health.requireWritable();
    if (map instanceof Disk && !map.isWritable) throw new StackError('EROFS', `${map.name} takes no writes`);
  }

  private requireChangeable(): void {
    invariant(!this.checkpointer.frozen, 'the maps were to change during a checkpoint', this.log);
    invariant(this.health.brokenBecause === undefined, 'a read-only volume was to change', this.log);
  }

  private hostObstacle(onlyFrees: boolean, bytes: number, share: number): Promise<void> | undefined {
    const { host } = this.space;
    if (onlyFrees) return host.relieve(() => this.housekeeper.reclaim());
    return host.allows(bytes, share) ? undefined : this.requireHostRoom(bytes, share);
  }

  private async requireHostRoom(bytes: number, share: number): Promise<void> {
    const { host } = this.space;
    for (let mayReclaim = true; !(await host.allowsNow(bytes, share)); mayReclaim = await this.housekeeper.reclaim()) {
      this.health.requireWritable();
      if (mayReclaim) continue;
      host.isShort = true;
      this.counters.noSpaceErrorCount++;
      throw new StackError(
        'ENOSPC',
        "the file system of the volume's image is full; discard data, or free space there",
      );
    }
  }

  /** A write that frees as much as it takes is never refused here. */
  private requireRoom(map: BlockMap, blocks: readonly Incoming[], bytes: number, isMetadata: boolean): WriteKind {
    const { maps, space } = this;
    const replaced = blocks.filter((block) => block.data).map(({ block }) => maps.chunkOf(block, map));
    const freed = replaced.map((chunk) => (chunk === 0 ? 0 : maps.bytesFreedWith(chunk)));
    const dataKind = replaced.includes(0) ? 'new' : freed.includes(0) ? 'over shared' : 'over unshared';
    const kind = isMetadata ? 'metadata' : dataKind;
    const growth = freed.reduce((left, gain) => left - gain, bytes);
    if ((growth > 0 || dataKind === 'new') && space.occupied + growth > space.limitFor(kind)) throw this.full();
    return kind;
  }

  private obstacle(): Promise<void> | undefined {
    if (this.log.congested) return this.log.progress.wait();
    if (this.checkpointer.frozen || !this.housekeeper.tailIsTooLong) return this.checkpointer.frozen;
    this.housekeeper.wake();
    return this.housekeeper.progress.wait();
  }

  /** A retired base counts as dead: after a crash, nothing may have kept it alive. */
  private withDeadChunks(blocks: readonly Incoming[]): Incoming[] {
    const orphans = blocks.filter(({ chunk }) => chunk !== 0 && this.maps.referencesTo(chunk) === 0);
    for (const block of orphans) block.chunk = 0;
    return orphans;
  }

  private changes(map: BlockMap, block: Incoming): boolean {
    return this.maps.chunkOf(block.block, map) !== (block.leader ?? block).chunk;
  }

  private apply(
    map: BlockMap,
    blocks: readonly Incoming[],
    fresh: readonly Incoming[],
    frames: readonly Frame[],
  ): void {
    this.requireChangeable();
    const placed = this.journalFrames(fresh, frames);
    const numbers: number[] = [];
    const chunks: number[] = [];
    for (const block of blocks) {
      if (!this.changes(map, block)) continue;
      numbers.push(block.block);
      chunks.push((block.leader ?? block).chunk);
    }
    this.log.journal.append({ kind: 'map', length: 0, disk: map.id, blocks: numbers, chunks });
    this.maps.apply(placed, numbers, chunks, map);
    this.housekeeper.committed(numbers.length);
  }

  /** Gives each fresh block its chunk. */
  private journalFrames(fresh: readonly Incoming[], frames: readonly Frame[]): PlacedFrame[] {
    const placed: PlacedFrame[] = [];
    let stored = 0;
    for (const { codec, bytes, checksum, blockCount } of frames) {
      // An array that is pushed to gets room for 17, and most frames have one block.
      const chunks = new Array<number>(blockCount);
      const fingerprints = new Array<number>(blockCount);
      for (let slot = 0; slot < blockCount; slot++, stored++) {
        const block = fresh[stored]!;
        chunks[slot] = block.chunk = this.maps.nextChunk + stored;
        fingerprints[slot] = block.fingerprint;
      }
      if (codec === Codec.RAW) this.counters.rawBlocksWritten += blockCount;
      else this.counters.compressedFragmentsWritten += blockCount;
      const entry: FrameEntry = { kind: 'frame', length: bytes.length, codec, checksum, chunks };
      placed.push({ entry, place: this.log.journal.append(entry, bytes, fingerprints), fingerprints });
    }
    invariant(stored === fresh.length, 'a new block is in no frame', this.log);
    return placed;
  }

  private full(): StackError {
    this.counters.noSpaceErrorCount++;
    this.refusedAt = { occupied: this.space.occupied, capacity: this.space.capacity };
    return new StackError('ENOSPC', 'the volume is full; discard data, or grow its device');
  }
}
