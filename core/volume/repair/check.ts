import { type BlockDevice, MiB } from '../../block/block-device.js';
import { RetryingDevice } from '../../block/retrying-device.js';
import type { Environment } from '../../runtime/environment.js';
import { StackError } from '../../runtime/errors.js';
import { walkAhead } from '../../runtime/walk.js';
import { Lease } from '../../formats/ownership/lease.js';
import { CHUNKS_PER_LEAF, Column, firstCellOf, shareOf } from '../maps/maps.js';
import { PACKED_TOTALS, packedTotals } from '../maps/packed.js';
import { Hold, type Page } from '../maps/page-cache.js';
import { Tree } from '../maps/tree.js';
import type { Codecs } from '../packing/codecs.js';
import { foreignSignature } from '../records/formatting.js';
import { noVolume, VOLUME_LEASE } from '../records/opening.js';
import { DISKS_VERSION, findSuperblock } from '../records/superblock.js';
import { commitsOf } from '../recovery/recovery.js';
import { loadState, newEpoch, takeOver, type VolumeState } from '../recovery/state.js';
import { DiskCheck } from './disk-check.js';
import { Findings, type Losses, type Report } from './findings.js';
import { NO_DAMAGE } from './known-damage.js';
import {
  chunksIn,
  type ChunkVerdict,
  forEachMapping,
  LEAVES_AT_ONCE,
  noteChunks,
  notePage,
  verifyChunks,
  verifyCopies,
  verifyPage,
} from './verify.js';

const CACHE_BYTES = 64 * MiB;
const DEFAULT_LEAVES_PER_PASS = 131_072;
const MAX_UNSAVED_PAGES = 8192;
const PAGES_AT_ONCE = 64;
const UNREADABLE = -1;

interface VerifiedLeaf {
  index: number;
  verdict: ChunkVerdict;
  counted: Float64Array;
}

export interface CheckOptions {
  environment: Environment;
  codecs: Codecs;
  repair: boolean;
  /** A gateway's lasting EIO for a sector counts as a bad medium, as a local disk's does. */
  trustsGateway?: boolean | undefined;
  onProgress?: (blocksVerified: number, totalBlocks: number) => void;
  /** Is told before each step that gives data up. If the repair is cut short, the next finds nothing wrong there. */
  beforeLoss?: (losses: Losses) => void;
  /** Bounds memory: references are counted for this many leaves of the chunk table at a time. */
  leavesPerPass?: number;
}

/** Verifies every checksum and recomputes every count of a volume that is not in use. Only a repair writes. */
export async function checkVolume(disk: BlockDevice, options: CheckOptions): Promise<Report> {
  const device = new RetryingDevice(disk, options.environment.clock, options.trustsGateway);
  const lease = new Lease(VOLUME_LEASE, device, options.environment);
  await lease.inspect();
  const found = await findSuperblock(device);
  if (!found) throw noVolume();
  const foreign = options.repair && found.damagedCopies.includes(0) && (await foreignSignature(device));
  if (foreign)
    throw new StackError(
      'EIO',
      `the device holds ${foreign}, which a repair would destroy; zero its first MiB to go on`,
    );
  // A daemon that waits for this volume must not open it half repaired.
  if (options.repair) await lease.take();
  try {
    const state = await loadState(lease, found, { ...options, cacheBytes: CACHE_BYTES, salvage: true });
    return await new Check(state, device, options, newEpoch(options.environment)).run();
  } finally {
    await lease.release();
  }
}

class Check {
  private readonly findings: Findings;
  private readonly live: Float64Array;
  private readonly totals = { mappedBlocks: 0, liveChunks: 0, dataBytes: 0 };
  private readonly packed = packedTotals();
  /** Unset in version 1. */
  private readonly disks: DiskCheck | undefined;
  private tookOver = false;

  constructor(
    private readonly state: VolumeState,
    private readonly device: RetryingDevice,
    private readonly options: CheckOptions,
    private readonly epoch: number,
  ) {
    this.findings = new Findings(state.found.newest.logicalBlocks);
    this.live = new Float64Array(state.log.segments.count);
    if (state.found.newest.version === DISKS_VERSION)
      this.disks = new DiskCheck(state.maps, this.findings, options, () => this.saveIfDue());
  }

  async run(): Promise<Report> {
    const { maps, found } = this.state;
    await this.checkRoots();
    for (const tree of maps.trees) {
      const inspect = (page: Page): Promise<number[]> => verifyPage(this.state, this.device, tree, page);
      await tree.survey({ pacing: { atOnce: PAGES_AT_ONCE }, inspect }, (page, damagedPlaces) =>
        this.checkPage(tree, page, damagedPlaces),
      );
    }
    this.checkAccounts();
    await this.disks?.checkNodes();
    for (let from = 0; from < Infinity;) from = await this.checkReferences(from);
    await this.disks?.finish();
    const report = this.findings.report();
    if (this.options.repair && report.problemCount > 0)
      await this.save({ ...NO_DAMAGE, inUse: 0, repairs: found.newest.repairs + 1 });
    return report;
  }

  private async checkRoots(): Promise<void> {
    const { findings } = this;
    const { found, tail, usageLost, maps } = this.state;
    // A crash while formatting leaves some copies unwritten.
    if (found.newest.generation > 0) await verifyCopies(this.device, found, findings);
    if (usageLost) findings.problem('the table of used space is damaged');
    for (const place of tail.rebuilt)
      findings.problem(`the journal record at byte ${place} is damaged; its successor has a copy`);
    if (tail.hasBadSectors)
      findings.problem('a sector is bad where the journal lies or was to go on, and may hide the last writes');
    if (!tail.flushedRecordsMissing) return;
    findings.rolledBack = true;
    findings.problem(
      'flushed journal records are missing: the volume goes back to the moment before them, and blocks besides those listed may hold older data',
    );
    for (const { change } of commitsOf(tail.abandoned)) {
      if (change.kind === 'catalog')
        findings.problem('a change to the list of disks and snapshots is undone with them');
      if (change.kind !== 'map') continue;
      const disk = maps.catalog.byId.get(change.disk);
      if (disk || change.disk === 0)
        for (const block of change.blocks) findings.lose(block, 1, disk?.name, disk?.row.blocks);
    }
  }

  private checkPage(tree: Tree, page: Page, damagedPlaces: number[]): void {
    const { maps } = this.state;
    notePage(this.state, tree, page, damagedPlaces, this.findings);
    Tree.footprint(tree.pointerTo(page), (place, bytes) => this.count(place, bytes));
    if (damagedPlaces.length > 0 && this.options.repair) maps.cache.markDirty(page);
    if (page.level > 0) return;
    if (tree === maps.blocks) return page.cells.forEach((chunk) => (this.totals.mappedBlocks += Number(chunk !== 0)));
    if (tree !== maps.chunks) return;
    for (const chunk of chunksIn(page).filter((chunk) => maps.isAlive(chunk))) {
      const location = maps.locate(chunk)!;
      maps.tally(chunk, this.packed, shareOf(location));
      this.count(location.place, shareOf(location));
      this.totals.liveChunks++;
      this.totals.dataBytes += shareOf(location);
    }
  }

  private count(place: number, bytes: number): void {
    this.live[this.state.log.segments.indexOf(place)]! += bytes;
  }

  private checkAccounts(): void {
    const { log, maps, checkpointer, usageLost } = this.state;
    for (const { place, length } of checkpointer.usageBlobs) this.count(place, length);
    const explained = usageLost || maps.cache.counters.failedReads > 0;
    this.live.forEach((bytes, segment) => {
      const recorded = log.segments.liveIn(segment);
      if (bytes !== recorded && !explained)
        this.findings.problem(`segment ${segment} holds ${bytes} live bytes, not ${recorded}`);
      log.segments.setLive(segment, bytes);
    });
    const correct = <Name extends string>(name: Name, recorded: Record<Name, number>, actual: number): void => {
      if (recorded[name] !== actual && !explained) this.findings.problem(`${name} is ${actual}, not ${recorded[name]}`);
      recorded[name] = actual;
    };
    for (const name of ['mappedBlocks', 'liveChunks', 'dataBytes'] as const) correct(name, maps, this.totals[name]);
    for (const name of PACKED_TOTALS) correct(name, maps.packed, this.packed[name]);
  }

  /** Verifies the chunks of so many leaves. Their `counts` are 0 or `UNREADABLE`, and the next pass begins at `cursor`. */
  private async verifyLeaves(from: number): Promise<{ counts: Map<number, Float64Array>; cursor: number }> {
    const { state, findings, options } = this;
    const { maps } = state;
    const counts = new Map<number, Float64Array>();
    let cursor = from;
    async function* firstChunks(): AsyncGenerator<number> {
      for (let left = options.leavesPerPass ?? DEFAULT_LEAVES_PER_PASS; cursor < Infinity && left > 0;) {
        const page = await maps.chunks.withNextLeaf(cursor, maps.nextChunk, ({ level, index }) => ({ level, index }));
        // Below a lost page, the journal may have rebuilt some leaves.
        if (page?.level !== 0) cursor = page ? cursor + CHUNKS_PER_LEAF : Infinity;
        else {
          cursor = (page.index + 1) * CHUNKS_PER_LEAF;
          left--;
          yield page.index * CHUNKS_PER_LEAF;
        }
      }
    }
    const verifyLeaf = (first: number): Promise<VerifiedLeaf | undefined> =>
      maps.chunks.withNextLeaf(first, first + 1, async (page) => {
        const verdict = await verifyChunks(state, this.device, page);
        const isSound = (chunk: number): boolean => maps.isAlive(chunk) && !verdict.damaged.includes(chunk);
        const counted = Float64Array.from(chunksIn(page), (chunk) => (isSound(chunk) ? 0 : UNREADABLE));
        return { index: page.index, verdict, counted };
      });
    for await (const leaf of walkAhead(firstChunks(), LEAVES_AT_ONCE, verifyLeaf)) {
      if (!leaf) continue;
      noteChunks(leaf.verdict, findings);
      counts.set(leaf.index, leaf.counted);
      options.onProgress?.(findings.blocksVerified, this.totals.liveChunks);
    }
    return { counts, cursor };
  }

  /** One pass: verifies some chunks, and counts the blocks that map to them. Returns where the next begins. */
  private async checkReferences(from: number): Promise<number> {
    const { findings, options } = this;
    const { maps } = this.state;
    const { counts, cursor } = await this.verifyLeaves(from);
    const isLost = (chunk: number): boolean =>
      chunk >= from &&
      chunk < cursor &&
      (counts.get(Math.floor(chunk / CHUNKS_PER_LEAF))?.[chunk % CHUNKS_PER_LEAF] ?? UNREADABLE) === UNREADABLE;
    let unreadable = 0;
    /** Returns whether the chunk is lost. */
    const countReference = (chunk: number): boolean => {
      if (chunk < from || chunk >= cursor) return false;
      if (isLost(chunk)) return ++unreadable > 0;
      counts.get(Math.floor(chunk / CHUNKS_PER_LEAF))![chunk % CHUNKS_PER_LEAF]!++;
      return false;
    };
    const countOwn = (block: number, chunk: number): void => {
      if (!countReference(chunk)) return;
      findings.lose(block, 1);
      if (options.repair) maps.own.set(block, 0);
    };
    await forEachMapping(maps.blocks, countOwn, () => this.saveIfDue());
    await this.disks?.countReferences(countReference, isLost);
    if (unreadable > 0) findings.problem(`${unreadable} blocks map to data that is damaged or missing`);
    for (const [index, counted] of counts) await this.compareReferences(index * CHUNKS_PER_LEAF, counted);
    return cursor;
  }

  private async compareReferences(firstChunk: number, counted: Float64Array): Promise<void> {
    const { maps } = this.state;
    const hold = new Hold(maps.cache);
    let leaf;
    while (!(leaf = maps.chunks.reachOnward(firstChunk, maps.nextChunk, hold))) await hold.loaded();
    for (const chunk of chunksIn(leaf).filter((chunk) => leaf.level === 0 && maps.isAlive(chunk))) {
      const recorded = leaf.cells[firstCellOf(chunk) + Column.REFERENCES]!;
      const actual = counted[chunk - firstChunk]!;
      if (recorded === actual) continue;
      const explained = actual === UNREADABLE || maps.cache.counters.failedReads > 0;
      if (!explained) this.findings.problem(`chunk ${chunk} has ${actual} references, not ${recorded}`);
      if (!this.options.repair) continue;
      if (actual === UNREADABLE) maps.drop(chunk);
      else maps.addReferences(chunk, actual - recorded);
    }
    hold.release();
    await this.saveIfDue();
  }

  private async saveIfDue(): Promise<void> {
    const { maps, space } = this.state;
    const due = maps.cache.dirtyCount > MAX_UNSAVED_PAGES || (maps.cache.dirtyCount > 0 && space.spare() < 2);
    if (this.options.repair && due) await this.save({});
  }

  private async save(changes: Parameters<typeof takeOver>[2]): Promise<void> {
    this.options.beforeLoss?.(this.findings.takeLosses());
    if (this.tookOver) return this.state.checkpointer.run(changes);
    this.tookOver = true;
    await takeOver(this.state, this.epoch, changes);
  }
}
