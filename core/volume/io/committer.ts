import { StackError } from '../../runtime/errors.js';
import { invariant } from '../../runtime/invariant.js';
import type { Health } from '../log/health.js';
import type { Log } from '../log/log.js';
import type { Maps, PlacedFrame } from '../maps/maps.js';
import { Hold } from '../maps/page-cache.js';
import type { Space, WriteKind } from '../maps/space.js';
import { Codec } from '../packing/codecs.js';
import type { Frame } from '../packing/packing.js';
import { BLOCK, MAX_COMMIT_BLOCKS } from '../records/layout.js';
import type { FrameEntry } from '../records/record.js';
import type { Checkpointer } from '../upkeep/checkpointer.js';
import type { Housekeeper } from '../upkeep/housekeeper.js';
import type { Incoming } from './deduplicator.js';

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

  async unmap(blocks: number[]): Promise<void> {
    const batchEnded = Promise.resolve();
    const zeros = blocks.map((block) => ({
      block,
      data: undefined,
      batchEnded,
      fingerprint: 0,
      chunk: 0,
      leader: undefined,
    }));
    await this.commit(zeros, [], []);
  }

  /**
   * Stores `frames`, which hold the `fresh` blocks in order, and maps all `blocks`.
   * If chunks that blocks were to share have died, it changes nothing and returns those blocks.
   */
  async commit(
    blocks: readonly Incoming[],
    fresh: readonly Incoming[],
    frames: readonly Frame[],
    isMetadata = false,
  ): Promise<Incoming[]> {
    const { maps, space } = this;
    const numbers = blocks.map(({ block }) => block);
    const shared = blocks.map(({ chunk }) => chunk);
    const bytes = frames.reduce((sum, frame) => sum + frame.bytes.length, 0);
    const onlyFrees = blocks.every(({ data }) => !data);
    const pause = bytes > 0 ? this.housekeeper.pace(bytes) : undefined;
    if (pause) await pause;
    const share = isMetadata ? 0.5 : 1;
    for (let mayReclaim = true; ;) {
      const hold = new Hold(maps.cache);
      let obstacle;
      try {
        while (!maps.reachCommit(numbers, shared, fresh.length, hold)) await hold.loaded();
        this.health.requireWritable();
        const orphans = this.withDeadChunks(blocks);
        if (orphans.length > 0) return orphans;
        if (fresh.length === 0 && blocks.every((block) => !this.changes(block))) return [];
        const isTight = !onlyFrees && (!mayReclaim || space.occupied + bytes > space.capacity);
        const kind = isTight ? this.requireRoom(blocks, bytes, isMetadata) : 'new';
        obstacle = this.obstacle();
        if (onlyFrees) obstacle ??= space.host.relieve(() => this.housekeeper.reclaim());
        else if (!space.host.allows(bytes, share)) obstacle ??= this.requireHostRoom(bytes, share);
        // The free segments that are kept back are used only once collection has done what it can.
        const writer = mayReclaim || kind === 'new' ? 'write' : 'overwrite';
        const claimant = !onlyFrees ? writer : mayReclaim ? 'collection' : 'discard';
        if (!obstacle && space.allows(claimant, bytes, hold.pages, onlyFrees ? 0 : blocks.length)) {
          this.apply(blocks, fresh, frames);
          return [];
        }
      } finally {
        hold.release();
      }
      if (obstacle) await obstacle;
      else if (mayReclaim) mayReclaim = await this.housekeeper.reclaim();
      else throw this.full();
    }
  }

  /**
   * Stores blocks again, with the content that they have, while `prepare` agrees; it is asked in the step that commits.
   * Resolves with whether it did. It takes no space that a client's write could need.
   */
  async replace(blocks: readonly Incoming[], frames: readonly Frame[], prepare: () => boolean): Promise<boolean> {
    const { maps, space, health } = this;
    const numbers = blocks.map(({ block }) => block);
    const bytes = frames.reduce((sum, frame) => sum + frame.bytes.length, 0);
    const hostShare = 2;
    if (!space.host.allows(bytes, hostShare) && !(await space.host.allowsNow(bytes, hostShare))) return false;
    for (;;) {
      const hold = new Hold(maps.cache);
      let obstacle;
      try {
        while (!maps.reachCommit(numbers, [], blocks.length, hold)) await hold.loaded();
        if (health.stall || health.brokenBecause !== undefined || !prepare()) return false;
        obstacle = this.obstacle() ?? this.housekeeper.makingRoom;
        if (!obstacle) {
          if (!space.allows('write', 2 * bytes, hold.pages, blocks.length)) return false;
          this.apply(blocks, blocks, frames);
          return true;
        }
      } finally {
        hold.release();
      }
      await obstacle;
    }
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
  private requireRoom(blocks: readonly Incoming[], bytes: number, isMetadata: boolean): WriteKind {
    const { maps, space } = this;
    const replaced = blocks.filter((block) => block.data).map(({ block }) => maps.chunkOf(block));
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

  private withDeadChunks(blocks: readonly Incoming[]): Incoming[] {
    const orphans = blocks.filter(({ chunk }) => chunk !== 0 && !this.maps.isAlive(chunk));
    for (const block of orphans) block.chunk = 0;
    return orphans;
  }

  private changes(block: Incoming): boolean {
    return this.maps.chunkOf(block.block) !== (block.leader ?? block).chunk;
  }

  private apply(blocks: readonly Incoming[], fresh: readonly Incoming[], frames: readonly Frame[]): void {
    const { journal } = this.log;
    invariant(!this.checkpointer.frozen, 'the maps were to change during a checkpoint', this.log);
    invariant(this.health.brokenBecause === undefined, 'a read-only volume was to change', this.log);
    const firstChunk = this.maps.nextChunk;
    let stored = 0;
    const placed = frames.map(({ codec, bytes, checksum, blockCount }): PlacedFrame => {
      const entry: FrameEntry = { kind: 'frame', length: bytes.length, codec, checksum, chunks: [] };
      const fingerprints: number[] = [];
      for (const end = stored + blockCount; stored < end; stored++) {
        entry.chunks.push((fresh[stored]!.chunk = firstChunk + stored));
        fingerprints.push(fresh[stored]!.fingerprint);
      }
      this.counters[codec === Codec.RAW ? 'rawBlocksWritten' : 'compressedFragmentsWritten'] += blockCount;
      return { entry, place: journal.append(entry, bytes, fingerprints), fingerprints };
    });
    invariant(stored === fresh.length, 'a new block is in no frame', this.log);
    const changed = blocks.filter((block) => this.changes(block));
    const numbers = changed.map(({ block }) => block);
    const chunks = changed.map((block) => (block.leader ?? block).chunk);
    journal.append({ kind: 'map', length: 0, blocks: numbers, chunks });
    this.maps.apply(placed, numbers, chunks);
    this.housekeeper.committed(changed.length);
  }

  private full(): StackError {
    this.counters.noSpaceErrorCount++;
    this.refusedAt = { occupied: this.space.occupied, capacity: this.space.capacity };
    return new StackError('ENOSPC', 'the volume is full; discard data, or grow its device');
  }
}
