// When a client's next request may begin: within its export's limits, in its turn, and within its share of memory.
//
// - A request waits before it has any memory, and before any device has seen it. It is never refused.
// - A client waits only for its own memory, so one that takes no replies holds up nobody else.
import { Signal } from '../runtime/async.js';
import type { Clock, Environment } from '../runtime/environment.js';
import { memoryOf, type Share } from '../runtime/memory.js';
import { type Party, Rank, Turns } from '../runtime/turns.js';
import { KiB, MiB } from '../runtime/units.js';
import { Flow, type RequestKind } from './flow.js';

/** Past either, a client's next request is not read. */
export const MAX_REQUESTS_IN_FLIGHT = 256;
export const MAX_BYTES_IN_FLIGHT = 16 * MiB;
/** What a client may always have: the first, or the second once requests hold far more than their part of the budget. */
const USUAL_PIECE_BYTES = MiB;
const LEAST_PIECE_BYTES = 128 * KiB;
const CROWDED_LOAD = 1.5;
/** A client is light while it has no more than this in flight. */
const LIGHT_REQUESTS = 4;
const LIGHT_BYTES = 128 * KiB;
const BULK_BYTES = 512 * KiB;

export interface Ticket {
  readonly kind: RequestKind;
  /** Of its data. */
  readonly bytes: number;
  /** For one without data: the most that the list in its reply can take. */
  readonly listBytes?: number;
  /** Set by `admit`. If it is less than `bytes`, the request is alone, and must be carried out in pieces of this size. */
  granted: number;
  /** Set by `admit`. */
  arrivedAt: number;
}

/** One connection's way in. */
export class Admission {
  private readonly clock: Clock;
  private readonly party: Party;
  private readonly share: Share;
  private readonly changed = new Signal();
  private isClosed = false;

  constructor(
    environment: Pick<Environment, 'clock' | 'memory'>,
    private readonly flow = new Flow(environment.clock),
  ) {
    this.clock = environment.clock;
    this.party = Turns.of(this.clock).client();
    this.share = memoryOf(environment).budget.share({ kind: 'requests', least: 0, most: MAX_BYTES_IN_FLIGHT });
  }

  /** Returns what the request must wait for, and no other may be admitted meanwhile. `finish` must follow, also after `close`. */
  admit(ticket: Ticket): Promise<void> | undefined {
    const { throttle } = this.flow;
    ticket.arrivedAt = this.clock.now();
    const limit = throttle.isSet && ticket.kind !== 'flush' ? throttle.take(this, ticket.bytes) : undefined;
    return limit || this.party.pass() || !this.tryToBegin(ticket) ? this.wait(ticket, limit) : undefined;
  }

  /** Call when its memory is free. */
  finish({ kind, granted, arrivedAt }: Ticket): void {
    this.party.end();
    this.share.use(this.share.used - granted);
    this.flow.countLatency(kind, this.clock.now() - arrivedAt);
    this.onChange();
  }

  /** The client has gone. A request that waits must not be carried out. */
  close(): void {
    this.isClosed = true;
    this.flow.throttle.withdraw(this);
    this.onChange();
  }

  private onChange(): void {
    if (this.isClosed && this.party.inFlight === 0) this.share.close();
    this.changed.notify();
  }

  private async wait(ticket: Ticket, limit: Promise<void> | undefined): Promise<void> {
    const { flow } = this;
    if (limit) await flow.countWait('limit', limit);
    while (!this.isClosed) {
      const turn = this.party.pass();
      if (turn) await flow.countWait('turn', turn);
      else if (this.tryToBegin(ticket)) return;
      else await flow.countWait('memory', this.changed.wait());
    }
    this.begin(ticket, 0);
  }

  private tryToBegin(ticket: Ticket): boolean {
    const { share, party } = this;
    const bytes = ticket.bytes + (ticket.listBytes ?? 0);
    const { limit } = share;
    const piece = share.load < CROWDED_LOAD ? USUAL_PIECE_BYTES : LEAST_PIECE_BYTES;
    const fits = bytes === 0 || limit === share.most || share.used + bytes <= Math.max(limit, piece);
    if (!fits && party.inFlight > 0) return false;
    this.begin(ticket, fits ? bytes : piece);
    return true;
  }

  private begin(ticket: Ticket, granted: number): void {
    const { share, party } = this;
    ticket.granted = granted;
    share.use(share.used + granted);
    const bytes = Math.max(share.used, ticket.bytes);
    const isLight = party.inFlight < LIGHT_REQUESTS && bytes <= LIGHT_BYTES;
    party.begin(isLight ? Rank.LIGHT : bytes > BULK_BYTES ? Rank.BULK : Rank.BUSY);
  }
}
