import { ignore, Signal } from '../async.js';
import type { BlockDevice } from '../block-device.js';
import { type Environment, settlesWithin, type Timer } from '../environment.js';
import { at, codeOf, messageOf, Outage, StackError } from '../errors.js';
import { Forwarder, type IoKind, type Operation } from '../forwarder.js';
import { type Connection, type Endpoint, type Identity, NO_IDENTITY, type PortAccess } from './connection.js';
import { Fault, type FaultSpec, INJECTED } from './fault.js';

export const DEFAULT_TIMEOUT_MS = 5000;
type Attempt<T> = (connection: Connection, offset: number) => Promise<T>;

const HANGING_MS = 1000;
const FIRST_RETRY_MS = 50;
const LONGEST_RETRY_MS = 1000;

/**
 * A disk behind an endpoint, reconnected for ever with backoff.
 *
 * Under multipath, which watches it, a lost connection fails requests at once so that another path can take them.
 * On its own it holds requests for one timeout, and reports unflushed writes that may be lost by failing the next flush.
 * Either way, a connection to a disk of another size or identity is never used.
 */
export class ReconnectingDevice extends Forwarder implements BlockDevice {
  size = 0;
  readOnly = false;
  sectorSize: number | undefined;
  identity: Identity = NO_IDENTITY;
  timeoutMs = DEFAULT_TIMEOUT_MS;
  /** Counts the connections made. What was checked on one says nothing about the next. */
  generation = 0;
  lossCount = 0;
  /** Asked about each new connection but the first. It rejects if that leads to another disk. */
  vet: ((connection: Connection) => Promise<void>) | undefined;
  /** Off where every user compares `lossCount`, and none should get an error that is another's. */
  failsFlushAfterLoss = true;
  /** Whether nothing depends on its size yet. */
  isUnused = (): boolean => false;
  /** Why there is no connection. */
  problem = 'not connected yet';
  /** Called when a connection is made or lost. */
  onChange: () => void = ignore;

  private connection: Connection | undefined;
  private connecting: Promise<Connection> | undefined;
  private connectingSince = 0;
  private readonly connected = new Signal();
  private readonly watchers = new Set<(reason: string) => void>();
  /** Lost connections whose writes may still land, each as the function that closes it. */
  private readonly lingering = new Set<() => void>();
  private injected: Fault | undefined;
  private retry: Timer | undefined;
  private retryMs = FIRST_RETRY_MS;
  private changes = 0;
  private flushedChanges = 0;
  private lossToReport = false;
  private mayGrow = false;
  private closed = false;
  private readonly closing = new AbortController();
  private lastDeadline = Infinity;

  constructor(
    readonly endpoint: Endpoint,
    private readonly environment: Environment,
  ) {
    super();
  }

  get isConnected(): boolean {
    return this.connection !== undefined;
  }

  get isWatched(): boolean {
    return this.watchers.size > 0;
  }

  /** How long the server has kept us waiting, for a connection or an answer. */
  get stalledMs(): number {
    const since = this.connecting ? this.connectingSince : this.connection?.waitingSince;
    return since === undefined ? 0 : this.environment.clock.now() - since;
  }

  get obstacle(): string | undefined {
    return this.stalledMs > HANGING_MS ? `${this.endpoint.label} does not answer` : undefined;
  }

  get portAccess(): PortAccess | undefined {
    return this.connection?.portAccess;
  }

  /** Tries now if there is no connection. After a failure it keeps trying in the background. */
  async connect(): Promise<void> {
    await this.current();
  }

  async ping(): Promise<'ready' | 'standby'> {
    await this.current();
    return this.attempt(0, async (connection) => {
      const state = await connection.ping();
      this.readOnly = connection.readOnly;
      return state;
    });
  }

  async activate(): Promise<void> {
    await this.portAccess?.activate();
  }

  /** Learns of a disk that has grown, which takes a new connection. */
  async rescan(): Promise<void> {
    await this.flush().catch(ignore);
    this.mayGrow = true;
    const { connection } = this;
    if (connection) this.lose(connection, 'reconnecting to learn the size', connection.close());
    await this.current().finally(() => (this.mayGrow = false));
  }

  /** For a stop: all requests from now on share one timeout, however many layers have to flush. */
  stopWaiting(): void {
    this.lastDeadline = Math.min(this.lastDeadline, this.environment.clock.now() + this.timeoutMs);
  }

  get fault(): FaultSpec | undefined {
    return this.injected?.spec;
  }

  /** Replaces the injected fault; nothing clears it. */
  inject(spec: FaultSpec | undefined): void {
    this.injected?.lift();
    this.injected = spec && new Fault(spec, this.environment, () => this.connection?.abandon(INJECTED));
    if (!spec) this.current().catch(ignore);
  }

  watchLoss(listener: (reason: string) => void): () => void {
    this.watchers.add(listener);
    return () => this.watchers.delete(listener);
  }

  override async flush(): Promise<void> {
    const covered = this.changes;
    const nothingToDo = this.closed && covered === this.flushedChanges;
    if (!nothingToDo) await super.flush();
    if (this.lossToReport) {
      this.lossToReport = false;
      throw new Outage(`${this.endpoint.label}: the connection was lost with writes that were not yet flushed`);
    }
    this.flushedChanges = Math.max(this.flushedChanges, covered);
  }

  /** Flushes first, if there is a connection. Lingering ones stay, since somebody may be waiting for their end. */
  async close(): Promise<void> {
    if (this.connection && this.changes > this.flushedChanges) {
      await this.flush().catch((error: unknown) =>
        this.environment.log.warn(messageOf(at(this.endpoint.label, error))),
      );
    }
    this.closed = true;
    this.closing.abort();
    this.problem = 'closed';
    this.injected?.lift();
    this.retry?.cancel();
    const { connection } = this;
    this.connection = undefined;
    this.connected.notify();
    await connection?.close();
  }

  protected forward<T>(kind: IoKind, offset: number, _length: number, operation: Operation<T>): Promise<T> {
    const changes = kind === 'write' || kind === 'discard';
    if (changes && this.readOnly) return Promise.reject(new StackError('EROFS', `${this.endpoint.label}: read-only`));
    const result = this.isWatched ? this.attempt(offset, operation) : this.persist(offset, operation);
    if (changes) result.then(this.countChange, ignore);
    return result;
  }

  private readonly countChange = (): void => {
    this.changes++;
    if (!this.connection && !this.isWatched) this.noteLoss();
  };

  private noteLoss(): void {
    this.lossToReport = this.failsFlushAfterLoss;
    this.lossCount++;
  }

  private attempt<T>(offset: number, operation: Attempt<T>): Promise<T> {
    return this.injected
      ? this.injected.obstruct(this.timeoutMs).then(() => this.send(offset, operation))
      : this.send(offset, operation);
  }

  private send<T>(offset: number, operation: Attempt<T>): Promise<T> {
    if (this.connection) return operation(this.connection, offset);
    return Promise.reject(new StackError('ENOTCONN', this.problem));
  }

  private async persist<T>(offset: number, operation: Operation<T>): Promise<T> {
    const { clock } = this.environment;
    const deadline = clock.now() + this.timeoutMs;
    for (;;) {
      try {
        return await this.attempt(offset, operation);
      } catch (error) {
        // A gateway answers so when its own way to the disk is gone.
        if (codeOf(error) === 'EIO') throw new Outage(messageOf(error));
        const left = Math.min(deadline, this.lastDeadline) - clock.now();
        if (codeOf(error) !== 'ENOTCONN' || this.closed || left <= 0) throw error;
        await (this.connection ? clock.yield() : settlesWithin(clock, left, this.connected.wait()));
      }
    }
  }

  private current(): Promise<Connection> {
    if (this.connection) return Promise.resolve(this.connection);
    return (this.connecting ??= this.establish().finally(() => (this.connecting = undefined)));
  }

  private async establish(): Promise<Connection> {
    this.retry?.cancel();
    this.connectingSince = this.environment.clock.now();
    let connection: Connection | undefined;
    let lostBecause: string | undefined;
    try {
      this.requireMayConnect();
      if (this.injected) await this.injected.obstruct(this.timeoutMs);
      connection = await this.endpoint.connect({
        clock: this.environment.clock,
        timeoutMs: () => this.timeoutMs,
        signal: this.closing.signal,
        onLost: (reason, silent) => {
          lostBecause = reason;
          if (connection) this.lose(connection, reason, silent);
        },
      });
      if (this.endpoint.reconnectFences) this.lingering.forEach((fence) => fence());
      this.requireMayConnect();
      this.requireSameDisk(connection);
      if (this.generation > 0 && this.vet) await this.vet(connection);
      if (lostBecause !== undefined) throw new StackError('ENOTCONN', `${this.endpoint.label}: ${lostBecause}`);
      this.requireMayConnect();
    } catch (error) {
      await connection?.close();
      this.problem = messageOf(error);
      this.scheduleRetry();
      throw error;
    }
    ({ size: this.size, readOnly: this.readOnly, identity: this.identity, sectorSize: this.sectorSize } = connection);
    this.connection = connection;
    this.generation++;
    this.retryMs = FIRST_RETRY_MS;
    this.connected.notify();
    this.onChange();
    return connection;
  }

  private requireMayConnect(): void {
    if (this.closed) throw new StackError('ENOTCONN', `${this.endpoint.label}: closed`);
    // Only multipath repairs what a late write overwrote. Without it, nothing newer may be written until then.
    if (this.lingering.size > 0 && !this.isWatched && !this.endpoint.reconnectFences) {
      throw new StackError(
        'ENOTCONN',
        `${this.endpoint.label}: waiting for the server to answer writes that timed out`,
      );
    }
  }

  private requireSameDisk({ size, identity }: Connection): void {
    if (this.generation === 0) return;
    const stranger = (difference: string): StackError =>
      new StackError('ENODEV', `${this.endpoint.label}: came back as another disk (${difference})`);
    if (identity.wwid !== this.identity.wwid) throw stranger(`WWID ${identity.wwid}, not ${this.identity.wwid}`);
    if (this.isUnused()) return;
    if (size < this.size || (size > this.size && !this.mayGrow)) {
      const hint = size > this.size ? '; if it was grown, run "multipathd resize map"' : '';
      throw stranger(`${size} bytes, not ${this.size}${hint}`);
    }
  }

  private lose(connection: Connection, reason: string, silent: Promise<void>): void {
    if (connection !== this.connection) return;
    this.connection = undefined;
    this.problem = `${this.endpoint.label}: ${reason}`;
    const fence = (): void => {
      if (this.lingering.delete(fence)) connection.close().catch(ignore);
    };
    this.lingering.add(fence);
    void silent.then(fence);
    if (!this.isWatched && this.changes > this.flushedChanges) this.noteLoss();
    for (const watcher of [...this.watchers]) watcher(this.problem);
    this.scheduleRetry();
    this.onChange();
  }

  private scheduleRetry(): void {
    if (this.closed) return;
    this.retry?.cancel();
    this.retry = this.environment.clock.after(this.retryMs, () => void this.current().catch(ignore));
    this.retryMs = Math.min(this.retryMs * 2, LONGEST_RETRY_MS);
  }
}
