import { type HardwareHandler, type PathDevice, PLAIN_TRAITS, SECTOR, type Traits } from '../../block/block-device.js';
import { Forwarder, type IoKind, type Operation } from '../../block/forwarder.js';
import {
  type Connection,
  DEFAULT_TIMEOUT_MS,
  type Endpoint,
  type Geometry,
  type Identity,
  NO_IDENTITY,
  type PortAccess,
  type VendorCommands,
  type VendorName,
} from '../../protocols/initiator/connection.js';
import type { ExclusiveLock, Reservations } from '../../protocols/initiator/fencing.js';
import { ignore } from '../../runtime/async.js';
import { reportedElsewhere, retriedLater } from '../../runtime/dropped.js';
import { awake, type Environment, sleep } from '../../runtime/environment.js';
import { TryAgain, StackError } from '../../runtime/errors.js';
import { Fault, type FaultSpec, INJECTED } from './fault.js';
import { activate, isServed } from './handlers.js';
import { Link, type LinkUser } from './link.js';

type Attempt<T> = (connection: Connection, offset: number) => Promise<T>;

const HANGING_MS = 1000;
const DRAIN_POLL_MS = 2;

/**
 * A path to a disk behind an endpoint, reconnected for ever.
 *
 * Without a connection it fails requests at once. Waiting, failing over and replay are the business of its route and its
 * disk's write guard. A connection to a disk that is smaller or has another identity is never used.
 */
export class ReconnectingDevice extends Forwarder implements PathDevice {
  size = 0;
  readOnly = false;
  sectorSize: number | undefined;
  identity: Identity = NO_IDENTITY;
  timeoutMs = DEFAULT_TIMEOUT_MS;
  /** Counts the connections made, and the hints that the disk has changed. What was checked before one says nothing after it. */
  generation = 0;
  /** It tells of a loss through `watchLoss`. */
  readonly lossCount = 0;
  /** Set at a stop: no request waits beyond it. */
  lastDeadline = Infinity;
  /** Asked before each generation but the first. It rejects if the connection leads to another disk. */
  vet: ((connection: Connection) => Promise<void>) | undefined;
  /** Another host has taken the disk. The storage may no longer say so, such as after a restart. */
  isFenced = false;
  /** Whether nothing depends on which disk it is. */
  isUnused = (): boolean => false;
  /** No smaller disk is taken. A user that checks each connection itself may have refused the last, larger one. */
  sizeInUse = (): number => this.size;
  /** Finds another path to the disk with this WWID. */
  geometryOf: (wwid: string) => Geometry | undefined = () => undefined;
  /** Says from a disk's identity what kind of array it is in. */
  vendorOf: LinkUser['vendorOf'] = () => undefined;
  /** Asked for a disk that it has not met yet. */
  keepsFormerWwid: LinkUser['keepsFormerWwid'] = () => false;
  /** Called when a connection is made or lost, or the state of its port has changed. */
  onChange: () => void = ignore;

  /** All times of a path are those of the clock that leaves out our own pauses. */
  private readonly environment: Environment;
  private readonly link: Link;
  private readonly watchers = new Set<(reason: string) => void>();
  private readonly connectWatchers = new Set<() => void>();
  private latest: Connection | undefined;
  private injected: Fault | undefined;
  private changes = 0;
  private flushedChanges = 0;
  private knownTraits = PLAIN_TRAITS;

  constructor(
    readonly endpoint: Endpoint,
    environment: Environment,
  ) {
    super();
    this.environment = { ...environment, clock: awake(environment.clock) };
    this.link = new Link(endpoint, this.environment, {
      timeoutMs: () => this.timeoutMs,
      beforeConnect: async () => this.injected?.obstruct(this.timeoutMs),
      vet: (connection) => this.requireSameDisk(connection),
      adopt: (connection) => this.adopt(connection),
      windDown: (connection) => this.windDown(connection),
      geometryOf: (wwid) => (wwid === this.identity.wwid ? this : this.geometryOf(wwid)),
      vendorOf: (identity) => this.vendorOf(identity),
      keepsFormerWwid: (former, standard) =>
        standard === (this.identity.standardWwid ?? this.identity.wwid)
          ? former === this.identity.wwid
          : this.keepsFormerWwid(former, standard),
      onLost: () => this.onLost(),
      onAccessChange: () => this.onChange(),
    });
  }

  get isConnected(): boolean {
    return this.link.connection !== undefined;
  }

  get traits(): Traits {
    const { sectorSize = SECTOR, writesThrough = false, pages } = this.latest ?? {};
    const known = this.knownTraits;
    if (sectorSize !== known.sectorSize || writesThrough !== known.writesThrough || pages !== known.pages)
      this.knownTraits = { ...PLAIN_TRAITS, sectorSize, writesThrough, pages };
    return this.knownTraits;
  }

  /** Whether it takes requests now. */
  get isOpen(): boolean {
    return this.link.open !== undefined;
  }

  get isClosed(): boolean {
    return this.link.isClosed;
  }

  /** The time until which it is expected back. */
  get expectedUntil(): number {
    return this.link.absence.until;
  }

  /** Resolves when requests can be sent again, or never will be. */
  opened(): Promise<void> {
    return this.link.opened.wait();
  }

  /** Why there is no connection. */
  get problem(): string {
    return this.link.problem;
  }

  /** How long the server has kept us waiting, for a connection or an answer. */
  get stalledMs(): number {
    const since = this.link.connectingSince ?? this.link.connection?.waitingSince;
    return since === undefined ? 0 : this.environment.clock.now() - since;
  }

  get progressAt(): number {
    return this.latest?.progressAt ?? -Infinity;
  }

  /** As `stalledMs`, but only since it last made any progress. */
  get silentMs(): number {
    return Math.min(this.stalledMs, this.environment.clock.now() - this.progressAt);
  }

  get obstacle(): string | undefined {
    return this.silentMs > HANGING_MS ? `${this.endpoint.label} does not answer` : undefined;
  }

  /** Set for a while after it has left in good order, even if it is back. */
  get recentTryAgain(): TryAgain | undefined {
    return this.link.absence.current;
  }

  get tryAgain(): TryAgain | undefined {
    return this.link.open ? undefined : this.recentTryAgain;
  }

  get portAccess(): PortAccess | undefined {
    return this.link.connection?.portAccess;
  }

  /** As its last connection reported it, so that a lost path does not change the settings of its map. */
  get accessKind(): PortAccess['kind'] | undefined {
    return this.latest?.portAccess?.kind;
  }

  get vendorCommands(): VendorCommands | undefined {
    return this.link.connection?.vendorCommands;
  }

  /** Those of the present connection. */
  get reservations(): Reservations | undefined {
    return this.link.connection?.reservations;
  }

  get lock(): ExclusiveLock | undefined {
    return this.link.connection?.lock;
  }

  connect(): Promise<void> {
    return this.link.connect();
  }

  /** For an iSCSI disk with reservations. `host` tells this daemon from others, and `path` this link from its others. */
  keepSessionSteady(host: string, path: string): void {
    const { rules, protocol } = this.endpoint;
    if (!rules || protocol !== 'iscsi' || rules.steady) return;
    rules.steady = { host, path };
    this.link.renew('it logs in again for its reservation key');
  }

  abandon(reason: string): void {
    this.link.connection?.abandon(reason);
  }

  rescan(): Promise<void> {
    return this.link.rescan();
  }

  async ping(vendor?: VendorName): Promise<'ready' | 'standby'> {
    await this.connect();
    return this.attempt(0, async (connection) => {
      const state = await connection.ping(vendor).catch((error: unknown) => {
        this.link.absence.prolong(error, this.timeoutMs);
        throw error;
      });
      this.readOnly = connection.readOnly;
      return state;
    });
  }

  isServed(handler: HardwareHandler): Promise<boolean> {
    return isServed(this, handler);
  }

  activate(handler: HardwareHandler): Promise<void> {
    return activate(this, handler);
  }

  /** For a stop: all requests from now on share one timeout, however many layers have to flush. */
  stopWaiting(): void {
    this.lastDeadline = Math.min(this.lastDeadline, this.environment.clock.now() + this.timeoutMs);
    this.link.connection?.stopWaiting?.();
  }

  get fault(): FaultSpec | undefined {
    return this.injected?.spec;
  }

  /** Replaces the injected fault; nothing clears it. */
  inject(spec: FaultSpec | undefined): void {
    this.injected?.lift();
    this.link.backoff.forgive();
    this.injected = spec && new Fault(spec, this.environment, () => this.link.connection?.abandon(INJECTED));
    if (!spec) this.connect().catch(retriedLater);
  }

  watchLoss(listener: (reason: string) => void): () => void {
    this.watchers.add(listener);
    return () => this.watchers.delete(listener);
  }

  /** Calls `listener` whenever it takes requests again. Returns what ends the watch. */
  watchConnect(listener: () => void): () => void {
    this.connectWatchers.add(listener);
    return () => this.connectWatchers.delete(listener);
  }

  override async flush(): Promise<void> {
    const covered = this.changes;
    await super.flush();
    this.flushedChanges = Math.max(this.flushedChanges, covered);
  }

  async close(): Promise<void> {
    const closing = this.link.close();
    this.injected?.lift();
    await closing;
  }

  protected forward<T>(kind: IoKind, offset: number, _length: number, operation: Operation<T>): Promise<T> {
    const changes = kind === 'write' || kind === 'discard';
    if (changes && this.readOnly) return Promise.reject(new StackError('EROFS', `${this.endpoint.label}: read-only`));
    if (this.isFenced && (changes || kind === 'flush'))
      return Promise.reject(new StackError('EPERM', 'another host has taken the disk'));
    const result = this.attempt(offset, operation);
    if (changes) result.then(this.countChange, reportedElsewhere);
    return result;
  }

  private readonly countChange = (): void => {
    this.changes++;
  };

  private attempt<T>(offset: number, operation: Attempt<T>): Promise<T> {
    return this.injected
      ? this.injected.obstruct(this.timeoutMs).then(() => this.send(offset, operation))
      : this.send(offset, operation);
  }

  private send<T>(offset: number, operation: Attempt<T>): Promise<T> {
    const { open } = this.link;
    if (open) return operation(open, offset);
    return Promise.reject(new StackError('ENOTCONN', this.isConnected ? 'its disk is being checked' : this.problem));
  }

  private async requireSameDisk(connection: Connection): Promise<void> {
    if (this.generation === 0) return;
    const { size, identity, sectorSize } = connection;
    const stranger = (difference: string): StackError =>
      new StackError('ENODEV', `${this.endpoint.label}: came back as another disk (${difference})`);
    if (!this.isUnused()) {
      if (identity.wwid !== this.identity.wwid) throw stranger(`WWID ${identity.wwid}, not ${this.identity.wwid}`);
      if (identity.edition !== this.identity.edition) throw stranger('it was made anew under that name');
      if (size < this.sizeInUse()) throw stranger(`${size} bytes, not ${this.sizeInUse()}`);
      if ((sectorSize ?? 0) > (this.sectorSize ?? 0)) throw stranger(`its sectors now have ${sectorSize} bytes`);
    }
    await this.vet?.(connection);
  }

  private adopt(connection: Connection): void {
    ({ size: this.size, readOnly: this.readOnly, identity: this.identity, sectorSize: this.sectorSize } = connection);
    this.latest = connection;
    this.generation++;
    this.onChange();
    for (const watcher of [...this.connectWatchers]) watcher();
  }

  private async windDown(connection: Connection): Promise<void> {
    const { clock } = this.environment;
    while (connection.waitingSince !== undefined && this.isConnected) await sleep(clock, DRAIN_POLL_MS);
    const covered = this.changes;
    if (covered > this.flushedChanges) await connection.flush();
    this.flushedChanges = Math.max(this.flushedChanges, covered);
  }

  private onLost(): void {
    for (const watcher of [...this.watchers]) watcher(this.problem);
    this.onChange();
  }
}
