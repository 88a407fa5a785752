import { deferred, Mutex } from '../../runtime/async.js';
import type { Clock } from '../../runtime/environment.js';
import { invariant } from '../../runtime/invariant.js';
import type { Health } from '../log/health.js';
import type { Log } from '../log/log.js';
import type { Maps } from '../maps/maps.js';
import type { Tree } from '../maps/tree.js';
import { type Blob, writeUsage } from '../maps/usage.js';
import { BLOCK } from '../records/layout.js';
import { LASTING_FEATURES, type Superblock } from '../records/superblock.js';

const PAGES_PER_TURN = 256;

/**
 * Makes the maps durable, so that the journal before that point and all dead segments can go.
 *
 * - The maps do not change while `frozen` is set; reads go on.
 * - Everything that a superblock names is durable before any copy of it is written.
 * - A segment is freed only after all copies are durable.
 * - A checkpoint that the device failed is finished before another begins, so that failures use up no space.
 */
export class Checkpointer {
  frozen: Promise<void> | undefined;
  count = 0;
  private readonly collected: number[] = [];
  private unfinished: { superblock: Superblock; emptied: number[] } | undefined;
  private readonly turn = new Mutex();

  constructor(
    /** As last written. */
    public superblock: Superblock,
    public usageBlobs: Blob[],
    private readonly log: Log,
    private readonly maps: Maps,
    private readonly health: Health,
    private readonly clock: Clock,
    private readonly beforeReuse: () => void,
  ) {}

  get isUnfinished(): boolean {
    return this.unfinished !== undefined;
  }

  /** `changes` are other fields of the superblock that should change with it. */
  run(changes: Partial<Superblock> = {}): Promise<void> {
    return this.turn.run(async () => {
      if (this.health.stall) await this.log.flush();
      this.health.requireWritable();
      await this.finish();
      const thaw = deferred();
      this.frozen = thaw.promise;
      try {
        await this.savePages();
        const superblock = { ...this.snapshot(), ...changes };
        superblock.features |= this.superblock.features & LASTING_FEATURES;
        for (const segment of this.collected.splice(0)) this.log.segments.markStuck(segment);
        this.unfinished = { superblock, emptied: this.log.segments.emptied(this.log.openSegments()) };
      } finally {
        this.frozen = undefined;
        thaw.resolve();
      }
      await this.finish();
    });
  }

  /** Changes the checkpoint that the device has failed. Some copies may have been written, so it counts as a later one. */
  amend(changes: Partial<Superblock>): void {
    if (!this.unfinished) return;
    const { superblock } = this.unfinished;
    this.unfinished.superblock = { ...superblock, ...changes, generation: superblock.generation + 1 };
  }

  /** Writes the last superblock again, with `changes` that recovery does not depend on. */
  annotate(changes: Partial<Superblock>): Promise<void> {
    return this.turn.run(async () => {
      // Some copies may hold a later one.
      if (this.unfinished) return;
      const superblock = { ...this.superblock, ...changes };
      await this.log.writeSuperblock(superblock);
      this.superblock = superblock;
    });
  }

  /** Runs `task` with no checkpoint under way. */
  exclusively(task: () => Promise<void>): Promise<void> {
    return this.turn.run(task);
  }

  /** If the segment still holds something at the next checkpoint, damage hides it from the collector. */
  expectEmpty(segment: number): void {
    this.collected.push(segment);
  }

  private async finish(): Promise<void> {
    if (!this.unfinished) return;
    const { superblock, emptied } = this.unfinished;
    await this.log.flush();
    await this.log.writeSuperblock(superblock);
    if (superblock.physicalBlocks > this.superblock.physicalBlocks)
      this.log.segments.grow(superblock.physicalBlocks * BLOCK);
    this.superblock = superblock;
    this.unfinished = undefined;
    this.count++;
    if (emptied.length === 0) return;
    await this.log.segments.readersGone(emptied);
    this.beforeReuse();
    await this.log.release(emptied);
  }

  private async savePages(): Promise<void> {
    const { cache } = this.maps;
    let saved = 0;
    for (const level of cache.dirty) {
      for (const page of level?.splice(0) ?? []) {
        (page.owner as Tree).save(page);
        if (++saved % PAGES_PER_TURN !== 0) continue;
        await (this.log.congested ? this.log.progress.wait() : this.clock.yield());
      }
    }
    cache.debt = 0;
  }

  private snapshot(): Superblock {
    const { log } = this;
    const { journal, moved, pages } = log;
    invariant(!this.unfinished, 'a checkpoint began before the last had ended', log);
    journal.planAhead();
    for (const { place, length } of this.usageBlobs) log.segments.account(place, -length);
    this.usageBlobs = writeUsage(log);
    for (const stream of [journal, moved, pages]) stream.seal();
    const [usage] = this.usageBlobs;
    return {
      ...this.superblock,
      ...this.maps.summary(),
      generation: this.superblock.generation + 1,
      epoch: log.epoch,
      usagePlace: usage?.place ?? 0,
      usageLength: usage?.length ?? 0,
      usageChecksum: usage?.checksum ?? 0,
      journalEnd: journal.end,
      journalSequence: journal.sequence,
      journalChain: journal.chain,
      nextSegment: journal.ahead[0]!,
      segmentAfterNext: journal.ahead[1]!,
      movedEnd: moved.end,
      pagesEnd: pages.end,
    };
  }
}
