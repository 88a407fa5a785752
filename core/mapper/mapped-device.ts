import { allFinished, Mutex, Signal } from '../async.js';
import { type BlockDevice, SECTOR } from '../block-device.js';
import type { Logger } from '../environment.js';
import { invalid, messageOf, StackError } from '../errors.js';
import { Forwarder, type IoKind, type Operation } from '../forwarder.js';
import type { Traffic } from '../traffic.js';
import { KeptStates } from './kept-states.js';
import type { Statistics } from './statistics/statistics.js';
import type { Table } from './table.js';
import { Requeue } from './target.js';

/**
 * A name with a live and an inactive table.
 *
 * - While suspended no request is inside the live table; new ones wait, and go to whichever table is live on resume.
 * - The live table is replaced only while suspended.
 * - Callers run `suspend`, `resume` and `destroy` under `control`.
 */
export class MappedDevice extends Forwarder implements BlockDevice {
  live: Table | undefined;
  inactive: Table | undefined;
  suspended = false;
  openCount = 0;
  eventNumber = 0;
  ueventCount = 0;
  removeWhenClosed = false;
  removed = false;
  geometry: string | undefined;
  readonly control = new Mutex();
  readonly kept = new KeptStates();
  /** Set once a region was asked for. */
  statistics: Statistics | undefined;

  private readonly eventWaiters = new Set<() => void>();
  private mayWait = true;
  private holding = false;
  private inFlight = 0;
  private readonly drained = new Signal();
  private readonly released = new Signal();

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

  get sectorSize(): number {
    const lowers = [...(this.live?.dependencies.values() ?? [])].map(({ device }) => device);
    return [...lowers, ...(this.live?.targets ?? [])].reduce(
      (largest, { sectorSize = SECTOR }) => Math.max(largest, sectorSize),
      SECTOR,
    );
  }

  get refusesDiscard(): boolean {
    return this.live?.segments.every(({ target }) => target.refusesDiscard) ?? false;
  }

  get readOnly(): boolean {
    return this.live?.readOnly ?? false;
  }

  protected async forward<T>(kind: IoKind, offset: number, length: number, operation: Operation<T>): Promise<T> {
    for (;;) {
      while (this.holding) await this.traffic.held(this.released.wait());
      const table = this.live;
      if (!table || offset + length > table.size) throw new StackError('EIO', `${this.name} ends at byte ${this.size}`);
      if (table.readOnly && (kind === 'write' || kind === 'discard'))
        throw new StackError('EROFS', `${this.name} is read-only`);
      this.inFlight++;
      const endCounting = this.statistics?.begin(kind, offset, length);
      const began = this.traffic.begin();
      try {
        return await operation(table, offset);
      } catch (error) {
        if (error instanceof Requeue && this.holding) continue;
        this.traffic.counts.errors++;
        throw error;
      } finally {
        this.traffic.end(kind, length, began);
        endCounting?.();
        if (--this.inFlight === 0) this.drained.notify();
      }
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
    await this.quiesce(noflush).catch((error: unknown) => this.log.warn(`${this.name}: ${messageOf(error)}`));
  }

  /** Makes the inactive table live, if there is one, and lets requests go on. */
  async resume(noflush: boolean): Promise<void> {
    const next = this.inactive;
    if (!next && !this.suspended) return;
    if (!next && !this.live) throw invalid(`${this.name} has no table to resume; load one first`);
    if (next) {
      const wasRunning = !this.suspended;
      this.inactive = undefined;
      await this.suspend(noflush);
      try {
        for (const target of next.targets) await target.prepare?.();
      } catch (error) {
        await this.closeTable(next);
        if (wasRunning) this.release();
        throw error;
      }
      const previous = this.live;
      this.live = next;
      if (previous) await this.closeTable(previous);
    }
    for (const target of this.live!.targets) await target.beforeResume?.();
    this.release();
  }

  /** For shutdown: no request may wait any longer, for a resume or for a path. */
  stopWaiting(): void {
    this.mayWait = false;
    if (this.suspended) this.release();
    for (const target of this.live?.targets ?? []) target.stopWaiting?.(false);
  }

  /** Flushes and closes both tables. It always finishes, and then reports what could not be flushed. */
  async destroy(): Promise<void> {
    if (this.suspended) this.release();
    try {
      await this.quiesce(false);
    } finally {
      const tables = [this.inactive, this.live];
      this.live = this.inactive = undefined;
      this.release();
      for (const table of tables) if (table) await this.closeTable(table);
    }
  }

  async closeTable(table: Table): Promise<void> {
    await table.close().catch((error: unknown) => this.log.warn(`${this.name}: ${messageOf(error)}`));
  }

  private async quiesce(noflush: boolean): Promise<void> {
    if (this.suspended) return;
    this.holding = true;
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
    this.suspended = this.holding = false;
    for (const target of this.live?.targets ?? []) target.resume?.();
    if (!this.mayWait) this.stopWaiting();
    this.released.notify();
  }
}
