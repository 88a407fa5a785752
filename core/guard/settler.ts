import { MiB, type PathDevice } from '../block/block-device.js';
import type { Patch } from '../block/overlay.js';
import { RetryBudget } from '../block/retry-budget.js';
import { allFinished, coalesced } from '../runtime/async.js';
import type { Timer } from '../runtime/environment.js';
import { codeOf, isDiskRefusal, LostWrites, TryAgain } from '../runtime/errors.js';
import { invariant } from '../runtime/invariant.js';
import { GAP_MS } from './contact.js';
import type { GuardedDisk } from './guarded-disk.js';
import { Repairs } from './repairs.js';
import type { Route } from './route.js';
import type { Debt } from './unflushed.js';

/** It flushes by itself once the writes have paused, and at the latest after so many ticks. */
const TICK_MS = 500;
const MAX_TICKS = 10;
const PAST_MS = 60_000;
/** What is kept to be looked for, if nothing may be sent twice. */
const WATCHED_BYTES = 4 * MiB;

/** A path with writes that no flush has covered. It is watched for that long, even if a reload takes it out of its table. */
interface DirtyPath {
  /** The sequence of its last write, and of the last that is dealt with. */
  last: number;
  settled: number;
  /** For a path that cannot say when it loses writes, only that it has. */
  readonly lossCount: number;
  readonly unwatch: (() => void) | undefined;
}

/** Brings a guard's acknowledged writes to the disk for good: at a flush, and by itself. */
export class Settler {
  /** Set while the ring lacks an acknowledged write, so that a kill would hide its loss. */
  mustFlush = false;
  gaps = 0;
  /** Counts the flushes that told of a loss. A write that was under way at one may be among the lost. */
  failedFlushes = 0;
  /** The routes that take requests now. */
  private readonly routes = new Set<Route>();
  private readonly flushes = new WeakMap<Route, () => Promise<void>>();
  /** The routes whose next flush somebody waits for. */
  private readonly awaited = new WeakSet<Route>();
  private readonly dirty = new Map<PathDevice, DirtyPath>();
  private readonly repairs: Repairs;
  private flushedThrough = 0;
  /** With replay off: unflushed writes up to this sequence are no longer kept, so nobody could look for them. */
  private unkeptThrough = 0;
  /** Up to this sequence the ring lacks writes that were acknowledged, so the next daemon must report a loss. */
  private unrecordedThrough = 0;
  private markedNames: readonly string[] = [];
  /** Writes up to this sequence came before a time in which another host may have written. */
  private beforeGap = 0;
  private timer: Timer | undefined;
  private isTicking = false;
  private background: { route: Route; work: Promise<void> } | undefined;
  private wantsBackground = false;

  constructor(private readonly guard: GuardedDisk) {
    this.repairs = new Repairs(guard, () => this.gaps);
  }

  get isFull(): boolean {
    const { unflushed, host } = this.guard;
    return unflushed.bytes > (unflushed.limitFor(host.replayBytes()) || Infinity);
  }

  get isSettled(): boolean {
    const { debts, doubts } = this.guard;
    return this.dirty.size === 0 && debts.owed.isEmpty && !doubts.needsReview;
  }

  resume(route: Route): void {
    this.routes.add(route);
    if (!this.isSettled) this.inBackground();
  }

  async suspend(route: Route): Promise<void> {
    this.routes.delete(route);
    if (this.background?.route === route) await this.background.work;
  }

  stop(): void {
    this.routes.clear();
    this.timer?.cancel();
    for (const device of this.dirty.keys()) this.markClean(device);
  }

  /** Call when a write has been acknowledged. `lossCount` is the path's, from before it was sent. */
  written(device: PathDevice, lossCount: number, isUnrecorded: boolean): void {
    const { sequence, unflushed, ring, host } = this.guard;
    const path = this.dirty.get(device);
    if (path) path.last = sequence;
    else {
      const unwatch = device.watchLoss?.(() => this.replay(device));
      this.dirty.set(device, { last: sequence, settled: sequence - 1, lossCount, unwatch });
    }
    this.mustFlush ||= isUnrecorded && !ring.isPrivate;
    const windowBytes = host.replayBytes();
    if (windowBytes === 0 || this.hasUnkept) return this.watchOnly();
    if (unflushed.bytes > unflushed.limitFor(windowBytes) / 2 && !this.background) this.inBackground();
    if (!this.isTicking && unflushed.bytes > 0) this.tick(1);
  }

  /** The far side of `device` may have lost its cache. */
  replay(device: PathDevice): void {
    const path = this.dirty.get(device);
    if (!path) return;
    this.markClean(device);
    if (path.settled < this.unkeptThrough) this.guard.noteLoss();
    const owed = this.guard.unflushed.writtenThrough(device, path.settled);
    this.owe(owed, path.settled < this.beforeGap || !device.watchLoss);
  }

  /** The ring lacks the last write, and nobody waits for its flush. */
  noteUnrecorded(): void {
    if (this.unrecordedThrough <= this.flushedThrough) this.markUnheard(true);
    this.unrecordedThrough = this.guard.sequence;
  }

  /** Another host may have written since our last answer. */
  afterGap(): void {
    this.gaps++;
    this.beforeGap = this.guard.sequence;
    this.guard.debts.distrust();
  }

  /** Returns whether anything was unflushed. */
  forgetAll(): boolean {
    const { unflushed, sequence } = this.guard;
    const hadWrites = unflushed.bytes > 0 || this.hasUnkept;
    for (const device of this.dirty.keys()) this.markClean(device);
    unflushed.dropThrough(Infinity);
    unflushed.forgetPast();
    this.noteFlushed(sequence);
    return hadWrites;
  }

  flush(route: Route): Promise<void> {
    this.awaited.add(route);
    return this.nextFlush(route);
  }

  /** Flushes before the patch is sent. A disk that is too full to flush must still get what frees its space. */
  async makeRoom(route: Route, { content }: Patch): Promise<void> {
    const { unflushed, host } = this.guard;
    await this.flush(route).catch((error: unknown) => {
      const freesSpace = content === 'unknown' || content === 'holes';
      if (!freesSpace || codeOf(error) !== 'ENOSPC' || unflushed.bytes > 2 * host.replayBytes()) throw error;
    });
  }

  lookFirst(route: Route): Promise<void> {
    return this.repairs.lookFirst(route);
  }

  inBackground(): void {
    this.wantsBackground = true;
    const route = [...this.routes].find(({ hasLivePath }) => hasLivePath);
    if (this.background || !route) return;
    this.wantsBackground = false;
    const work = this.nextFlush(route).then(
      () => {
        this.background = undefined;
        if (this.wantsBackground && !this.isSettled) this.inBackground();
      },
      // Each client's own flush meets the same failure, and a path that returns brings another attempt.
      () => (this.background = undefined),
    );
    this.background = { route, work };
  }

  get hasUnkept(): boolean {
    return this.unkeptThrough > this.flushedThrough;
  }

  /** It never flushes by itself, as Linux does not. A kill must then report what it has not kept. */
  private watchOnly(): void {
    const { unflushed, sequence } = this.guard;
    if (!this.hasUnkept) {
      if (unflushed.bytes <= WATCHED_BYTES) return;
      this.noteUnrecorded();
      unflushed.dropThrough(sequence);
      unflushed.forgetPast();
    }
    this.unkeptThrough = this.unrecordedThrough = sequence;
  }

  private noteFlushed(sequence: number): void {
    if (this.flushedThrough < this.unrecordedThrough && sequence >= this.unrecordedThrough) this.markUnheard(false);
    this.flushedThrough = Math.max(this.flushedThrough, sequence);
  }

  private markUnheard(isUnheard: boolean): void {
    const { ring, host } = this.guard;
    if (isUnheard) this.markedNames = ring.label.names;
    for (const name of this.markedNames) host.rings.losses.setUnheard(name, isUnheard);
  }

  private nextFlush(route: Route): Promise<void> {
    if (!this.flushes.has(route))
      this.flushes.set(
        route,
        coalesced(() => this.flushAll(route)),
      );
    return this.flushes.get(route)!();
  }

  private get hasNothingToFlush(): boolean {
    const { unflushed, leases } = this.guard;
    return this.isSettled && unflushed.bytes === 0 && !leases.wantsFlush && !this.repairs.isReviewing;
  }

  private async flushAll(route: Route): Promise<void> {
    const { guard, repairs } = this;
    const { debts, doubts } = guard;
    // The flush before it may have done the work. A needless one would choose a path group, where Linux shows none.
    if (!this.awaited.delete(route) && this.hasNothingToFlush) return;
    for (const retryBudget = new RetryBudget(guard.host.clock); ;) {
      await repairs.repay(route);
      // A disk that is out of reach and has nothing to flush may still be closed cleanly.
      if (this.dirty.size === 0 && route.isStopping && !route.hasLivePath) return;
      const endReview = doubts.needsReview || repairs.isReviewing ? await repairs.review(route) : undefined;
      const covered = guard.sequence;
      const { changes } = debts;
      const devices = [...this.dirty.keys()];
      if (devices.length === 0) await guard.send(route, 0, (device) => this.flushIdle(device));
      const taken: boolean[] = [];
      await allFinished(
        devices.map(async (device) => taken.push(await this.flushPath(route, device, covered, retryBudget))),
      );
      if (taken.includes(false) || debts.changes !== changes || !debts.owed.isEmpty) continue;
      for (const { settled } of this.dirty.values())
        invariant(settled >= covered, 'a flush has left out a path with older writes');
      repairs.trustsReads = true;
      this.noteFlushed(covered);
      this.mustFlush &&= covered < guard.sequence;
      guard.unflushed.dropThrough(covered);
      guard.leases.flushed(covered);
      return endReview?.();
    }
  }

  /** Resolves with whether the path took the flush. */
  private async flushPath(
    route: Route,
    device: PathDevice,
    covered: number,
    retryBudget: RetryBudget,
  ): Promise<boolean> {
    const path = this.dirty.get(device)!;
    const sentAt = this.guard.host.clock.now();
    try {
      await device.flush();
      if (this.guard.contact.wasHeldUp(sentAt)) this.afterGap();
      if (device.lossCount !== path.lossCount) throw new LostWrites();
    } catch (error) {
      if (this.guard.debts.owed.isEmpty) this.guard.unflushed.dropRepaid();
      // Whatever the cause, the cache may be gone: what it held must be written again before a flush can succeed.
      this.replay(device);
      if (tellsOfLoss(error)) this.replayAll(device);
      if (isDiskRefusal(error)) throw error;
      if (!(error instanceof LostWrites)) await route.holdOrFail(device, error, retryBudget);
      return false;
    }
    path.settled = Math.max(path.settled, covered);
    if (path.last <= covered && this.dirty.get(device) === path) this.markClean(device);
    return true;
  }

  /** Nothing is unflushed as this begins, but its failure may be about a write that came meanwhile. */
  private async flushIdle(device: PathDevice): Promise<void> {
    try {
      await device.flush();
    } catch (error) {
      if (tellsOfLoss(error)) this.replayAll(device);
      // A host that has written nothing has nothing to flush on a disk that another has reserved.
      if (codeOf(error) !== 'EPERM') throw error;
    }
  }

  /** All paths may share one cache, which tells only one flush of what it has lost. That one went down `told`. */
  private replayAll(told: PathDevice): void {
    const paths = [...this.dirty];
    this.failedFlushes++;
    // With replay off it does as Linux does, which takes the next path's flush at its word.
    this.repairs.trustsReads = this.guard.host.replayBytes() === 0;
    for (const [device] of paths) this.markClean(device);
    if (paths.some(([, { settled }]) => settled < this.unkeptThrough)) this.guard.noteLoss();
    this.owe(this.guard.unflushed.writtenThroughAny(), this.flushedThrough < this.beforeGap || !told.watchLoss);
  }

  private owe(owed: readonly Debt[], needsLook: boolean): void {
    const { debts, host } = this.guard;
    if (owed.length === 0) return;
    debts.add(host.replayBytes() === 0 ? owed.map((debt) => ({ ...debt, isOrphan: true })) : owed, needsLook);
    this.inBackground();
  }

  private markClean(device: PathDevice): void {
    this.dirty.get(device)?.unwatch?.();
    this.dirty.delete(device);
  }

  private tick(count: number): void {
    const { guard } = this;
    const { clock } = guard.host;
    const { sequence } = guard;
    const dueAt = clock.now() + TICK_MS;
    this.isTicking = true;
    this.timer?.cancel();
    this.timer = clock.after(TICK_MS, () => {
      // The process has been paused.
      if (clock.now() - dueAt > GAP_MS) this.afterGap();
      const isDue = (count > 1 && guard.sequence === sequence) || count >= MAX_TICKS;
      if (guard.unflushed.bytes === 0) return this.rest();
      if (isDue) this.inBackground();
      this.tick(isDue ? 1 : count + 1);
    });
    this.timer.unref?.();
  }

  private rest(): void {
    this.isTicking = false;
    this.timer = this.guard.host.clock.after(PAST_MS, () => this.guard.unflushed.forgetPast());
    this.timer.unref?.();
  }
}

/** Whether the far side may have tried to flush, and failed. */
function tellsOfLoss(error: unknown): boolean {
  return !(error instanceof TryAgain) && ['EIO', 'ENOSPC', 'ENODATA'].includes(codeOf(error));
}
