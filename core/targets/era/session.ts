import { type BlockDevice, SECTOR } from '../../block/block-device.js';
import { Forwarder, type IoKind, type Operation } from '../../block/forwarder.js';
import { RangeLock } from '../../block/range-lock.js';
import { RegionSet } from '../../block/region-set.js';
import { ERA_FORMAT, type EraField, EraReader, EraWriter } from '../../formats/era/index.js';
import type { LiveStore } from '../../formats/persistent-data/index.js';
import { coalesced, ignore } from '../../runtime/async.js';
import { invalid, isTransient } from '../../runtime/errors.js';
import type { OriginFacts } from '../../target-api/origin-facts.js';
import type { Session } from '../../target-api/session-target.js';
import type { History, Stretch, TargetContext, HealthAlert } from '../../target-api/target.js';
import { Upkeep } from '../../target-api/upkeep.js';
import { sampleOf } from './sample.js';

const MAX_BLOCKS_DESCRIBED = 65_536;
/** Metadata that is lost may have counted on under another host, or an earlier release. */
const UNSEEN_ERAS = 2 ** 16;

/** An `era` device between a resume and a suspend. A block is written only once the present era durably has it. */
export class EraSession extends Forwarder implements Session, History {
  /** Why the last commit failed. */
  failure: Error | undefined;
  /** Durably in the present era. */
  private marked: RegionSet;
  private readonly wanted: [first: number, end: number][] = [];
  /** Held by writes, and whole by the end of an era. */
  private readonly lock = new RangeLock();
  private readonly upkeep: Upkeep;
  private digestedTo = 0;
  /** The metadata may lack writes, so every block counts as written. */
  private hasGap = false;

  constructor(
    readonly store: LiveStore<EraField>,
    private readonly origin: BlockDevice,
    private readonly originFacts: OriginFacts,
    private readonly blockBytes: number,
    private readonly context: TargetContext,
  ) {
    super();
    this.marked = new RegionSet(context.length, blockBytes);
    this.upkeep = new Upkeep(context, () => this.digest());
  }

  get tableBytes(): number {
    return this.marked.bytes.length;
  }

  get era(): number {
    return this.store.committed!.era;
  }

  /** Formats blank metadata, and begins an era that the origin has never had. */
  async begin(): Promise<void> {
    const { store, originFacts } = this;
    const { regions } = this.marked;
    this.hasGap = await this.findsGap();
    if (this.context.readOnly) return;
    await store.claim(async (transaction) => {
      const writer = new EraWriter(transaction);
      const { superblock } = writer;
      const { blocks, mostBlocks } = superblock;
      if (!store.committed) await writer.format(this.blockBytes / SECTOR);
      await writer.resize(regions);
      await writer.endEra();
      const skipped = originFacts.isAccepted ? UNSEEN_ERAS : 0;
      superblock.era = Math.max(superblock.era, originFacts.facts.known.era ?? 0) + skipped;
      await writer.beginEra();
      // Blocks that a shorter table has left out have lost their eras.
      const regained = [blocks, Math.min(regions, mostBlocks)] as const;
      if (this.hasGap || regained[0] < regained[1]) await writer.mark([this.hasGap ? [0, regions] : regained]);
      Object.assign(superblock, { sample: 0, mostBlocks: Math.max(blocks, mostBlocks, regions) });
    });
    if (this.hasGap) this.context.log.warn(`writes may have gone unrecorded, so era ${this.era} has every block`);
    this.hasGap = false;
    await originFacts.note({ era: this.era });
  }

  run(): void {
    if (this.context.readOnly) this.store.watch();
    else this.upkeep.start();
  }

  async pause(): Promise<boolean> {
    await this.upkeep.stop();
    if (!this.context.readOnly) {
      await this.origin.flush();
      // If this fails, the next session ends the era.
      await this.endEra().catch(ignore);
    }
    await this.store.release();
    return true;
  }

  abandon(): void {
    void this.upkeep.stop();
    this.store.abandon();
  }

  healthAlert(): HealthAlert | undefined {
    return this.upkeep.healthAlert();
  }

  /** What was written in an era that has ended must not change any more: not by landing late, and not by being lost. */
  checkpoint(holdsSnapshot: boolean): Promise<void> {
    return this.lock.hold(0, Infinity, async () => {
      if (holdsSnapshot && this.store.committed!.heldRoot)
        throw invalid('a metadata snapshot is held already; drop it first');
      await this.origin.flush();
      await this.change(async (writer) => {
        await writer.beginEra();
        if (holdsSnapshot) writer.holdSnapshot();
      }).finally(() => (this.marked = new RegionSet(this.context.length, this.blockBytes)));
      await this.originFacts.facts.note({ era: this.era });
      this.upkeep.within(0);
    });
  }

  /** Another disk is about to be let in as the origin. Until this is committed, its facts say so to the next session. */
  async markAll(): Promise<void> {
    this.hasGap = true;
    if (this.context.readOnly) return;
    await this.change((writer) => writer.mark([[0, this.marked.regions]]));
    this.hasGap = false;
    await this.originFacts.note();
  }

  async dropSnapshot(): Promise<void> {
    if (!this.store.committed!.heldRoot) throw invalid('no metadata snapshot is held');
    await this.change((writer) => writer.releaseSnapshot());
  }

  since(era: number, offset: number, length: number): Promise<Stretch[]> {
    const { blockBytes } = this;
    const first = Math.floor(offset / blockBytes);
    const end = Math.min(first + MAX_BLOCKS_DESCRIBED, Math.ceil((offset + length) / blockBytes));
    return this.store.read(async (blocks, superblock) => {
      if (this.context.readOnly) await this.context.leaseGate?.prove();
      // A read-only table may be longer than its metadata.
      if (end > superblock.blocks || this.hasGap) return [{ length, isChanged: true }];
      const reader = new EraReader(blocks, superblock);
      const stretches: Stretch[] = [];
      (await reader.eras(first, end, await reader.writesets())).forEach((written, i) => {
        const part =
          Math.min(offset + length, (first + i + 1) * blockBytes) - Math.max(offset, (first + i) * blockBytes);
        const isChanged = written >= era;
        const last = stretches.at(-1);
        if (last?.isChanged === isChanged) last.length += part;
        else stretches.push({ length: part, isChanged });
      });
      return stretches;
    });
  }

  override read(offset: number, into: Buffer): Promise<void> {
    return this.origin.read(offset, into);
  }

  protected async forward<T>(kind: IoKind, offset: number, length: number, operation: Operation<T>): Promise<T> {
    if (kind !== 'write' && kind !== 'discard') return operation(this.origin, offset);
    const held = this.lock.acquire(offset, offset + length);
    try {
      if (held.granted) await held.granted;
      while (!this.marked.covers(offset, offset + length)) {
        this.wanted.push([Math.floor(offset / this.blockBytes), Math.ceil((offset + length) / this.blockBytes)]);
        await this.mark();
      }
      return await operation(this.origin, offset);
    } finally {
      this.lock.release(held);
    }
  }

  private async findsGap(): Promise<boolean> {
    const { originFacts, origin } = this;
    const { committed } = this.store;
    const { era: reached = 0 } = originFacts.facts.known;
    if (!committed) return reached > 0 || originFacts.isAccepted;
    const found = ERA_FORMAT.stampOf(committed);
    if (originFacts.hasChanged(found) || originFacts.isNewerThan(found) || committed.era < reached) return true;
    // A tool may have restored it from a dump of any age.
    if (reached > 0 && !originFacts.isDescribedBy(found)) return true;
    const { sample, sampledBytes } = committed;
    const isNew = this.context.isComingUp() || !originFacts.facts.isUnbroken;
    if (!isNew || sample === 0 || sampledBytes > origin.size) return false;
    const orNone = (error: Error): Promise<never> | 0 => (isTransient(error) ? Promise.reject(error) : 0);
    return (await sampleOf(origin, sampledBytes).catch(orNone)) !== sample;
  }

  private async endEra(): Promise<void> {
    const sampledBytes = this.context.length;
    // With 0 for no sample, the next session goes by the facts alone.
    const sample = await sampleOf(this.origin, sampledBytes).catch(() => 0);
    await this.change(async (writer) => {
      await writer.endEra();
      Object.assign(writer.superblock, { sample, sampledBytes });
    });
    if (!this.hasGap) await this.originFacts.note();
  }

  private readonly mark = coalesced(async () => {
    const ranges = this.wanted.splice(0);
    if (ranges.length > 0) await this.change((writer) => writer.mark(ranges));
    for (const [first, end] of ranges) this.marked.add(first * this.blockBytes, end * this.blockBytes);
  });

  private async change(work: (writer: EraWriter) => Promise<void>): Promise<void> {
    try {
      await this.store.change((transaction) => work(new EraWriter(transaction)));
      this.failure = undefined;
    } catch (error) {
      this.failure = error as Error;
      this.upkeep.within(0);
      throw error;
    }
  }

  private async digest(): Promise<number | undefined> {
    if (this.failure) await this.change(async () => {});
    const archived = await this.store.read((blocks, superblock) =>
      new EraReader(blocks, { ...superblock, currentRoot: 0 }).writesets(),
    );
    if (archived.length === 0) return undefined;
    let next: number | undefined;
    await this.change(async (writer) => void (next = await writer.digest(this.digestedTo)));
    this.digestedTo = next ?? 0;
    return 0;
  }
}
