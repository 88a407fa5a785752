import { type BlockDevice, SECTOR } from '../../block/block-device.js';
import { readCopies } from '../../block/copies.js';
import { RetryingDevice } from '../../block/retrying-device.js';
import type { Clock } from '../../runtime/environment.js';
import { messageOf, StackError, unlessDamaged } from '../../runtime/errors.js';
import { type Party, Turns } from '../../runtime/turns.js';
import type { Pacing } from '../../runtime/walk.js';
import { spansOf } from '../log/spans.js';
import type { Page } from '../maps/page-cache.js';
import type { Tree } from '../maps/tree.js';
import { findSuperblock } from '../records/superblock.js';
import type { VolumeState } from '../recovery/state.js';
import { findLossesByDisk } from './disk-losses.js';
import { Findings, type Report } from './findings.js';
import {
  chunksIn,
  type ChunkVerdict,
  forEachMapping,
  noteChunks,
  notePage,
  verifyChunks,
  verifyCopies,
  verifyPage,
} from './verify.js';

/** Past this, neighbouring damaged chunks are remembered as one range. */
const MAX_DAMAGED_RANGES = 1 << 20;
/** Each holds the data of a few leaves of the chunk table. */
const STEPS_AT_ONCE = 16;

interface PageVerdict {
  readonly damagedPlaces: number[];
  /** Set for a leaf of the chunk table. */
  readonly chunks?: ChunkVerdict;
}

export interface ScrubStatus extends Report {
  running: boolean;
  totalBlocks: number;
  /** Why it stopped early. */
  error: string | null;
}

/** Verifies every checksum of a volume in use, in the background. It only mends the bad copies of a mirror below. */
export class Scrub {
  readonly done: Promise<void>;
  private readonly findings: Findings;
  private readonly totalBlocks: number;
  private readonly device: RetryingDevice;
  private readonly pacing: Pacing = { atOnce: STEPS_AT_ONCE, beforeStep: () => this.giveWay() };
  private readonly party: Party;
  private running = true;
  private cancelled = false;
  private isOnMirror = false;
  private error: string | null = null;
  /** Chunk numbers, in order. */
  private readonly damaged: [first: number, end: number][] = [];

  constructor(
    private readonly state: VolumeState,
    device: BlockDevice,
    private readonly clock: Clock,
  ) {
    this.party = Turns.of(clock).upkeep();
    this.device = new RetryingDevice(device, clock);
    this.findings = new Findings(state.checkpointer.superblock.logicalBlocks);
    this.totalBlocks = state.maps.liveChunks;
    this.done = this.run()
      .catch((error: unknown) => void (this.error = messageOf(error)))
      .finally(() => (this.running = false));
  }

  status(): ScrubStatus {
    return { running: this.running, totalBlocks: this.totalBlocks, error: this.error, ...this.findings.report() };
  }

  cancel(): Promise<void> {
    this.cancelled = true;
    return this.done;
  }

  private async run(): Promise<void> {
    const { state, device, findings } = this;
    const { blocks, chunks, nextChunk, trees } = state.maps;
    this.isOnMirror = (await readCopies(device.lower, 0, SECTOR)).length > 1;
    await state.checkpointer.exclusively(() => this.verifyRoots());
    for (const tree of [...trees.filter((other) => other !== chunks), chunks]) {
      const isNew = (page: Page): boolean => tree === chunks && page.index * tree.span(page.level) >= nextChunk;
      const inspect = async (page: Page): Promise<PageVerdict | undefined> =>
        isNew(page) ? undefined : this.party.count(this.inspect(tree, page));
      await tree.survey({ pacing: this.pacing, inspect }, (page, verdict) => verdict && this.note(tree, page, verdict));
    }
    if (this.damaged.length > 0) {
      await forEachMapping(
        blocks,
        (block, chunk) => void (this.isDamaged(chunk) && findings.lose(block, 1)),
        () => this.giveWay(),
      );
    }
    if (this.damaged.length === 0 && state.maps.cache.counters.failedReads === 0) return;
    await findLossesByDisk(
      state.maps,
      findings,
      (chunk) => this.isDamaged(chunk),
      () => this.giveWay(),
    );
  }

  private async inspect(tree: Tree, page: Page): Promise<PageVerdict> {
    const { state, device } = this;
    await this.mendPage(tree, page);
    const damagedPlaces = await verifyPage(state, device, tree, page);
    if (tree !== state.maps.chunks || page.lost || page.level > 0) return { damagedPlaces };
    await this.mendChunks(page);
    return { damagedPlaces, chunks: await verifyChunks(state, device, page) };
  }

  private note(tree: Tree, page: Page, { damagedPlaces, chunks }: PageVerdict): void {
    notePage(this.state, tree, page, damagedPlaces, this.findings);
    const span = tree.span(page.level);
    if (tree === this.state.maps.chunks && page.lost) this.markDamaged(page.index * span, (page.index + 1) * span);
    if (!chunks) return;
    noteChunks(chunks, this.findings);
    for (const chunk of chunks.damaged) this.markDamaged(chunk, chunk + 1);
  }

  private async verifyRoots(): Promise<void> {
    const found = await findSuperblock(this.device);
    if (found) await verifyCopies(this.device, found, this.findings);
    else this.findings.problem('every copy of the superblock is damaged');
    for (const blob of this.state.checkpointer.usageBlobs) {
      if (this.isOnMirror) await this.state.log.mendCopies(blob);
      if (!(await this.state.log.readVerified(blob, this.device).catch(unlessDamaged)))
        this.findings.problem(`the table of used space, at byte ${blob.place}, is damaged`);
    }
  }

  /** A read meets only one copy, and the next may meet another. */
  private async mendPage(tree: Tree, page: Page): Promise<void> {
    if (!this.isOnMirror) return;
    const [first, replica, length, checksum] = tree.pointerTo(page);
    await Promise.all(
      [first, replica].filter(Boolean).map((place) => this.state.log.mendCopies({ place, length, checksum })),
    );
  }

  private async mendChunks(leaf: Page): Promise<void> {
    if (!this.isOnMirror) return;
    const { maps, log } = this.state;
    const stored = chunksIn(leaf).flatMap((chunk) => {
      const location = maps.locate(chunk);
      return location ? [{ chunk, location }] : [];
    });
    for (const { place, length, items } of spansOf(stored, log.segments)) {
      const [first, ...others] = await readCopies(this.device.lower, place, length);
      if (others.every(({ bytes }) => bytes && first!.bytes?.equals(bytes))) continue;
      for (const { chunk } of items.filter(({ location }, i) => location.place !== items[i - 1]?.location.place)) {
        // It may have moved meanwhile.
        const location = maps.locate(chunk);
        if (location) await log.mendCopies(location);
      }
    }
  }

  private markDamaged(first: number, end: number): void {
    const last = this.damaged.at(-1);
    if (last && (last[1] >= first || this.damaged.length >= MAX_DAMAGED_RANGES)) last[1] = Math.max(last[1], end);
    else this.damaged.push([first, end]);
  }

  private isDamaged(chunk: number): boolean {
    let low = 0;
    let high = this.damaged.length;
    while (low < high) {
      const middle = (low + high) >>> 1;
      if (this.damaged[middle]![1] > chunk) high = middle;
      else low = middle + 1;
    }
    return (this.damaged[low]?.[0] ?? Infinity) <= chunk;
  }

  private async giveWay(): Promise<void> {
    await this.clock.yield();
    await this.party.pass();
    if (this.cancelled) throw new StackError('EINTR', 'the volume was closed');
  }
}
