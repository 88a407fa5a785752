import { KiB } from '../../block/block-device.js';
import { type Deferred, deferred } from '../../runtime/async.js';
import { type Clock, type Environment, settlesWithin, type Timer } from '../../runtime/environment.js';
import { codeOf, isTransient, messageOf, StackError } from '../../runtime/errors.js';
import { memoryOf, type Share } from '../../runtime/memory.js';
import { trafficOf } from '../../runtime/traffic.js';
import { unpackedBytesOf } from '../maps/packed.js';
import { BLOCK } from '../records/layout.js';
import { FEATURE_PACKED, FEATURE_ZSTD, type Superblock } from '../records/superblock.js';
import type { Healer, Housekeeper } from '../upkeep/housekeeper.js';
import { Courtesy } from './courtesy.js';
import { fillIndex, type GiveWay, packCold } from './pass.js';
import { Repacker, type RepackerParts } from './repacker.js';
import { MAX_SIMILAR_BYTES, SimilarIndex } from './similar-index.js';
import { Sweep } from './sweep.js';

/** A walk reads all the maps, so it waits until it has work for this part of the chunks. */
const MIN_SHARE = { pack: 1 / 128, sweep: 1 / 64, relief: 1 / 4096 };
const MIN_CHUNKS_TO_PACK = 64;
/** While requests go on, data is cold after so many looks, or up to twice as many. */
const LOOKS_UNTIL_COLD = 24;
/** On a fuller volume, all data counts as cold. */
const URGENT_FILL = 0.75;
/** Unless LZ4 has left more than this of it, which promises no gain. */
const HOPELESS_RATIO = 0.95;
const MAX_FILL_FOR_SKETCHES = 0.98;
const MAX_BACKOFF = 128;
const MAX_WAIT_FOR_RELIEF_MS = 5000;
/** Afterwards, segments that are emptier than this are collected. */
const MIN_FILL = { upkeep: 0.75, compact: 0.9 };

export interface CompactorParts extends RepackerParts {
  housekeeper: Housekeeper;
  healer: Healer;
  environment: Environment;
  /** Counts the requests of the volume's clients. */
  requests(): number;
  mayWrite(): boolean;
  packsLater(): boolean;
  checkpoint(changes?: Partial<Superblock>): Promise<void>;
}

export interface CompactStatus {
  running: boolean;
  /** Of the blocks that were not packed when it began. */
  blocksDone: number;
  totalBlocks: number;
  usedBytesBefore: number;
  usedBytes: number;
  /** Why it stopped early. */
  error: string | null;
}

/**
 * Decides when to pack cold data and to free retired bases, and does so beside the clients.
 *
 * - One job runs at a time, and holds memory only while it does. With nothing to gain there is not even a timer.
 * - A chunk is packed once. A difference is stored again only after data that it builds on or lies with was deleted.
 * - The feature bit is durable before the first chunk is marked as packed.
 */
export class Compactor {
  /** How often it looks for work while some may come. All data is cold if no request has come between two looks. */
  lookMs = 5000;
  readonly counters = { packingPasses: 0, sweeps: 0, dissolvedFrames: 0 };
  private isPaused = true;
  private running: Promise<void> | undefined;
  private timer: Timer | undefined;
  private looks = 0;
  private requestsAtLook = -1;
  /** In a row. */
  private failures = 0;
  /** Chunk numbers are the clock: those that were next some looks ago, and twice as long ago. */
  private readonly marks = { cooling: 0, cold: 0 };
  /** Chunks below this have had their turn. */
  private triedBefore = 0;
  /** How much was unswept when a sweep met damage. */
  private failedSweep = 0;
  private compaction: { outcome: Deferred<void>; status: CompactStatus } | undefined;
  private relief: { swept: Deferred<void>; isInTime: Promise<boolean> } | undefined;
  private readonly clock: Clock;
  private readonly courtesy: Courtesy;
  private readonly memory: Share;

  constructor(private readonly parts: CompactorParts) {
    const { environment } = parts;
    this.clock = environment.clock;
    const traffic = trafficOf(this.clock);
    this.courtesy = new Courtesy(environment, () => parts.requests() + traffic.requests);
    this.memory = memoryOf(environment).share({ kind: 'caches', least: 256 * KiB, most: MAX_SIMILAR_BYTES });
  }

  get isBusy(): boolean {
    return this.running !== undefined;
  }

  /** That of the last `compact`. */
  get status(): CompactStatus | undefined {
    const status = this.compaction?.status;
    if (!status?.running) return status;
    const blocksDone = Math.max(0, status.totalBlocks - this.maps.unpackedChunks);
    return { ...status, blocksDone, usedBytes: this.parts.state.log.usedBytes };
  }

  resume(): void {
    this.isPaused = false;
    this.noteChange();
    if (this.compaction?.status.running) this.start();
  }

  /** A `compact` goes on after the next resume. Returns what to wait for, if anything is under way. */
  pause(): Promise<void> | undefined {
    this.isPaused = true;
    this.timer?.cancel();
    this.timer = undefined;
    this.courtesy.interrupt();
    return this.running;
  }

  /** Call while paused. */
  close(): void {
    this.endCompaction(new StackError('EINTR', 'the volume was closed'));
    this.memory.close();
  }

  noteChange(): void {
    if (this.timer || this.running || this.isPaused || !(this.isWorthPacking(Infinity) || this.isSweepDue())) return;
    this.timer = this.clock.after(this.lookMs * Math.min(MAX_BACKOFF, 2 ** this.failures), this.look);
    this.timer.unref?.();
  }

  /** Packs all that has been written, whatever the setting, and resolves once that is durable. A second call joins the first. */
  compact(): Promise<void> {
    const { state, codecs } = this.parts;
    if (!codecs.packZstd) throw new StackError('ENOTSUP', 'packing needs libzstd; "dmstack doctor" says how to get it');
    state.health.requireWritable();
    if (!this.parts.mayWrite()) throw new StackError('EROFS', 'the volume is read-only; load a table that writes');
    if (!this.compaction?.status.running) {
      const { usedBytes } = state.log;
      const totalBlocks = this.maps.unpackedChunks;
      const status = { running: true, blocksDone: 0, totalBlocks, usedBytesBefore: usedBytes, usedBytes, error: null };
      this.compaction = { outcome: deferred(), status };
      this.courtesy.interrupt();
      this.start();
    }
    return this.compaction.outcome.promise;
  }

  /** For a write that was refused: frees retired bases at once. Resolves with whether another try is worth it. */
  async relieve(): Promise<boolean> {
    if (!this.relief) {
      if (this.isPaused || !this.isSweepDue(MIN_SHARE.relief) || this.maps.packed.retiredChunks === 0) return false;
      const swept = deferred();
      this.relief = { swept, isInTime: settlesWithin(this.clock, MAX_WAIT_FOR_RELIEF_MS, swept.promise) };
      this.courtesy.interrupt();
    }
    const { isInTime } = this.relief;
    this.start();
    return isInTime;
  }

  private get maps(): CompactorParts['state']['maps'] {
    return this.parts.state.maps;
  }

  /** Only a command may draw on the reserve, to find the differences in a full volume. */
  private get sketchLimitBytes(): number {
    const { space } = this.parts.state;
    if (!this.compaction?.status.running) return space.capacity * MAX_FILL_FOR_SKETCHES;
    return (space.capacity + space.limitFor('over shared')) / 2;
  }

  private get isUrgent(): boolean {
    const { space, maps } = this.parts.state;
    const mayGain = unpackedBytesOf(maps) < maps.unpackedChunks * BLOCK * HOPELESS_RATIO;
    return mayGain && space.occupied > space.capacity * URGENT_FILL;
  }

  private isWorthPacking(coldBefore: number): boolean {
    const { maps, parts } = this;
    const untried = Math.min(coldBefore, maps.nextChunk) - this.triedBefore;
    const least = Math.max(MIN_CHUNKS_TO_PACK, maps.liveChunks * MIN_SHARE.pack);
    if (Math.min(untried, this.maps.unpackedChunks) < least) return false;
    return parts.packsLater() && parts.codecs.packZstd !== undefined && parts.mayWrite();
  }

  private isSweepDue(share = MIN_SHARE.sweep): boolean {
    const { unsweptChunks, liveChunks, packed } = this.maps;
    const hasAny = packed.retiredChunks + packed.differenceChunks > 0;
    return hasAny && unsweptChunks - this.failedSweep > liveChunks * share && this.parts.mayWrite();
  }

  private readonly look = (): void => {
    const { marks, maps } = this;
    const requests = this.parts.requests();
    this.timer = undefined;
    if (++this.looks % LOOKS_UNTIL_COLD === 0) {
      marks.cold = Math.max(marks.cold, marks.cooling);
      marks.cooling = maps.nextChunk;
    }
    if (requests === this.requestsAtLook || this.isUrgent) marks.cold = maps.nextChunk;
    this.requestsAtLook = requests;
    if (this.courtesy.mayBegin && (this.isWorthPacking(marks.cold) || this.isSweepDue())) this.start();
    else this.noteChange();
  };

  private start(): void {
    if (this.running || this.isPaused) return;
    this.timer?.cancel();
    this.timer = undefined;
    this.running = this.courtesy
      .during(() => this.work())
      .finally(() => {
        this.running = undefined;
        if (this.isPaused) this.endRelief();
        else if (this.relief || this.compaction?.status.running) this.start();
        else this.noteChange();
      });
  }

  /** It never rejects. */
  private async work(): Promise<void> {
    const { environment, healer } = this.parts;
    const isRelieving = this.relief !== undefined;
    const isCompacting = !isRelieving && this.compaction?.status.running === true;
    try {
      if (healer.needsHealing) await healer.heal();
      if (isRelieving) await this.sweep();
      else await (isCompacting ? this.compactNow() : this.tend());
      this.failures = 0;
    } catch (failure) {
      const error = (environment.failStop?.contain(failure) ?? failure) as Error;
      if (codeOf(error) === 'EINTR') return;
      this.failures++;
      this.endRelief();
      if (isCompacting) this.endCompaction(error);
      else if (!isTransient(error)) environment.log.warn(`packing has stopped for now: ${messageOf(error)}`);
    }
  }

  private async tend(): Promise<void> {
    const { maps, marks } = this;
    const { nextChunk } = maps;
    await this.pack(
      this.isWorthPacking(marks.cold) ? marks.cold : 0,
      this.isSweepDue(),
      () => !this.compaction?.status.running,
    );
    if (maps.nextChunk === nextChunk) await this.squeeze(MIN_FILL.upkeep);
  }

  private async compactNow(): Promise<void> {
    const { maps, parts } = this;
    // The data of destroyed disks is not worth packing, and may be the last that needs a base.
    while (maps.nodes.firstDead !== 0) {
      await parts.committer.reap();
      await this.stepsWhile(() => true)();
    }
    await this.pack(
      this.maps.unpackedChunks > 0 ? maps.nextChunk : 0,
      maps.unsweptChunks + maps.packed.retiredChunks > 0,
      () => true,
    );
    await this.squeeze(MIN_FILL.compact);
    await parts.checkpoint();
    this.endCompaction();
  }

  /** Does what it is asked to, which may be nothing: `coldBefore` may be 0. */
  private async pack(coldBefore: number, isSweeping: boolean, mayGoOn: () => boolean): Promise<void> {
    const { maps, parts } = this;
    if (coldBefore === 0 && !isSweeping) return;
    const step = this.stepsWhile(mayGoOn);
    const stepOrRelieve = (): Promise<void> => (this.relief ? this.sweep().then(step) : step());
    const { features } = parts.state.checkpointer.superblock;
    if (!(features & FEATURE_PACKED)) await parts.checkpoint({ features: features | FEATURE_PACKED | FEATURE_ZSTD });
    if (!parts.codecs.packZstd) return this.sweep(undefined, step);
    const index = new SimilarIndex(2 * maps.liveChunks, this.memory.limit);
    this.memory.use(index.bytes);
    try {
      const repacker = new Repacker(parts, index, this.sketchLimitBytes);
      await fillIndex(maps, repacker, stepOrRelieve);
      if (coldBefore > 0) {
        await packCold(maps, repacker, coldBefore, stepOrRelieve);
        this.triedBefore = coldBefore;
        this.counters.packingPasses++;
      }
      if (isSweeping)
        await this.sweep(
          repacker,
          this.stepsWhile(() => mayGoOn() && !this.relief),
        );
    } finally {
      this.memory.use(0);
      parts.state.frames.groups.clear();
    }
  }

  /** One that a write waits for does not rest, and only frees. */
  private async sweep(repacker?: Repacker, giveWay = this.stepsWhile(() => true)): Promise<void> {
    const { maps, relief } = this;
    const { unsweptChunks } = maps;
    try {
      this.counters.dissolvedFrames += await new Sweep(this.parts, giveWay).run(repacker);
      this.failedSweep = 0;
      this.counters.sweeps++;
    } catch (error) {
      if (codeOf(error) !== 'EINTR' && !isTransient(error)) this.failedSweep = unsweptChunks;
      throw error;
    } finally {
      if (relief) this.endRelief();
    }
  }

  /** Gives back the room of what has been stored again. */
  private async squeeze(minFill: number): Promise<void> {
    const giveWay = this.stepsWhile(() => !this.relief);
    // The first round may gain nothing, since its checkpoint writes the pages that have changed.
    for (let round = 0; (await this.parts.housekeeper.squeeze(minFill, round === 0)) || round === 0; round++)
      await giveWay();
  }

  private stepsWhile(mayGoOn: () => boolean): GiveWay {
    return async () => {
      if (!this.isPaused) await (this.relief ? this.clock.yield() : this.courtesy.rest());
      if (this.isPaused || !mayGoOn()) throw new StackError('EINTR', 'packing was interrupted');
    };
  }

  private endRelief(): void {
    this.relief?.swept.resolve();
    this.relief = undefined;
  }

  private endCompaction(error?: Error): void {
    const { compaction, status } = this;
    if (!compaction || !status?.running) return;
    compaction.status = { ...status, running: false, error: error ? messageOf(error) : null };
    if (error) compaction.outcome.reject(error);
    else compaction.outcome.resolve();
  }
}
