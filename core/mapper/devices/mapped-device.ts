import { type BlockDevice, type BlockIo, PLAIN_TRAITS, type Traits } from '../../block/block-device.js';
import { type IoKind, type Operation } from '../../block/forwarder.js';
import type { Traffic } from '../../block/traffic.js';
import { allFinished, deferred, ignore, Mutex, Signal } from '../../runtime/async.js';
import { savedLater } from '../../runtime/dropped.js';
import { sleep } from '../../runtime/environment.js';
import { invalid, messageOf, Outage, StackError } from '../../runtime/errors.js';
import type { InFlight } from '../../runtime/in-flight.js';
import { FailStop, invariant } from '../../runtime/invariant.js';
import type { MemoryAccount } from '../../runtime/memory.js';
import { Requeue, type Target } from '../../target-api/target.js';
import { rangesUnder } from '../facts/index.js';
import type { Statistics } from '../statistics/statistics.js';
import { keepsState, type Segment } from '../tables/footprint.js';
import { KeptStates } from '../tables/kept-states.js';
import { Stacked } from '../tables/stacked.js';
import type { Table } from '../tables/table.js';
import { type Contract, ringNameOf } from './contract.js';
import { DeviceRing } from './device-ring.js';
import { Gate, type Request } from './gate.js';
import { DeviceLosses } from './losses.js';

/** How long a write waits for the owner of its range, while that is being moved or replaced. */
const LONGEST_CHANGE_MS = 30_000;
const CHANGE_POLL_MS = 10;

export function isStateless(segment: Segment): boolean {
  return !keepsState(segment) && !segment.target.leaseGate;
}

/** What a device is meant to be. */
export type Intent = Pick<
  MappedDevice,
  'name' | 'uuid' | 'live' | 'inactive' | 'staysSuspended' | 'removeWhenClosed' | 'removed'
>;

/** The part of `Persistence` that a device needs. */
export interface Recorder {
  /** Makes `change` durable, and only then calls `apply`. If it rejects, nothing has changed. */
  record(device: MappedDevice, change: Partial<Intent>, apply: () => void): Promise<void>;
  /** Makes the present state durable. After a failure it keeps trying. */
  save(device: MappedDevice): Promise<void>;
}

/**
 * A name with a live and an inactive table.
 *
 * - While suspended no request is inside the live table; new ones wait, and go to whichever table is live on resume.
 * - The live table is replaced only while suspended, and only once `persistence` has recorded that.
 * - What is held when the device closes fails. It is never let through.
 * - Once a bug has stopped it, every request fails, its tables reach no disk, and its ring keeps what it has.
 * - Callers run `suspend`, `resume` and `destroy` under `control`, unless it is being brought up and nobody can find it.
 */
export class MappedDevice extends Stacked implements BlockDevice {
  live: Table | undefined;
  inactive: Table | undefined;
  suspended = false;
  /** Until a command resumes it, unlike the moment that a reload takes. */
  staysSuspended = false;
  openCount = 0;
  /** Set until its first table has run. */
  isComingUp = true;
  /** It came back suspended, over devices that are suspended too. So it reads its disks only at its first resume. */
  isDormant = false;
  eventNumber = 0;
  ueventCount = 0;
  removeWhenClosed = false;
  removed = false;
  geometry: string | undefined;
  readonly control = new Mutex();
  readonly gate = new Gate();
  /** Resolves once its tables have let go of the devices below. */
  readonly closed = deferred();
  readonly kept = new KeptStates();
  readonly losses = new DeviceLosses(() => this.live);
  readonly ring: DeviceRing;
  readonly memory: MemoryAccount;
  readonly failStop: FailStop = new FailStop((bug) => this.onStop(bug));
  /** Set once a region was asked for. */
  statistics: Statistics | undefined;

  private readonly eventWaiters = new Set<() => void>();
  private mayWait = true;
  /** The live table, behind the ring if it needs one. */
  private io: BlockIo | undefined;
  /** It has its claims from before it touches any device. */
  private upcoming: Table | undefined;
  private markedAs: string | undefined;
  private suspendedUnflushed = false;
  private inFlight = 0;
  private readonly drained = new Signal();

  constructor(
    public name: string,
    public uuid: string,
    readonly minor: number,
    private readonly contract: Contract,
    readonly traffic: Traffic,
  ) {
    super();
    this.memory = contract.memory.open();
    this.ring = new DeviceRing(this, contract, this.failStop);
  }

  get table(): Table | undefined {
    return this.upcoming ?? this.live;
  }

  get hasNextTable(): boolean {
    return this.inactive !== undefined;
  }

  get size(): number {
    return this.live?.size ?? 0;
  }

  get traits(): Traits {
    return this.live?.traits ?? PLAIN_TRAITS;
  }

  get readOnly(): boolean {
    return this.live?.readOnly ?? false;
  }

  get lossCount(): number {
    return this.losses.count;
  }

  get obstacle(): string | undefined {
    return this.suspended ? `${this.name} is suspended` : this.live?.obstacle;
  }

  /** Names the data that it serves, if it is one line that can. */
  get identity(): string | undefined {
    return this.live?.segments.length === 1 ? this.live.segments[0]!.target.contentKey : undefined;
  }

  protected forward<T>(kind: IoKind, offset: number, length: number, operation: Operation<T>): Promise<T> {
    return this.serve({ kind, offset, length, turn: undefined, isOrphan: false, refusal: undefined }, operation);
  }

  /** The request is in `pending` until it ends. */
  async serve<T>(request: Request, operation: Operation<T>, pending?: InFlight<Request>): Promise<T> {
    const { kind, offset, length } = request;
    const { gate } = this;
    const id = pending?.add(request);
    try {
      for (let heldMs = 0; ;) {
        if (!gate.isClear)
          do await this.traffic.held(gate.pass(request));
          while (gate.holds(request));
        this.failStop.requireRunning();
        const table = this.live;
        if (!table || offset + length > table.size)
          throw new StackError('EIO', `${this.name} ends at byte ${this.size}`);
        if (kind === 'write' || kind === 'discard') {
          if (table.readOnly) throw new StackError('EROFS', `${this.name} is read-only`);
          const refusal = request.refusal?.(request);
          if (refusal) {
            if (!refusal.isChanging || !this.mayWait || heldMs >= LONGEST_CHANGE_MS) throw refusal.error;
            await this.traffic.held(sleep(this.contract.clock, CHANGE_POLL_MS));
            heldMs += CHANGE_POLL_MS;
            if (request.isOrphan) throw refusal.error;
            continue;
          }
          invariant(!this.suspended, 'a write reached a suspended table', this);
          this.losses.noteChange();
        }
        const onFlushed = kind === 'flush' ? this.beginFlush() : undefined;
        this.inFlight++;
        const endCounting = this.statistics?.begin(kind, offset, length);
        const began = this.traffic.begin();
        try {
          const result = await operation(this.io!, offset);
          this.failStop.requireRunning();
          onFlushed?.();
          if (!request.mustRepeat || request.isOrphan) return result;
          request.mustRepeat = false;
        } catch (error) {
          if (error instanceof Requeue && gate.holds(request)) continue;
          this.traffic.counts.errors++;
          throw error;
        } finally {
          this.traffic.end(kind, length, began);
          endCounting?.();
          if (--this.inFlight === 0) this.drained.notify();
        }
      }
    } catch (error) {
      throw this.failStop.contain(error);
    } finally {
      pending?.delete(id!);
      gate.leave(request);
    }
  }

  /** Resolves at the next event, at removal, or when `abandoned` does. */
  nextEvent(abandoned: Promise<void>): Promise<void> {
    return new Promise((resolve) => {
      this.eventWaiters.add(resolve);
      void abandoned.then(() => this.eventWaiters.delete(resolve) && resolve());
    });
  }

  wakeWaiters(): void {
    for (const wake of this.eventWaiters) wake();
    this.eventWaiters.clear();
  }

  /** Drains, flushes unless `noflush`, and holds new requests. As in Linux, a failed flush does not stop it. */
  async suspend(noflush: boolean): Promise<void> {
    await this.quiesce(noflush).catch((error: unknown) => {
      this.suspendedUnflushed = true;
      this.contract.log.warn(`${this.name}: ${messageOf(this.failStop.contain(error))}`);
    });
  }

  /** Makes the inactive table live, if there is one, and lets requests go on. */
  resume(noflush: boolean, persistence: Recorder, isRestored = false): Promise<void> {
    invariant(isRestored || this.control.isLocked, 'a resume did not wait for its turn', this);
    return this.failStop.run(() => this.goLive(noflush, persistence, isRestored));
  }

  /** Makes its inactive table live, as that was before a restart. */
  async restore(persistence: Recorder, staysSuspended: boolean): Promise<void> {
    const table = this.inactive!;
    const isOverSuspended = (above: Table | undefined): boolean =>
      [...(above?.dependencies.values() ?? [])].some(
        ({ device }) => device instanceof Stacked && (device.suspended || isOverSuspended(device.table)),
      );
    this.isDormant = staysSuspended && !table.segments.every(isStateless) && isOverSuspended(table);
    if (this.isDormant) return this.replaceTable(table, true, persistence);
    await this.resume(false, persistence, true);
    if (staysSuspended) await this.suspend(true);
  }

  /** Records whether a kill would hide a loss from a client. */
  readonly reviewLosses = (): void => {
    const { losses } = this.contract.rings;
    const name = this.losses.isUnheard || this.ring.isIncomplete ? ringNameOf(this) : undefined;
    if (name !== undefined) losses.setUnheard(name, true);
    if (this.markedAs !== undefined && this.markedAs !== name) losses.setUnheard(this.markedAs, false);
    this.markedAs = name;
  };

  /** For shutdown: no request may wait any longer, for a resume or for a path. */
  stopWaiting(): void {
    this.mayWait = false;
    this.gate.failHeld();
    for (const target of this.live?.targets ?? []) target.stopWaiting?.(false);
  }

  /**
   * Flushes and closes both tables. It always finishes, and then reports what could not be flushed.
   * If it `comesBack`, its next life makes up for that, or tells its clients.
   */
  async destroy(comesBack: boolean): Promise<void> {
    const { contract, losses } = this;
    invariant(comesBack || this.openCount === 0, 'a device that is open was to be removed', this);
    this.stopWaiting();
    try {
      if (!this.suspended) await this.quiesce(false);
      else if (!this.readOnly && !this.isDormant) await this.flushLive();
      if (losses.isUnreported)
        throw new Outage('writes were lost before they were flushed, and no client has been told');
    } finally {
      while (this.inFlight > 0) await this.drained.wait();
      const tables = [this.inactive, this.live];
      contract.lossReviews.delete(this.reviewLosses);
      if (comesBack && (losses.isUnheard || this.ring.isIncomplete)) contract.rings.losses.add(ringNameOf(this));
      if (this.markedAs !== undefined) contract.rings.losses.setUnheard(this.markedAs, false);
      this.ring.close(comesBack);
      losses.handOver(undefined, false);
      // Its targets may write until they have closed.
      this.upcoming = this.live;
      this.live = this.inactive = undefined;
      this.suspended = false;
      for (const table of tables) if (table) await this.closeTable(table);
      this.claimFor(undefined);
      this.memory.close();
      this.closed.resolve();
    }
  }

  async closeTable(table: Table): Promise<void> {
    await table.close().catch((error: unknown) => this.contract.log.warn(`${this.name}: ${messageOf(error)}`));
  }

  private onStop(bug: Error): void {
    const advice = 'it writes nothing more; restart the daemon, and report this';
    this.contract.log.warn(`${this.name}: stopped by a bug in dmstack: ${bug.message}; ${advice}`);
    for (const frame of bug.stack?.split('\n').slice(1) ?? []) this.contract.log.info(`${this.name}: ${frame.trim()}`);
    // The code that met the bug is still running, and must not be entered again.
    queueMicrotask(() => this.stopWaiting());
  }

  private async goLive(noflush: boolean, persistence: Recorder, isRestored: boolean): Promise<void> {
    const next = this.inactive;
    if (!next && !this.suspended) return;
    if (!next && !this.live) throw invalid(`${this.name} has no table to resume; load one first`);
    if (this.isDormant) await this.awaken(persistence);
    if (next) await this.replaceTable(next, noflush, persistence);
    else {
      this.contract.claims.requireSoleOwners(this, false);
      await persistence.record(this, { staysSuspended: false }, () => (this.staysSuspended = false));
    }
    try {
      for (const target of this.live!.targets) await target.beforeResume?.();
    } catch (error) {
      this.staysSuspended = true;
      await persistence.save(this).catch(savedLater);
      throw error;
    }
    this.run();
    if (this.isComingUp) await this.inherit(persistence, isRestored);
    this.release();
  }

  /** Leaves it as a suspend would have. */
  private async awaken(persistence: Recorder): Promise<void> {
    const { targets } = this.live!;
    for (const target of targets) await target.prepare?.();
    for (const target of targets) await target.beforeResume?.();
    this.isDormant = false;
    this.run();
    await this.inherit(persistence, true);
    await this.suspend(true);
  }

  private async replaceTable(next: Table, noflush: boolean, persistence: Recorder): Promise<void> {
    const previous = this.live;
    const wasRunning = !this.suspended;
    await this.suspend(noflush);
    this.failStop.requireRunning();
    this.contract.keepCrashLosses(this, ringNameOf(this));
    try {
      await this.prepare(next, persistence);
      this.failStop.requireRunning();
      invariant(this.suspended, 'a running table was to be replaced', this);
      // At the end, flushes get through.
      invariant(this.inFlight === 0 || !this.mayWait, 'a request is inside a suspended table', this);
      const change = { live: next, inactive: undefined, staysSuspended: false };
      this.ring.beforeReplace(next);
      await persistence.record(this, change, () => {
        this.losses.handOver(next, this.suspendedUnflushed);
        Object.assign(this, change);
        this.io = this.ring.ioFor(next);
      });
      invariant(this.live === next, 'a table was recorded, and did not go live', this);
    } catch (error) {
      this.claimFor(undefined);
      if (wasRunning) {
        this.run();
        this.release();
      }
      throw error;
    }
    this.claimFor(undefined);
    this.contract.lossReviews.add(this.reviewLosses);
    this.reviewLosses();
    if (previous) await this.closeTable(previous);
    this.contract.facts.forgetRefusal(this.name);
    await this.contract.facts.review();
  }

  /** As in Linux, a table that cannot go live is gone. */
  private async prepare(next: Table, persistence: Recorder): Promise<void> {
    try {
      next.requireRanges();
      this.claimFor(next);
      this.contract.claims.requireSoleOwners(this, true);
      const types = next.segments.map(({ type }) => type);
      for (const target of this.live?.targets ?? []) await target.beforeReplace?.(types);
      if (this.contract.facts.hasStaleMember(this, () => rangesUnder(this, { start: 0, end: next.size })))
        throw new StackError(
          'EBUSY',
          `the table maps a member of ${this.name} that lacks writes; wait until it is in sync, or map one that is`,
        );
      for (const hold of next.holds.splice(0)) hold();
      if (!this.isDormant) for (const target of next.targets) await target.prepare?.();
      await this.contract.facts.flush();
    } catch (error) {
      this.failStop.contain(error);
      this.inactive = undefined;
      await persistence.save(this).catch(savedLater);
      await this.closeTable(next);
      throw error;
    }
  }

  private async quiesce(noflush: boolean): Promise<void> {
    if (this.suspended) return;
    this.gate.setShut(true);
    const targets = this.live?.targets ?? [];
    for (const target of targets) target.stopWaiting?.(noflush);
    while (this.inFlight > 0) await this.drained.wait();
    try {
      if (!noflush && !this.readOnly) await this.flushLive();
    } finally {
      const suspend = async (target: Target): Promise<void> => target.suspend?.(noflush);
      await allFinished(targets.map((target) => suspend(target).catch(this.failStop.rethrow))).finally(
        () => (this.suspended = true),
      );
    }
  }

  /** With nothing, the claims are the live table's again. */
  private claimFor(upcoming: Table | undefined): void {
    this.upcoming = upcoming;
    this.contract.claims.update(this);
    if (!upcoming) this.contract.guards.forgetUnownedLeases();
  }

  /** Call the result if the flush has succeeded. */
  private beginFlush(): () => void {
    const onFlushed = this.losses.beginFlush();
    const { isIncomplete } = this.ring;
    return () => {
      onFlushed();
      if (isIncomplete) this.completeRing();
    };
  }

  private async flushLive(): Promise<void> {
    if (!this.live) return;
    await this.failStop.run(() => this.io!.flush()).finally(this.reviewLosses);
    this.completeRing();
  }

  private completeRing(): void {
    this.ring.isIncomplete = false;
    this.reviewLosses();
  }

  /** No user gets in before the writes of the device's last life. */
  private async inherit(persistence: Recorder, isRestored: boolean): Promise<void> {
    try {
      await this.ring.inherit(this.live!, isRestored);
      this.isComingUp = false;
    } catch (error) {
      this.failStop.contain(error);
      await this.suspend(true);
      this.staysSuspended = true;
      await persistence.save(this).catch(savedLater);
      throw error;
    }
  }

  private run(): void {
    this.suspended = this.suspendedUnflushed = false;
    if (this.live) this.io = this.ring.ioFor(this.live);
    for (const target of this.live?.targets ?? []) target.resume?.();
    if (!this.mayWait) this.stopWaiting();
  }

  private release(): void {
    this.gate.setShut(false);
    // If that fails, the mark stays.
    if (this.ring.isIncomplete) this.flush().catch(ignore);
  }
}
