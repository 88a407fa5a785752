import type { Extent, WriteKind } from '../../../block/block-device.js';
import { Pace } from '../../../block/pace.js';
import { coalesced, ignore, Mutex } from '../../../runtime/async.js';
import { retriedLater } from '../../../runtime/dropped.js';
import type { Timer } from '../../../runtime/environment.js';
import { codeOf, isTransient, NotOurs, StackError } from '../../../runtime/errors.js';
import { invariant } from '../../../runtime/invariant.js';
import type { Session } from '../../../target-api/session-target.js';
import type { Redundancy, TargetContext, HealthAlert } from '../../../target-api/target.js';
import type { Member } from './member.js';
import { type Faults, MemberSet } from './member-set.js';
import type { Change, Scheme } from './scheme.js';
import type { ArrayState } from './state.js';
import { Sync } from './sync.js';
import { healthAlertOf } from './health.js';

const TICK_MS = 1000;
const MAX_OWED_WITH_DISCARDS = 4096;

/** Where an array's state outlasts it. */
export interface ArrayMetadata {
  readonly state: ArrayState;
  /** Whether it holds all that a resume needs. */
  readonly isOnDisks: boolean;
  /** False while a part of it has failed, and saving again may mend that. */
  readonly isComplete: boolean;
  /** Keeps other writers out. */
  begin(): Promise<void>;
  /** In place of `begin`, for an array that only reads: its requests fail once another writer has come. */
  watch(): void;
  /** One call at a time. It hands `leaveOut` the members whose metadata fails. */
  save(leaveOut: (faults: Faults) => Promise<boolean>): Promise<void>;
  /** Rejects unless the member may come back. It may find that the member must be rebuilt whole. */
  welcome(member: Member): Promise<void>;
  end(): Promise<void>;
  abandon(): void;
}

export interface ArrayOptions {
  /** Bytes a second. */
  minRate?: number | undefined;
  maxRate?: number | undefined;
  /** How long a region stays marked after its last write, at least. */
  sweepMs: number;
  onLoss: () => void;
  /** Set if its target can hear after a kill which writes were under way. */
  notesWrites?: boolean;
  /** Told when a member has come back. */
  onReturn?(): void;
}

/** An array that runs. */
export class RedundantArray implements Session {
  readonly state: ArrayState;
  readonly sync: Sync;
  private readonly memberSet: MemberSet;
  private readonly pace: Pace;
  private readonly checkpoints = new Mutex();
  private readonly probed = new Set<Member>();
  private savedChanges = -1;
  private isRunning = false;
  private timer: Timer | undefined;
  private ticking: Promise<void> | undefined;
  private sweptAt = 0;
  /** Set until the first write after a checkpoint, so that the bitmaps are not searched at each. */
  private mayBeAtRest = true;
  private writesBegun = 0;
  private writesEnded = 0;
  /** The metadata may say that only `failedWrites` are in doubt. */
  private isNarrowed = false;

  constructor(
    private readonly metadata: ArrayMetadata,
    private readonly scheme: Scheme,
    private readonly options: ArrayOptions,
    private readonly context: TargetContext,
  ) {
    this.state = Object.assign(metadata.state, { store: this.save });
    const { hasParity } = scheme;
    const survives = scheme.survives.bind(scheme);
    this.memberSet = new MemberSet(
      this.state,
      { hasParity, survives, onLoss: options.onLoss, onChange: () => this.wake() },
      context,
    );
    this.pace = new Pace(context.clock, options.minRate, options.maxRate);
    this.sync = new Sync(this.memberSet, scheme, this.pace, () => this.checkpoint(false), context);
  }

  get tableBytes(): number {
    const { missed, torn, savedTorn, intent } = this.state;
    return missed.bytes.length + torn.bytes.length + savedTorn.bytes.length + intent.memoryBytes;
  }

  /** A crash now would cost the missing member's data in every marked region. */
  private get isExposed(): boolean {
    return this.scheme.hasParity && !this.state.isWhole;
  }

  private get isSaved(): boolean {
    return this.savedChanges === this.state.changes && this.metadata.isComplete;
  }

  get holdsNoWrites(): boolean {
    return this.isSaved && !this.isExposed && !this.state.members.some(({ owes }) => owes);
  }

  redundancy(): Redundancy {
    const { members, size } = this.state;
    const { action, position, mismatchedBytes } = this.sync;
    const inSync = members.filter(({ isRecordedInSync }) => isRecordedInSync).length;
    return {
      members: members.length,
      inSync,
      action,
      progress: position / size,
      mismatchedSectors: mismatchedBytes / 512,
    };
  }

  /** Whether it is in the array only because it cannot be spared. */
  isFailing(member: Member): boolean {
    return member.owes || this.memberSet.failing.has(member);
  }

  healthAlert(): HealthAlert | undefined {
    return healthAlertOf(this.memberSet, this.sync, this.scheme.hasParity, this.context.deviceName());
  }

  /** Takes the metadata, and writes what the table changes. */
  async begin(): Promise<void> {
    try {
      await this.metadata.begin();
      await this.save();
    } catch (error) {
      this.abandon();
      throw error;
    }
  }

  run(): void {
    if (this.context.readOnly) return this.metadata.watch();
    this.isRunning = true;
    this.sync.start();
    this.tickAfter(0);
    // An array that was not read anew at this resume.
    if (!this.metadata.isOnDisks) for (const member of this.state.members) void this.readmit(member);
  }

  async pause(): Promise<boolean> {
    this.isRunning = false;
    this.timer?.cancel();
    this.timer = undefined;
    await Promise.all([this.sync.stop(), this.ticking]);
    if (this.context.readOnly) return false;
    // A member that still owes keeps the array from ending clean, below.
    await this.memberSet.pay().catch(ignore);
    await this.checkpoint(true).finally(() => this.context.underWay.end());
    if (!this.metadata.isOnDisks || this.state.members.some(({ owes }) => owes)) return false;
    await this.metadata.end();
    return true;
  }

  abandon(): void {
    this.isRunning = false;
    this.timer?.cancel();
    void this.sync.stop();
    this.context.underWay.end();
    this.metadata.abandon();
    // Reads may have shown them.
    if (this.state.members.some(({ owes }) => owes)) this.options.onLoss();
  }

  read(offset: number, into: Buffer): Promise<void> {
    return this.scheme.read(this.memberSet, offset, into);
  }

  write(offset: number, data: Buffer, writeKind?: WriteKind): Promise<void> {
    return this.change({ offset, length: data.length, data, writeKind });
  }

  writeZeroes(offset: number, length: number, mayUnmap: boolean): Promise<void> {
    return this.change({ offset, length, data: undefined, mayUnmap });
  }

  /** A discard could leave the copies different. */
  discard(offset: number, length: number): Promise<void> {
    return this.writeZeroes(offset, length, true);
  }

  async flush(): Promise<void> {
    if (this.context.readOnly) return;
    if (this.isExposed && !this.state.intent.marked.isEmpty) return this.checkpoint(true);
    await this.memberSet.flush();
    const { changes } = this.state;
    if (this.savedChanges !== changes) await this.save();
    invariant(
      this.savedChanges >= changes,
      'a flush was to succeed before it was recorded who is behind',
      this.context,
    );
  }

  async extents(offset: number, length: number): Promise<Extent[]> {
    // It is never wrong to call a range data.
    const extents = await this.scheme.extents?.(this.memberSet, offset, length)?.catch(() => undefined);
    return extents ?? [{ length, hole: false }];
  }

  /** Takes what parity gives in the torn regions, right or not. */
  async acceptTorn(): Promise<void> {
    const { state } = this;
    const first = state.torn.next(0);
    if (first === state.size) return;
    state.freshFrom = state.savedFreshFrom = Math.min(state.savedFreshFrom, first);
    state.torn.remove(0, state.size);
    this.pace.wake();
    await this.checkpoint(false);
  }

  /** These members may hold anything now. One that the array cannot do without is taken as it is. */
  async distrust(members: Member[]): Promise<void> {
    const { state } = this;
    const error = new NotOurs('its disk was replaced');
    for (const member of members) {
      if (!(await this.memberSet.leaveOut(new Map([[member, { error, doing: 'read' }]])))) continue;
      member.startOver();
      state.missed.add(0, state.size);
      if (!this.context.readOnly) await this.save();
      member.isReplaced = true;
    }
    this.wake();
  }

  readonly save = coalesced(async () => {
    const { changes } = this.state;
    await this.metadata.save((faults) => this.memberSet.leaveOut(faults));
    this.savedChanges = changes;
  });

  private async change(change: Change): Promise<void> {
    const { state, memberSet, scheme } = this;
    if (state.members.some(({ owes, owesTooMuch }) => owes && owesTooMuch))
      await memberSet.pay().catch((error: Error) => this.mayMakeRoom(change, error) || Promise.reject(error));
    const [start, end] = scheme.spanOf(change.offset, change.length);
    if (!this.timer) this.wake();
    state.intent.marksAhead = state.isWhole;
    const { underWay } = this.context;
    if (this.mayBeAtRest && this.options.notesWrites && !underWay.isKept && this.isSaved && state.isAtRest)
      underWay.begin();
    this.mayBeAtRest = false;
    await state.intent.during(start, end, async () => {
      this.writesBegun++;
      const held = state.lock.acquire(start, end);
      try {
        if (held.granted) await held.granted;
        if (this.isNarrowed) await this.widen();
        if (!state.isAllUp) state.missed.add(start, end);
        invariant(state.intent.marked.covers(start, end), 'a region was to be written with no mark', this.context);
        const onWritten = underWay.add(start, end);
        await scheme.write(memberSet, change);
        onWritten?.();
      } catch (error) {
        underWay.end();
        throw error;
      } finally {
        this.writesEnded++;
        state.lock.release(held);
      }
    });
  }

  /** A discard that fails in turn waits in memory too, so only so many are let by. */
  private mayMakeRoom({ mayUnmap }: Change, error: Error): boolean {
    const isBounded = this.state.members.every(({ owedRanges }) => owedRanges.length < MAX_OWED_WITH_DISCARDS);
    return !!mayUnmap && codeOf(error) === 'ENOSPC' && isBounded;
  }

  private async widen(): Promise<void> {
    this.state.failedWrites = undefined;
    await this.save();
    this.isNarrowed = false;
  }

  /** Writes that wait in memory keep every mark set. A crash would then cost a missing member far more than their rows. */
  private async flushAndNarrow(): Promise<void> {
    const { state, memberSet, writesEnded } = this;
    const { lossCount } = memberSet;
    const ranges = state.members.flatMap(({ owedRanges }) => owedRanges);
    await memberSet.flush();
    if (!this.scheme.hasParity || this.writesBegun !== writesEnded || lossCount !== memberSet.lossCount) return;
    state.failedWrites = ranges;
    this.isNarrowed = true;
  }

  /** Flushes, and then records the progress of a sync and clears the marks of idle regions. */
  private checkpoint(isThorough: boolean): Promise<void> {
    return this.checkpoints.run(async () => {
      const { state, memberSet } = this;
      const { members, size, freshFrom } = state;
      const torn = state.torn.copy();
      const { lossCount } = memberSet;
      const cursors = members.map(({ validTo, absences }) => ({ validTo, absences }));
      this.sweptAt = this.context.clock.now();
      if (members.some(({ owes }) => owes)) await this.flushAndNarrow();
      else await state.intent.sweep(isThorough, () => memberSet.flush());
      if (lossCount === memberSet.lossCount && !members.some(({ owes }) => owes)) {
        state.isResyncUnrecorded = state.needsResync;
        state.savedTorn = torn;
        state.savedFreshFrom = freshFrom < size ? freshFrom : Infinity;
        if (freshFrom >= size) state.freshFrom = Infinity;
        members.forEach((member, i) => {
          const { validTo, absences } = cursors[i]!;
          if (!member.isUp || member.isInSync || member.absences !== absences) return;
          member.savedTo = validTo;
          if (validTo < size) return;
          member.fallBehind(false, Infinity);
          member.isBlank = false;
          member.isUnrecorded = true;
          this.context.log.info(`member ${i} is in sync`);
        });
        if (state.isWhole) state.missed.remove(0, size);
      }
      await this.save();
      this.mayBeAtRest = true;
      // Only now may a status say that the sync is over: its user may drop a member at once.
      state.isResyncUnrecorded = false;
      for (const member of members) member.isUnrecorded = false;
    });
  }

  private async sweep(): Promise<void> {
    this.sweptAt = this.context.clock.now();
    const skips = await this.checkpoints.run(async () => !this.isExposed && this.state.intent.skipsSweep());
    if (!skips) await this.checkpoint(false);
  }

  private wake(): void {
    this.sync.kick();
    this.tickAfter(this.savedChanges === this.state.changes ? TICK_MS : 0);
  }

  private tickAfter(milliseconds: number): void {
    if (!this.isRunning || this.timer) return;
    this.timer = this.context.clock.after(milliseconds, () => {
      this.ticking = this.tick().then(() => {
        const { members, intent } = this.state;
        this.timer = undefined;
        const isDue = (member: Member): boolean => this.isFailing(member) || this.mayReturn(member);
        if (members.some(isDue) || !intent.marked.isEmpty || !this.isSaved) this.tickAfter(TICK_MS);
      });
    });
  }

  private async tick(): Promise<void> {
    const { state, context } = this;
    await this.memberSet.pay().catch(retriedLater);
    const isSweepDue = context.clock.now() - this.sweptAt >= (this.isExposed ? 0 : this.options.sweepMs);
    if (isSweepDue && !state.intent.marked.isEmpty) await this.sweep().catch(retriedLater);
    if (!this.isSaved) await this.save().catch(retriedLater);
    if (this.memberSet.failing.size > 0) await this.retryFailing().catch(retriedLater);
    if (state.intent.marked.isEmpty) context.underWay.end();
    // A member that hangs must not hold up a suspend.
    for (const member of state.members) if (this.mayReturn(member)) void this.readmit(member);
  }

  /** Only another try can tell that they work again. */
  private async retryFailing(): Promise<void> {
    const { failing } = this.memberSet;
    const before = new Map(failing);
    await this.memberSet.flush();
    for (const member of before.keys()) await member.reach();
    await this.save();
    for (const [member, fault] of before) if (failing.get(member) === fault) failing.delete(member);
  }

  /** As in Linux, a member with any other fault stays out until the next resume. */
  private mayReturn({ fault, isReplaced }: Member): boolean {
    return fault !== undefined && (isReplaced || isTransient(fault.error) || fault.error instanceof NotOurs);
  }

  /** Tries to take a member back. */
  async readmit(member: Member): Promise<void> {
    const { fault } = member;
    if (!fault || this.probed.has(member)) return;
    this.probed.add(member);
    try {
      await member.probe();
      await this.metadata.welcome(member);
      if (!this.isRunning) return;
      member.losses.takeLoss();
      member.fault = undefined;
      member.isReplaced = false;
      this.state.markLacking(member);
      this.state.changes++;
      this.context.log.info(`member ${member.index} is back, and catches up`);
      this.options.onReturn?.();
      this.wake();
    } catch (error) {
      if (error instanceof StackError && (isTransient(error) || error instanceof NotOurs)) fault.error = error;
    } finally {
      this.probed.delete(member);
    }
  }
}
