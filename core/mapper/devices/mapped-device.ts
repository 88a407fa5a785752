import { type BlockDevice, PLAIN_TRAITS, SECTOR, type Traits } from '../../block/block-device.js';
import { Forwarder, type IoKind, type Operation } from '../../block/forwarder.js';
import type { Traffic } from '../../block/traffic.js';
import { allFinished, deferred, ignore, Mutex, Signal } from '../../runtime/async.js';
import type { Logger } from '../../runtime/environment.js';
import { invalid, messageOf, Outage, StackError } from '../../runtime/errors.js';
import { Requeue } from '../../target-api/target.js';
import type { Statistics } from '../statistics/statistics.js';
import { KeptStates } from '../tables/kept-states.js';
import type { Segment, Table } from '../tables/table.js';
import { Gate, type Request } from './gate.js';

/** What a device is meant to be. */
export type Intent = Pick<
  MappedDevice,
  'name' | 'uuid' | 'live' | 'inactive' | 'staysSuspended' | 'removeWhenClosed' | 'removed'
>;

/** The part of a keeper that a device needs. */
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
 * - The live table is replaced only while suspended, and only once the keeper has recorded that.
 * - What is held when the device closes fails. It is never let through.
 * - Callers run `suspend`, `resume` and `destroy` under `control`.
 */
export class MappedDevice extends Forwarder implements BlockDevice {
  live: Table | undefined;
  inactive: Table | undefined;
  suspended = false;
  /** Until a command resumes it, unlike the moment that a reload takes. */
  staysSuspended = false;
  openCount = 0;
  /** Tables that keep metadata on it. */
  metadataUsers = 0;
  /** The `lossCount` that a client has last been told of. */
  reportedLosses = 0;
  hasHadClient = false;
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
  /** Set once a region was asked for. */
  statistics: Statistics | undefined;

  private readonly eventWaiters = new Set<() => void>();
  private mayWait = true;
  private earlierLosses = 0;
  private suspendedUnflushed = false;
  private inFlight = 0;
  private readonly drained = new Signal();

  constructor(
    public name: string,
    public uuid: string,
    readonly minor: number,
    private readonly log: Logger,
    readonly traffic: Traffic,
  ) {
    super();
  }

  get size(): number {
    return this.live?.size ?? 0;
  }

  get traits(): Traits {
    const lowers = [...(this.live?.dependencies.values() ?? [])].map(({ device }) => device.traits);
    const sectorSize = [...lowers, ...(this.live?.targets ?? [])].reduce(
      (largest, { sectorSize = SECTOR }) => Math.max(largest, sectorSize),
      SECTOR,
    );
    const refusesDiscard = this.live?.segments.every(({ target }) => target.refusesDiscard) ?? false;
    return { ...PLAIN_TRAITS, sectorSize, refusesDiscard };
  }

  get readOnly(): boolean {
    return this.live?.readOnly ?? false;
  }

  get lossCount(): number {
    return this.earlierLosses + (this.live?.lossCount ?? 0);
  }

  get obstacle(): string | undefined {
    return this.suspended ? `${this.name} is suspended` : this.live?.obstacle;
  }

  /** Names the metadata that it serves, if it is one line that has any. */
  get identity(): string | undefined {
    return this.live?.segments.length === 1 ? this.live.segments[0]!.target.identity?.() : undefined;
  }

  protected forward<T>(kind: IoKind, offset: number, length: number, operation: Operation<T>): Promise<T> {
    return this.serve({ kind, offset, length, turn: undefined, isOrphan: false }, operation);
  }

  /** The request is in `pending` until it ends. */
  async serve<T>(request: Request, operation: Operation<T>, pending?: Set<Request>): Promise<T> {
    const { kind, offset, length } = request;
    const { gate } = this;
    pending?.add(request);
    try {
      for (;;) {
        if (!gate.isClear)
          do await this.traffic.held(gate.pass(request));
          while (gate.holds(request));
        const table = this.live;
        if (!table || offset + length > table.size)
          throw new StackError('EIO', `${this.name} ends at byte ${this.size}`);
        if (table.readOnly && (kind === 'write' || kind === 'discard'))
          throw new StackError('EROFS', `${this.name} is read-only`);
        this.inFlight++;
        const endCounting = this.statistics?.begin(kind, offset, length);
        const began = this.traffic.begin();
        try {
          const result = await operation(table, offset);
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
    } finally {
      pending?.delete(request);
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
      this.log.warn(`${this.name}: ${messageOf(error)}`);
    });
  }

  /** Makes the inactive table live, if there is one, and lets requests go on. */
  async resume(noflush: boolean, keeper: Recorder): Promise<void> {
    const next = this.inactive;
    if (!next && !this.suspended) return;
    if (!next && !this.live) throw invalid(`${this.name} has no table to resume; load one first`);
    if (next) await this.replaceTable(next, noflush, keeper);
    else await keeper.record(this, { staysSuspended: false }, () => (this.staysSuspended = false));
    try {
      for (const target of this.live!.targets) await target.beforeResume?.();
    } catch (error) {
      this.staysSuspended = true;
      await keeper.save(this).catch(ignore);
      throw error;
    }
    this.release();
  }

  /** For shutdown: no request may wait any longer, for a resume or for a path. */
  stopWaiting(): void {
    this.mayWait = false;
    this.gate.failHeld();
    for (const target of this.live?.targets ?? []) target.stopWaiting?.(false);
  }

  /** Flushes and closes both tables. It always finishes, and then reports what could not be flushed. */
  async destroy(): Promise<void> {
    this.stopWaiting();
    try {
      if (!this.suspended) await this.quiesce(false);
      else if (!this.readOnly) await this.live?.flush();
      if (this.hasHadClient && this.lossCount > this.reportedLosses)
        throw new Outage('writes were lost before they were flushed, and no client has been told');
    } finally {
      while (this.inFlight > 0) await this.drained.wait();
      const tables = [this.inactive, this.live];
      this.earlierLosses = this.lossCount;
      this.live = this.inactive = undefined;
      this.suspended = false;
      for (const table of tables) if (table) await this.closeTable(table);
      this.closed.resolve();
    }
  }

  async closeTable(table: Table): Promise<void> {
    await table.close().catch((error: unknown) => this.log.warn(`${this.name}: ${messageOf(error)}`));
  }

  private async replaceTable(next: Table, noflush: boolean, keeper: Recorder): Promise<void> {
    const [previous, wasRunning] = [this.live, !this.suspended];
    await this.suspend(noflush);
    try {
      await this.prepare(next, keeper);
      const change = { live: next, inactive: undefined, staysSuspended: false };
      await keeper.record(this, change, () => {
        // Only a target of the same kind can still write what the one before could not flush.
        const isDropped = ({ type, target }: Segment): boolean =>
          target.lossCount !== undefined && !next.segments.some((other) => other.type === type);
        const isLost = this.suspendedUnflushed && previous!.segments.some(isDropped);
        this.earlierLosses = this.lossCount + Number(isLost) - next.lossCount;
        Object.assign(this, change);
      });
    } catch (error) {
      if (wasRunning) this.release();
      throw error;
    }
    if (previous) await this.closeTable(previous);
  }

  /** As in Linux, a table that cannot go live is gone. */
  private async prepare(next: Table, keeper: Recorder): Promise<void> {
    try {
      next.requireRanges();
      const types = next.segments.map(({ type }) => type);
      for (const target of this.live?.targets ?? []) await target.beforeReplace?.(types);
      for (const target of next.targets) await target.prepare?.();
    } catch (error) {
      this.inactive = undefined;
      await keeper.save(this).catch(ignore);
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
      if (!noflush && !this.readOnly) await this.live?.flush();
    } finally {
      await allFinished(targets.map(async (target) => target.suspend?.(noflush))).finally(
        () => (this.suspended = true),
      );
    }
  }

  private release(): void {
    this.suspended = this.suspendedUnflushed = false;
    for (const target of this.live?.targets ?? []) target.resume?.();
    if (!this.mayWait) this.stopWaiting();
    this.gate.setShut(false);
  }
}
