import { KiB } from '../../block/block-device.js';
import { type Deferred, deferred } from '../../runtime/async.js';
import { type Clock, type Environment, settlesWithin, type Timer } from '../../runtime/environment.js';
import { codeOf, isDamage, isTransient, messageOf, StackError } from '../../runtime/errors.js';
import { memoryOf, type Share } from '../../runtime/memory.js';
import { FEATURE_PACKED, FEATURE_ZSTD, type Superblock } from '../records/superblock.js';
import type { Healer, Housekeeper } from '../upkeep/housekeeper.js';
import { Agenda } from './agenda.js';
import { Courtesy } from './courtesy.js';
import { fillIndex, type GiveWay, packCold } from './pass.js';
import { Repacker, type RepackerParts } from './repacker.js';
import { MAX_SIMILAR_BYTES, SimilarIndex } from './similar-index.js';
import { Sweep } from './sweep.js';

const MAX_FILL_FOR_SKETCHES = 0.98;
const MAX_BACKOFF = 128;
/** Of the host's reserve. A job may give space back, so it needs only the room for its checkpoints. */
const HOST_SHARE = 0.1;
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
  /** A sweep has met damage, and frees no base until that is mended. */
  onDamage(): void;
}

interface Chores {
  /** The chunks below this are packed, which is none for 0. */
  packBefore: number;
  sweeps: boolean;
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
 * Packs cold data and frees retired bases, beside the clients.
 *
 * - One job runs at a time, and holds memory only while it does. With nothing to gain there is not even a timer.
 * - A chunk is packed once. A difference is stored again only after data that it builds on or lies with was deleted.
 * - The feature bit is durable before the first chunk is marked as packed.
 */
export class Compactor {
  /** How often it looks for work while some may come. */
  lookMs = 5000;
  readonly counters = { packingPasses: 0, sweeps: 0, dissolvedFrames: 0 };
  private isPaused = true;
  private running: Promise<void> | undefined;
  private timer: Timer | undefined;
  /** In a row. */
  private failures = 0;
  private compaction: { outcome: Deferred<void>; status: CompactStatus; calls: number } | undefined;
  private relief: { swept: Deferred<void>; isInTime: Promise<boolean> } | undefined;
  private readonly clock: Clock;
  private readonly agenda: Agenda;
  private readonly courtesy: Courtesy;
  private readonly memory: Share;

  constructor(private readonly parts: CompactorParts) {
    const { environment } = parts;
    this.clock = environment.clock;
    this.agenda = new Agenda(parts.state);
    this.courtesy = new Courtesy(environment, () => parts.requests());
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
    if (this.timer || this.running || this.isPaused || !this.choresFor(this.maps.nextChunk)) return;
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
      this.compaction = { outcome: deferred(), status, calls: 0 };
    }
    this.compaction.calls++;
    this.courtesy.interrupt();
    this.start();
    return this.compaction.outcome.promise;
  }

  /** For a write that was refused: frees retired bases at once. Resolves with whether another try is worth it. */
  async relieve(): Promise<boolean> {
    if (!this.relief) {
      if (this.isPaused || !this.agenda.isReliefDue || !this.parts.mayWrite()) return false;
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

  /** What is worth doing unasked, if the chunks below `coldBefore` are cold. */
  private choresFor(coldBefore: number): Chores | undefined {
    const { agenda, parts } = this;
    const packs = agenda.isWorthPacking(coldBefore) && parts.packsLater() && parts.codecs.packZstd !== undefined;
    if (!(packs || agenda.isSweepDue) || !parts.mayWrite()) return undefined;
    return { packBefore: packs ? coldBefore : 0, sweeps: agenda.isSweepDue };
  }

  private readonly look = (): void => {
    this.timer = undefined;
    this.agenda.look(this.parts.requests());
    if (this.courtesy.mayBegin && this.choresFor(this.agenda.coldBefore)) this.start();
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
    const { environment, healer, state } = this.parts;
    const isRelieving = this.relief !== undefined;
    const isCompacting = !isRelieving && this.compaction?.status.running === true;
    try {
      if (healer.needsHealing) await healer.heal();
      if (!isRelieving && state.log.roomLeft && !(await state.space.host.allowsNow(0, HOST_SHARE)))
        throw new StackError('ENOSPC', "the file system of the volume's image is full; free space there");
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
    const { nextChunk } = this.maps;
    const chores = this.choresFor(this.agenda.coldBefore);
    if (!chores) return;
    await this.carryOut(chores, () => !this.compaction?.status.running);
    if (this.maps.nextChunk === nextChunk) await this.squeeze(MIN_FILL.upkeep);
  }

  private async compactNow(): Promise<void> {
    const { maps, parts } = this;
    const giveWay = this.stepsWhile(() => true);
    // A call that has joined meanwhile wants the writes before it packed too.
    for (let served = 0; served < this.compaction!.calls;) {
      served = this.compaction!.calls;
      // The data of destroyed disks is not worth packing, and may be the last that needs a base.
      for (; maps.nodes.firstDead !== 0; await giveWay()) await parts.committer.reap();
      const packBefore = maps.unpackedChunks > 0 ? maps.nextChunk : 0;
      const sweeps = maps.unsweptChunks + maps.packed.retiredChunks > 0;
      if (packBefore > 0 || sweeps) await this.carryOut({ packBefore, sweeps }, () => true);
      await this.squeeze(MIN_FILL.compact);
      await parts.checkpoint();
    }
    this.endCompaction();
  }

  private async carryOut({ packBefore, sweeps }: Chores, mayGoOn: () => boolean): Promise<void> {
    const { maps, parts } = this;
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
      if (packBefore > 0) {
        await packCold(maps, repacker, packBefore, stepOrRelieve);
        this.agenda.triedBefore = packBefore;
        this.counters.packingPasses++;
      }
      const stepUntilRelief = this.stepsWhile(() => mayGoOn() && !this.relief);
      if (sweeps) await this.sweep(repacker, stepUntilRelief);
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
      this.agenda.unsweptAtFailure = 0;
      this.counters.sweeps++;
    } catch (error) {
      if (codeOf(error) !== 'EINTR' && !isTransient(error)) this.agenda.unsweptAtFailure = unsweptChunks;
      if (isDamage(error)) this.parts.onDamage();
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
