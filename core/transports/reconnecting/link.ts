import { setMaxListeners } from 'node:events';
import { RetryBudget } from '../../block/retry-budget.js';
import {
  type Connection,
  type ConnectOptions,
  type Departure,
  type Endpoint,
  type Geometry,
  type Notice,
  RECONNECT,
} from '../../protocols/initiator/connection.js';
import { ignore, Signal } from '../../runtime/async.js';
import { closedAnyway, retriedLater } from '../../runtime/dropped.js';
import type { Environment } from '../../runtime/environment.js';
import { messageOf, TryAgain, StackError } from '../../runtime/errors.js';
import { invariant } from '../../runtime/invariant.js';
import { Absence } from './absence.js';
import { Backoff } from './backoff.js';

/** The device that a link serves. */
export interface LinkUser {
  timeoutMs(): number;
  /** Rejects while no connection may be made. */
  beforeConnect(): Promise<void>;
  /** Rejects if the connection leads to another disk. */
  vet(connection: Connection): Promise<void>;
  /** For a new connection, and again when its disk has been checked anew. */
  adopt(connection: Connection): void;
  /** Lets the requests under way end, and flushes. */
  windDown(connection: Connection): Promise<void>;
  geometryOf(wwid: string): Geometry | undefined;
  vendorOf: NonNullable<ConnectOptions['vendorOf']>;
  keepsFormerWwid: NonNullable<ConnectOptions['keepsFormerWwid']>;
  onLost(): void;
  onAccessChange(): void;
}

/** Keeps one connection to an endpoint: makes it, makes it again with backoff, and acts on what the far side says unasked. */
export class Link {
  connection: Connection | undefined;
  /** Why there is none. */
  problem = 'not connected yet';
  connectingSince: number | undefined;
  isClosed = false;
  readonly absence: Absence;
  readonly backoff: Backoff;
  /** Told when requests can be sent again, or never will be. */
  readonly opened = new Signal();
  /** Work on the present connection, during which it takes no requests. */
  private interlude: Promise<void> | undefined;
  private wantsToLeave: string | undefined;
  private connecting: Promise<void> | undefined;
  private readonly closing = new AbortController();

  constructor(
    private readonly endpoint: Endpoint,
    private readonly environment: Environment,
    private readonly user: LinkUser,
  ) {
    setMaxListeners(0, this.closing.signal);
    this.absence = new Absence(environment.clock);
    this.backoff = new Backoff(environment.clock, () => void this.connect().catch(retriedLater));
  }

  /** The connection, if it takes requests. */
  get open(): Connection | undefined {
    return this.interlude ? undefined : this.connection;
  }

  /** Tries now if there is no connection. After a failure it keeps trying in the background. */
  async connect(): Promise<void> {
    while (this.interlude) await this.interlude;
    if (this.connection) return;
    if (this.backoff.forbids) throw new StackError('ENOTCONN', this.problem);
    await (this.connecting ??= this.establish().finally(() => (this.connecting = this.connectingSince = undefined)));
  }

  /** Learns the disk's size anew. Requests wait meanwhile. */
  async rescan(): Promise<void> {
    while (this.interlude) await this.interlude;
    this.backoff.forgive();
    this.onNotice(this.connection?.refresh ? 'identity' : 'leave', 'it is being asked for its size');
    await this.connect();
  }

  /** Finishes the requests under way, flushes, and connects again. */
  renew(reason: string): void {
    this.onNotice('leave', reason);
  }

  /** Lingering connections stay, since somebody may be waiting for their end. */
  async close(): Promise<void> {
    this.isClosed = true;
    this.closing.abort();
    this.problem = 'closed';
    this.backoff.cancel();
    this.absence.end();
    const { connection } = this;
    this.connection = undefined;
    this.opened.notify();
    await connection?.close();
  }

  private async establish(): Promise<void> {
    const { endpoint, user } = this;
    const { clock } = this.environment;
    this.backoff.cancel();
    this.connectingSince = clock.now();
    let connection: Connection | undefined;
    let lostBecause: string | undefined;
    try {
      this.requireNotClosed();
      await user.beforeConnect();
      connection = await endpoint.connect({
        clock,
        timeoutMs: () => user.timeoutMs(),
        signal: this.closing.signal,
        geometryOf: (wwid) => user.geometryOf(wwid),
        vendorOf: user.vendorOf,
        keepsFormerWwid: user.keepsFormerWwid,
        onLost: (reason, silent, departure) => {
          lostBecause = reason;
          if (connection && connection === this.connection) this.lose(connection, reason, silent, departure);
        },
        onNotice: (notice, reason) => {
          if (connection === this.connection) this.onNotice(notice, reason);
          else if (notice === 'leave') lostBecause ??= reason;
        },
      });
      await user.vet(connection);
      if (lostBecause !== undefined) throw new StackError('ENOTCONN', `${endpoint.label}: ${lostBecause}`);
      this.requireNotClosed();
      invariant(!this.connection, 'a connection was to be replaced, and nobody told of its loss');
    } catch (error) {
      await connection?.close();
      this.problem = messageOf(error);
      this.absence.prolong(error, user.timeoutMs());
      if (!this.isClosed) this.backoff.schedule();
      throw error;
    }
    this.connection = connection;
    this.backoff.connected();
    user.adopt(connection);
    this.opened.notify();
  }

  private requireNotClosed(): void {
    if (this.isClosed) throw new StackError('ENOTCONN', `${this.endpoint.label}: closed`);
  }

  private onNotice(notice: Notice, reason: string): void {
    const { connection } = this;
    if (notice === 'warning') return this.environment.log.warn(`${this.endpoint.label}: ${reason}`);
    if (!connection) return;
    if (notice === 'access') return this.user.onAccessChange();
    if (notice === 'leave') this.wantsToLeave = reason;
    if (this.interlude) return;
    this.absence.begin(`${this.endpoint.label}: ${reason}`, RECONNECT, this.user.timeoutMs());
    this.interlude = this.attend(connection, notice === 'identity');
  }

  private async attend(connection: Connection, mustCheck: boolean): Promise<void> {
    await this.environment.clock.yield();
    try {
      if (mustCheck) await this.checkAgain(connection);
      if (this.wantsToLeave !== undefined) {
        // The connection goes either way, and what it has not flushed counts as at risk.
        await this.user.windDown(connection).catch(ignore);
        connection.abandon(this.wantsToLeave, RECONNECT);
      }
    } catch (error) {
      connection.abandon(messageOf(error).replace(`${this.endpoint.label}: `, ''));
    }
    this.interlude = this.wantsToLeave = undefined;
    if (connection === this.connection) this.user.adopt(connection);
    this.opened.notify();
  }

  private async checkAgain(connection: Connection): Promise<void> {
    for (const retryBudget = new RetryBudget(this.environment.clock); ; await retryBudget.pause()) {
      try {
        await connection.refresh?.();
        return await this.user.vet(connection);
      } catch (error) {
        if (!(error instanceof TryAgain) || !retryBudget.lasts(this, error)) throw error;
        this.absence.prolong(error, this.user.timeoutMs());
      }
    }
  }

  private lose(connection: Connection, reason: string, silent: Promise<void>, departure?: Departure): void {
    const { absence, backoff } = this;
    this.connection = undefined;
    this.problem = `${this.endpoint.label}: ${reason}`;
    backoff.lost(departure?.waitMs ?? 0);
    if (departure && !backoff.isRefusing) absence.begin(this.problem, departure, this.user.timeoutMs());
    else if (!backoff.wasShortLived) absence.end();
    void silent.then(() => connection.close().catch(closedAnyway));
    backoff.schedule();
    this.user.onLost();
  }
}
