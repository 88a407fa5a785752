import { MiB } from '../../block/block-device.js';
import { Signal } from '../../runtime/async.js';
import type { Environment, Timer } from '../../runtime/environment.js';
import { isTransient, messageOf } from '../../runtime/errors.js';
import type { Health } from '../log/health.js';
import type { Log } from '../log/log.js';
import type { Maps } from '../maps/maps.js';
import type { Space } from '../maps/space.js';
import { BLOCK } from '../records/layout.js';
import type { Checkpointer } from './checkpointer.js';
import type { Collector } from './collector.js';
import { Pacer } from './pacer.js';

/** A checkpoint starts at any of these. Writes wait at twice as much, which bounds recovery. */
const TAIL_BYTES = 96 * MiB;
const TAIL_BLOCKS = 256 * 1024;
const TAIL_PAGES = 12 * 1024;
const MIN_TAIL_PAGES = 64;
const BYTES_PER_PAGE = 3000;

/** The open record goes to the device after this long without a commit, or at this age. */
const QUIET_MS = 5;
const MAX_RECORD_AGE_MS = 500;
const IDLE_MS = 1000;
const RETRY_AFTER_ERROR_MS = 500;
const MAX_FRUITLESS_ROUNDS = 8;
const MAX_ROUND_BYTES = 128 * MiB;
const SQUEEZE_ROUND_BYTES = 16 * MiB;
const MIN_GARBAGE_TO_LEAVE = 8 * BLOCK;

/** Brings the device up to date after it has failed. */
export interface Healer {
  readonly needsHealing: boolean;
  heal(): Promise<void>;
}

/** Decides when to write out the journal, to checkpoint and to collect garbage, and does so in the background. */
export class Housekeeper {
  /** Scales the journal tail, from just above 0 to 1. */
  era = 1;
  /** Notified after each round of work. */
  readonly progress = new Signal();
  /** Is told of each commit. */
  onCommit: (() => void) | undefined;
  private running: Promise<void> | undefined;
  private paused = true;
  private wanted: 'space' | 'tidying' | undefined;
  private timer: Timer | undefined;
  private idleTimer: Timer | undefined;
  private lastActive = 0;
  private recordSince = 0;
  private committedBlocks = 0;
  private atCheckpoint = { bytes: 0, blocks: 0 };
  /** Segments gained since the last time that collection came out ahead, and the rounds that took. */
  private streak = { balance: 0, rounds: 0 };
  /** Collection can gain nothing. If it has failed to read, that holds only `until` a time. */
  private exhausted: { committedBlocks: number; garbage: number; until: number } | undefined;
  private failedCollections = 0;
  /** Set for a while after a failure. */
  private retry: Timer | undefined;
  /** Why the last round of collection could not read. */
  private collectionError: Error | undefined;
  /** Segments whose last collection failed. They come last, since a bad sector must not hold up the others. */
  private readonly unread = new Set<number>();
  /** Set during a round that makes room: the free segments that its moves may still take. */
  private round: { budget: number } | undefined;
  private readonly pacer: Pacer;

  constructor(
    private readonly log: Log,
    private readonly maps: Maps,
    private readonly space: Space,
    private readonly checkpointer: Checkpointer,
    private readonly collector: Collector,
    private readonly health: Health,
    private readonly environment: Environment,
    private readonly healer: Healer,
  ) {
    this.pacer = new Pacer(environment.clock);
    health.onChange = () => {
      if (health.stall) this.backOff();
      this.progress.notify();
    };
  }

  /** Whether commits must wait for a checkpoint. */
  get tailIsTooLong(): boolean {
    return this.tail() >= 2;
  }

  /** What work that can wait should wait for, while free segments are few. */
  get makingRoom(): Promise<void> | undefined {
    return this.running && this.isShortOfSpace() ? this.progress.wait() : undefined;
  }

  resume(): void {
    this.paused = false;
    this.active();
    if (this.healer.needsHealing) this.backOff();
  }

  async pause(): Promise<void> {
    this.paused = true;
    this.timer?.cancel();
    this.idleTimer?.cancel();
    this.retry?.cancel();
    this.timer = this.idleTimer = this.retry = undefined;
    await this.running;
  }

  committed(blocks: number): void {
    this.committedBlocks += blocks;
    this.active();
    this.wake();
    this.onCommit?.();
  }

  /** Restarts the timers that wait for a quiet moment. */
  active(): void {
    const { clock } = this.environment;
    this.lastActive = clock.now();
    if (this.paused || this.timer) return;
    this.recordSince = this.lastActive;
    this.timer = clock.after(QUIET_MS, this.onQuiet);
    this.idleTimer ??= clock.after(IDLE_MS, this.onIdle);
  }

  /** Tries to free segments. Resolves with false if nothing more can be done until something changes. */
  async reclaim(): Promise<boolean> {
    const { exhausted } = this;
    if (this.paused) return false;
    if (exhausted?.committedBlocks === this.committedBlocks && this.environment.clock.now() < exhausted.until)
      return false;
    if (!this.round) this.wanted = 'space';
    this.wake();
    if (this.running) await this.progress.wait();
    if (this.collectionError && isTransient(this.collectionError)) throw this.collectionError;
    return true;
  }

  /** What a write of `bytes` should wait for, so that collection keeps up. */
  pace(bytes: number): Promise<void> | undefined {
    if (!this.round) return undefined;
    const { space } = this;
    const room = space.spare() - space.floorFor('write') - Math.max(0, this.round.budget - space.collectorReserve / 2);
    return this.pacer.pace(bytes, Math.max(0.5, room - 2) * this.log.segments.segmentBytes);
  }

  /** Collects each segment that is emptier than `minFill`, a round at each call. Resolves with whether space came back. */
  async squeeze(minFill: number, isFirstRound: boolean): Promise<boolean> {
    const { log, space } = this;
    const { segments, journal, moved, pages } = log;
    const { usedBytes } = log;
    await this.checkpointer.exclusively(async () => {
      for (const stream of isFirstRound ? [journal, moved, pages] : []) {
        const { segment, room } = stream;
        if (segment === undefined || this.health.stall || !space.allows('write', segments.segmentBytes, [], 0))
          continue;
        const written = segments.segmentBytes - room;
        if (written - segments.liveIn(segment) > Math.max(MIN_GARBAGE_TO_LEAVE, written * (1 - minFill)))
          stream.leaveSegment();
      }
    });
    await this.collect(segments.segmentBytes * minFill, space.segmentsFor(SQUEEZE_ROUND_BYTES));
    return log.usedBytes < usedBytes;
  }

  /** Call when the volume has grown. */
  spaceChanged(): void {
    this.exhausted = undefined;
  }

  wake(): void {
    if (this.running || !this.nextJob()) return;
    this.running = this.work().finally(() => {
      this.running = undefined;
      this.progress.notify();
    });
  }

  private readonly onQuiet = (): void => {
    const { clock } = this.environment;
    const { journal } = this.log;
    const now = clock.now();
    const quiet = now - this.lastActive >= QUIET_MS;
    this.timer = quiet ? undefined : clock.after(QUIET_MS, this.onQuiet);
    if (!quiet && now - this.recordSince < MAX_RECORD_AGE_MS) return;
    this.recordSince = now;
    if (journal.hasOpenRecord) journal.seal();
    else if (journal.needsVoucher && !this.health.stall && this.space.spare() > 1) journal.vouch();
  };

  private readonly onIdle = (): void => {
    const { clock } = this.environment;
    const left = this.lastActive + IDLE_MS - clock.now();
    this.idleTimer = left > 0 ? clock.after(left, this.onIdle) : undefined;
    if (left > 0) return;
    this.wanted ??= 'tidying';
    this.wake();
  };

  /** 1 when a checkpoint is due. */
  private tail(): number {
    const { cache } = this.maps;
    const pageLimit = Math.max(MIN_TAIL_PAGES, Math.min(TAIL_PAGES, cache.limit / BYTES_PER_PAGE / 1.5));
    const bytes = (this.log.journal.bytesSealed - this.atCheckpoint.bytes) / Math.max(MiB, TAIL_BYTES * this.era);
    const blocks = (this.committedBlocks - this.atCheckpoint.blocks) / Math.max(1024, TAIL_BLOCKS * this.era);
    const unsaved = cache.dirtyCount / pageLimit;
    // Dirty pages cannot be evicted, so they may not go as far past the mark as the others.
    return Math.max(bytes, blocks, unsaved >= 1.25 ? 2 : unsaved);
  }

  private isShortOfSpace(): boolean {
    const { space } = this;
    const garbage = space.garbageSegments;
    if (this.exhausted && garbage < this.exhausted.garbage + space.collectorReserve) return false;
    return space.spare() < space.floorFor('write') + this.headroom();
  }

  /** Collecting early spares writes a stall, but waiting lets segments empty themselves. */
  private headroom(): number {
    return this.roundBudget() * 1.3;
  }

  /** Long rounds need fewer checkpoints, but the segments that are kept free for them make all others fuller. */
  private roundBudget(): number {
    const { space } = this;
    return Math.min(
      space.segmentsFor(2 * MAX_ROUND_BYTES),
      Math.max(space.collectorReserve, space.garbageSegments / 7),
    );
  }

  private nextJob(): (() => Promise<void>) | undefined {
    if (this.paused || this.health.brokenBecause !== undefined) return undefined;
    if (this.healer.needsHealing) return this.retry ? undefined : () => this.healer.heal();
    if (this.wanted === 'space') return () => this.makeRoom();
    if (this.tail() >= 1) return () => this.checkpoint();
    if (this.retry) return undefined;
    if (this.checkpointer.isUnfinished) return () => this.checkpoint();
    if (this.isShortOfSpace()) return () => this.makeRoom();
    return this.wanted === 'tidying' ? () => this.tidy() : undefined;
  }

  private async work(): Promise<void> {
    for (let job; (job = this.nextJob()); this.progress.notify()) {
      this.wanted = undefined;
      this.collectionError = undefined;
      await job().catch((failure: unknown) => {
        const error = this.environment.failStop?.contain(failure) ?? failure;
        if (isTransient(error)) this.backOff();
        else this.health.makeReadOnly(`housekeeping failed (${messageOf(error)})`);
      });
    }
  }

  private backOff(): void {
    if (this.paused) return;
    this.retry ??= this.environment.clock.after(RETRY_AFTER_ERROR_MS, () => {
      this.retry = undefined;
      this.wake();
    });
  }

  private async checkpoint(): Promise<void> {
    const reached = { bytes: this.log.journal.bytesSealed, blocks: this.committedBlocks };
    await this.checkpointer.run();
    this.atCheckpoint = reached;
  }

  private async makeRoom(): Promise<void> {
    const { space, log } = this;
    const { segmentBytes } = log.segments;
    const standing = (): number => space.spare() + log.journal.segmentsTaken;
    const before = standing();
    const failedBefore = this.failedCollections;
    const goal = Math.min(this.headroom(), space.segmentsFor(MAX_ROUND_BYTES));
    const isDesperate = this.streak.rounds > 0;
    this.round = { budget: isDesperate ? Infinity : this.roundBudget() };
    this.pacer.beginRound();
    const maxLive = segmentBytes - segmentBytes / 32 - BLOCK;
    const tried = await this.collect(maxLive, goal, !isDesperate).finally(() => (this.round = undefined));
    this.pacer.endRound();
    if (isTransient(this.collectionError)) return;
    this.streak = { balance: this.streak.balance + standing() - before, rounds: this.streak.rounds + 1 };
    const gained = this.streak.balance > 0;
    const hopeless = !gained && (tried === 0 || this.streak.rounds >= MAX_FRUITLESS_ROUNDS);
    const until =
      this.failedCollections > failedBefore ? this.environment.clock.now() + RETRY_AFTER_ERROR_MS : Infinity;
    this.exhausted = hopeless
      ? { committedBlocks: this.committedBlocks, garbage: space.garbageSegments, until }
      : undefined;
    if (gained || hopeless) this.streak = { balance: 0, rounds: 0 };
  }

  /** While idle, gives back segments that are cheap to empty. */
  private async tidy(): Promise<void> {
    const { segments } = this.log;
    const open = this.log.openSegments();
    const sparse = segments.victims(open, segments.segmentBytes / 2).length;
    if (sparse < 2 && this.committedBlocks === this.atCheckpoint.blocks && segments.emptied(open).length === 0) return;
    const usedBefore = segments.usedCount;
    const activeBefore = this.lastActive;
    await this.collect(sparse < 2 ? 0 : segments.segmentBytes / 2, this.space.segmentsFor(MAX_ROUND_BYTES));
    if (segments.usedCount < usedBefore && this.lastActive === activeBefore) this.wanted ??= 'tidying';
  }

  /** Empties segments until `goal` would be gained, then checkpoints. Returns how many it worked on. */
  private async collect(maxLive: number, goal: number, prefersOld = false): Promise<number> {
    const { segments } = this.log;
    const { round } = this;
    const open = this.log.openSegments();
    let gain = segments.emptied(open).length;
    let tried = 0;
    // A checkpoint that somebody else began could free a victim under us.
    await this.checkpointer.exclusively(async () => {
      const victims = segments.victims(this.log.openSegments(), maxLive, prefersOld);
      victims.sort((one, other) => Number(this.unread.has(one)) - Number(this.unread.has(other)));
      for (const victim of victims) {
        if (gain >= goal || this.paused || (tried > 0 && this.tail() >= 1)) break;
        const paysForCheckpoint = gain * segments.segmentBytes >= this.maps.cache.debt / 2;
        if (round && round.budget <= 0 && paysForCheckpoint) break;
        const moved = segments.liveIn(victim);
        if (!this.space.host.allows(moved, 0.1) && !(await this.space.host.allowsNow(moved, 0.1))) break;
        const fill = segments.liveIn(victim) / segments.segmentBytes;
        gain += 1 - fill;
        if (round) round.budget -= fill;
        const outcome = await this.empty(victim);
        if (outcome === 'unreadable') continue;
        tried++;
        if (outcome === 'stopped') break;
        this.checkpointer.expectEmpty(victim);
      }
    });
    if (round) round.budget = 0;
    await this.checkpoint();
    return tried;
  }

  /** A failed read loses nothing; collection tries again later. */
  private async empty(victim: number): Promise<'emptied' | 'stopped' | 'unreadable'> {
    try {
      const isEmptied = await this.collector.empty(victim);
      this.unread.delete(victim);
      return isEmptied ? 'emptied' : 'stopped';
    } catch (error) {
      this.failedCollections++;
      // It was reported the first time. If all of the device fails, so will the round's checkpoint.
      if (this.unread.has(victim)) return 'unreadable';
      this.unread.add(victim);
      this.environment.log.warn(`garbage collection paused: ${messageOf(error)}`);
      this.collectionError = error as Error;
      this.backOff();
      return 'stopped';
    }
  }
}
