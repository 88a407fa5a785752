import { type BlockDevice, type BlockIo, type Extent, MiB, type WriteKind } from '../block/block-device.js';
import { settleLeftovers } from '../block/handle.js';
import { coalesced, ignore } from '../runtime/async.js';
import type { Environment } from '../runtime/environment.js';
import { invalid, isTransient, Outage, StackError } from '../runtime/errors.js';
import { Lease } from '../formats/ownership/lease.js';
import { WriterWatch } from '../formats/ownership/writer-watch.js';
import { ReadAhead } from './ahead/read-ahead.js';
import { Relayout } from './ahead/relayout.js';
import { Compactor } from './cold/compactor.js';
import { DiskIo } from './disks/disk-io.js';
import { Disks, type DisksHost } from './disks/disks.js';
import { Committer } from './io/committer.js';
import { Deduplicator } from './io/deduplicator.js';
import { WritePath } from './io/writes.js';
import { DedupeIndex } from './maps/dedupe-index.js';
import { type Codecs, type Compression, packsLater } from './packing/codecs.js';
import type { Packer } from './packing/packing.js';
import { BLOCK, requireValidSizes, type Sizes } from './records/layout.js';
import { findOrFormat, VOLUME_LEASE } from './records/opening.js';
import { requireCurrent, volumeIdentity } from './records/progress.js';
import { FEATURE_IMPORTING, FEATURE_ZSTD, findSuperblock, type Superblock } from './records/superblock.js';
import type { Report } from './repair/findings.js';
import { type DamageFields, KnownDamage } from './repair/known-damage.js';
import { loadState, newEpoch, takeOver, type VolumeState } from './recovery/state.js';
import { Collector } from './upkeep/collector.js';
import { Housekeeper } from './upkeep/housekeeper.js';

export const MAX_CACHE_BYTES = 56 * MiB;

export interface VolumeOptions extends Sizes {
  environment: Environment;
  codecs: Codecs;
  packer: Packer;
  /** The storage has fenced the writer before us, whose lease then need not run out. */
  hasFenced?: boolean | undefined;
  cacheBytes: number;
  indexWindow: number;
  readOnly: boolean;
  /** Only an import may open the volume that it is filling. */
  isForImport?: boolean | undefined;
  /** It is opened with the sizes that it has. Those given are then only for a blank device. */
  takesAnySizes?: boolean | undefined;
}

/** A deduplicating, compressing, log-structured volume. docs/format.md has its invariants and layout. */
export class Volume implements BlockIo, DisksHost {
  readonly index: DedupeIndex;
  readonly deduplicator: Deduplicator;
  readonly committer: Committer;
  readonly collector: Collector;
  readonly housekeeper: Housekeeper;
  readonly compactor: Compactor;
  readonly relayout: Relayout;
  readonly readAhead: ReadAhead;
  readonly writes: WritePath;
  /** Of its own disk, whose requests the volume itself takes. */
  readonly damage: KnownDamage;
  readonly own: DiskIo;
  readonly disks: Disks;
  readonly requests = { read: 0, write: 0, discard: 0, flush: 0 };
  /** Cleared under a read-only table that has taken over from a writable one. */
  mayLayOut = true;
  /** Set if it was opened read-only. It is in the line's gate while the volume runs. */
  private readonly watch: WriterWatch | undefined;
  private hasBegunWriting = false;
  private running = false;
  /** Set until the device has taken the first checkpoint of this epoch, before which nothing may be journaled. */
  private takeOver: (() => Promise<void>) | undefined;

  private constructor(
    private readonly lease: Lease,
    readonly state: VolumeState,
    private readonly options: VolumeOptions,
  ) {
    const { log, maps, space, frames, checkpointer, health } = state;
    const { environment, packer } = options;
    this.index = new DedupeIndex(
      maps,
      environment.clock,
      options.indexWindow,
      checkpointer.superblock.firstIndexedChunk,
    );
    this.deduplicator = new Deduplicator(this.index, maps, frames, packer);
    this.collector = new Collector(log, lease.device, maps, space, health, options.codecs, environment.clock);
    this.housekeeper = new Housekeeper(log, maps, space, checkpointer, this.collector, health, environment, this);
    this.committer = new Committer(log, maps, space, checkpointer, this.housekeeper, health);
    this.writes = new WritePath(this.deduplicator, packer, this.committer, environment.clock);
    const { index, committer } = this;
    const compression = (): Compression | undefined =>
      this.running && this.mayLayOut && this.isWritable && !this.needsHealing ? this.compression : undefined;
    this.relayout = new Relayout({ maps, space, index, packer, committer, clock: environment.clock, compression });
    this.readAhead = new ReadAhead(log, maps, frames, this.relayout, environment.clock);
    this.compactor = new Compactor({
      state,
      committer,
      environment,
      codecs: options.codecs,
      housekeeper: this.housekeeper,
      healer: this,
      requests: () => this.requests.read + this.requests.write + this.requests.discard,
      mayWrite: () => this.mayLayOut && this.isWritable,
      packsLater: () => packsLater(this.compression),
      checkpoint: (changes) => this.checkpoint(changes),
      // Another disk in the place of ours gives wrong bytes too.
      onDamage: () => void this.verifyLease().then(() => this.damage.noteDamagedRecords(), ignore),
    });
    this.housekeeper.onCommit = () => this.compactor.noteChange();
    this.watch = options.readOnly ? new WriterWatch(() => this.hasWriterCome(), environment.clock) : undefined;
    this.damage = new KnownDamage(state, environment, maps.own, {
      read: () => checkpointer.superblock,
      save: (fields) => this.saveDamage(fields),
    });
    this.own = new DiskIo(this, maps.own, this.damage);
    this.disks = new Disks(this, environment);
  }

  /** Recovers the volume, or formats a blank device. It starts paused, without compression or deduplication. */
  static async open(device: BlockDevice, options: VolumeOptions): Promise<Volume> {
    const { environment, logicalBlocks, physicalBlocks, readOnly, takesAnySizes = false, hasFenced } = options;
    const sizes = { logicalBlocks, physicalBlocks };
    const lease = new Lease(VOLUME_LEASE, device, environment, { hasFenced });
    if (!readOnly) await settleLeftovers(device);
    await lease.inspect();
    try {
      const mayFormat = !readOnly && physicalBlocks > 0;
      const found = await findOrFormat(lease, sizes, takesAnySizes, mayFormat ? environment.random : undefined);
      if (found.newest.features & FEATURE_IMPORTING && !options.isForImport)
        throw new StackError('EIO', 'the volume is an import that has not ended; run "dmstack vdo import" again');
      if (!readOnly && !lease.isTaken) await lease.take();
      const state = await loadState(lease, found, { ...options, salvage: false });
      // Records after a hole are not replayed, so they do not count.
      requireCurrent(lease.facts, found.newest, state.tail.replayable.at(-1)?.sequence ?? 0);
      await lease.facts.note({ id: volumeIdentity(found.newest), isBlank: undefined });
      const volume = new Volume(lease, state, options);
      if (volume.isWritable) await volume.beginWriting();
      return volume;
    } catch (error) {
      await lease.release();
      throw error;
    }
  }

  get device(): BlockDevice {
    return this.lease.device;
  }

  get sizes(): Sizes {
    const { logicalBlocks, physicalBlocks } = this.state.checkpointer.superblock;
    return { logicalBlocks: logicalBlocks || this.options.logicalBlocks, physicalBlocks };
  }

  get isWritable(): boolean {
    return !this.options.readOnly && this.state.health.brokenBecause === undefined;
  }

  get needsHealing(): boolean {
    return this.state.health.stall !== undefined || this.takeOver !== undefined;
  }

  readonly heal = coalesced(async () => {
    if (this.state.health.stall) await this.state.log.flush();
    await this.takeOver?.();
    this.takeOver = undefined;
  });

  get compression(): Compression {
    return this.writes.compression;
  }

  read(offset: number, into: Buffer): Promise<void> {
    return this.own.read(offset, into);
  }

  write(offset: number, data: Buffer, writeKind?: WriteKind): Promise<void> {
    return this.own.write(offset, data, writeKind);
  }

  writeZeroes(offset: number, length: number): Promise<void> {
    return this.own.writeZeroes(offset, length);
  }

  discard(offset: number, length: number): Promise<void> {
    return this.own.discard(offset, length);
  }

  /** It covers all disks. */
  async flush(): Promise<void> {
    this.requests.flush++;
    if (this.state.log.isDurable || this.takeOver) return;
    await this.state.log.flush();
    this.housekeeper.active();
  }

  writeOut(): Promise<void> {
    return this.state.log.writeOut();
  }

  extents(offset: number, length: number): Promise<Extent[]> {
    return this.own.extents(offset, length);
  }

  relieve(): Promise<boolean> {
    return this.compactor.relieve();
  }

  requireOpenForWriting(): void {
    if (this.options.readOnly) throw new StackError('EROFS', 'the volume was opened read-only');
  }

  /** Resolves once its device has answered, and has shown that nobody else has written. */
  verifyLease(): Promise<void> {
    return this.lease.verify();
  }

  noteScrub({ lost, problemCount }: Report, isComplete: boolean): void {
    const own = lost.filter(({ disk }) => disk === undefined);
    this.damage.noteScrub(own, isComplete ? problemCount > 0 && lost.length === 0 : undefined);
    this.disks.noteScrub(lost);
  }

  /** Applies to new writes. */
  async setCompression(compression: Compression): Promise<void> {
    this.useCompression(await this.prepareFor(compression));
  }

  /** Takes what `prepareFor` gave. */
  useCompression(compression: Compression): void {
    this.writes.compression = compression;
    this.compactor.noteChange();
  }

  /** Resolves with the compression that can be used. The zstd feature is durable before the first zstd frame is. */
  async prepareFor(compression: Compression): Promise<Compression> {
    const { checkpointer } = this.state;
    const { features } = checkpointer.superblock;
    if (compression.type === 'zstd' && !this.options.codecs.packZstd) {
      this.options.environment.log.warn('there is no libzstd, so new data is compressed with lz4');
      compression = { type: 'lz4' };
    }
    if (compression.type === 'zstd' && !(features & FEATURE_ZSTD) && this.isWritable) {
      await this.checkpoint({ features: features | FEATURE_ZSTD });
    }
    return compression;
  }

  get importedBytes(): number {
    return this.state.checkpointer.superblock.importedBlocks * BLOCK;
  }

  /** Records how far an import has come, or with nothing that it has ended. */
  async markImported(bytes: number | undefined): Promise<void> {
    const { features } = this.state.checkpointer.superblock;
    await this.flush();
    await this.checkpoint(
      bytes === undefined
        ? { importedBlocks: 0, features: features & ~FEATURE_IMPORTING }
        : { importedBlocks: bytes / BLOCK },
    );
  }

  /** Forgets all advice, for good. */
  async emptyIndex(): Promise<void> {
    await this.index.close();
    this.index.firstChunk = this.state.maps.nextChunk;
    this.index.enable();
    if (this.isWritable && this.running) await this.checkpoint({ firstIndexedChunk: this.index.firstChunk });
  }

  requireMayGrowTo(sizes: Sizes): void {
    const { logicalBlocks, physicalBlocks } = this.sizes;
    if (sizes.logicalBlocks < logicalBlocks)
      throw invalid(`a volume cannot shrink: it has ${logicalBlocks * 8} logical sectors`);
    if (sizes.physicalBlocks < physicalBlocks)
      throw invalid(`a volume cannot shrink: it has ${physicalBlocks} physical blocks`);
    requireValidSizes(sizes, this.state.log.segments.segmentBytes);
  }

  /** Call while paused. The new space is used only once the superblock has it. */
  async grow(sizes: Sizes): Promise<void> {
    this.requireMayGrowTo(sizes);
    if (this.hasSizes(sizes)) return;
    if (this.options.readOnly) throw new StackError('EROFS', 'a read-only volume cannot grow');
    try {
      await this.checkpoint({ logicalBlocks: sizes.logicalBlocks, physicalBlocks: sizes.physicalBlocks });
    } catch (error) {
      // Whoever hears of a failure may take the space back. One after the superblock is a stall like any other.
      this.state.checkpointer.amend(this.sizes);
      if (!this.hasSizes(sizes)) throw error;
    }
    this.housekeeper.spaceChanged();
  }

  resume(): void {
    if (this.watch && !this.running) this.options.environment.leaseGate?.add(this.watch);
    this.running = true;
    this.lease.resume();
    this.readAhead.resume();
    this.damage.resume();
    if (this.hasBegunWriting) this.housekeeper.resume();
    this.disks.resume();
    this.compactor.resume();
  }

  /** No request may be in flight. Nothing is written until `resume`. */
  async pause(): Promise<void> {
    this.running = false;
    if (this.watch) this.options.environment.leaseGate?.delete(this.watch);
    this.readAhead.pause();
    const disksPaused = this.disks.pause();
    const packingPaused = this.compactor.pause();
    await this.damage.pause();
    if (disksPaused) await disksPaused;
    if (packingPaused) await packingPaused;
    await this.housekeeper.pause();
    await this.state.checkpointer.exclusively(async () => this.state.log.journal.seal());
    await this.state.log.drain();
    await this.lease.pause();
  }

  /** Leaves nothing to replay. Rejects if acknowledged writes could not be made durable. */
  async close(): Promise<void> {
    await this.pause();
    this.compactor.close();
    this.lease.resume();
    await this.index.close();
    try {
      await this.flush();
      // Without this checkpoint, the next open only has more to replay.
      if (this.isWritable) await this.checkpoint({ ...this.damage.fields, inUse: 0 }).catch(ignore);
    } finally {
      await this.lease.release();
    }
  }

  /** A writer that has come and gone has left a checkpoint. */
  private async hasWriterCome(): Promise<boolean> {
    const head = await this.lease.compareHead();
    if (head !== 'other') return head === 'leased';
    const opened = this.state.found.newest;
    const newest = (await findSuperblock(this.device))?.newest;
    if (newest?.volumeId !== opened.volumeId) throw new Outage('its device no longer holds this volume');
    return newest.generation > opened.generation;
  }

  private hasSizes({ logicalBlocks, physicalBlocks }: Sizes): boolean {
    return logicalBlocks === this.sizes.logicalBlocks && physicalBlocks === this.sizes.physicalBlocks;
  }

  async checkpoint(changes?: Partial<Superblock>): Promise<void> {
    if (this.needsHealing) await this.heal();
    await this.state.checkpointer.run(changes);
  }

  /** A volume that damage has made read-only takes no checkpoint, and must still know of that damage after a restart. */
  private saveDamage(fields: DamageFields): Promise<void> | undefined {
    if (this.isWritable) return this.checkpoint(fields);
    const mayAnnotate = this.hasBegunWriting && !this.needsHealing && !this.state.checkpointer.isUnfinished;
    return mayAnnotate ? this.state.checkpointer.annotate(fields) : undefined;
  }

  private async beginWriting(): Promise<void> {
    const { environment } = this.options;
    const { logicalBlocks } = this.sizes;
    const { inUse, recoveries } = this.state.found.newest;
    const epoch = newEpoch(environment);
    this.hasBegunWriting = true;
    this.takeOver = () => takeOver(this.state, epoch, { inUse: 1, recoveries: recoveries + inUse, logicalBlocks });
    try {
      await this.heal();
    } catch (error) {
      // With a device that only fails writes, what was recovered can still be read.
      if (!isTransient(error) && this.isWritable) throw error;
    }
    if (inUse)
      environment.log.info(
        `recovered after an unclean stop, from ${this.state.tail.replayable.length} journal records`,
      );
  }
}
