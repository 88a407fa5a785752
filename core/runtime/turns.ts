// Shares the daemon's time, and that of its disks and logs, between those who ask little and those who ask much.
//
// A small flush is slow beside bulk wherever the two meet: in the event loop, in a volume's log, in the disk's cache. No one
// queue could mend that. So the bulk is held back for a moment now and then, which also shows how fast the other is alone.
//
// - A party that is alone is never held, and starts no timer.
// - Only a party of a later rank is held for another, and only while that one has less than its share of its speed alone.
// - A hold ends by the clock, whatever hangs. Those who were held then get more time than they have given.
import { type Deferred, deferred } from './async.js';
import type { Clock } from './clock.js';
import { sleep } from './environment.js';

/** Clients with a few small requests in flight, with many, and with many bytes; and work such as a scrub. */
export const Rank = { LIGHT: 0, BUSY: 1, BULK: 2, UPKEEP: 3 } as const;

/** What a party leaves others of their speed. */
const FAIR_SHARE = 3 / 8;
/** What work leaves them that may go on for hours. */
export const GOOD_HALF = 0.55;
const LOOK_MS = 20;
const POLL_MS = 2;
/** A client that only looks in is not worth a hold. */
const LOOKS_BEFORE_HOLD = 3;
/** A party that has ended nothing for so long is idle, or waits for something else. */
const FORGET_MS = 1000;
const STUCK_MS = 50;
const MAX_SETTLING_MS = 300;
const MIN_QUIET_MS = 40;
const MAX_QUIET_MS = 300;
const SHARED_PER_QUIET = 1.2;
/** Holds that only measure take one part in so many of the time. */
const TIME_PER_PROBE = 50;
/** And those for all parties together, since each client that comes back after a pause is measured anew. */
const TIME_PER_ANY_PROBE = 5;
/** A write, its flush, and one that was under way. */
const REQUESTS_TO_SETTLE = 3;

/** Runs a small step of long work, now or when its turn has come. */
export type InTurn = (step: () => Promise<void>) => Promise<void>;

/** One client, or one piece of upkeep. It needs no closing. */
export class Party {
  rank: number;
  inFlight = 0;
  ended = 0;
  /** What `Turns` has seen of it, while it is present. */
  record: Standing | undefined;
  /** The requests since the last look, and the sum of their ranks. */
  private begun = 0;
  private ranks = 0;

  constructor(
    private readonly turns: Turns,
    rank: number,
    readonly leaves = FAIR_SHARE,
  ) {
    this.rank = rank;
  }

  /** What it must wait for before it begins more. */
  pass(): Promise<void> | undefined {
    if (!this.record) this.turns.arrive(this);
    return this.turns.holdOf(this.rank);
  }

  begin(rank: number): void {
    if (rank < Rank.UPKEEP) this.turns.clientRequests++;
    this.inFlight++;
    this.begun++;
    this.ranks += rank;
  }

  end(): void {
    this.inFlight--;
    this.ended++;
  }

  count<T>(step: Promise<T>): Promise<T> {
    this.begin(this.rank);
    return step.finally(() => this.end());
  }

  /** `pass` and `count` together. */
  inTurn<T>(step: () => Promise<T>): Promise<T> {
    const hold = this.pass();
    return hold ? hold.then(() => this.count(step())) : this.count(step());
  }

  /** It takes the rank of its latest requests. */
  review(): void {
    if (this.begun > 0) this.rank = Math.round(this.ranks / this.begun);
    this.begun = this.ranks = 0;
  }
}

interface Standing {
  /** Those that found it at work. */
  looks: number;
  /** Its count at the last look, and when that last grew. */
  ended: number;
  endedAt: number;
  /** Requests a millisecond in the last hold, and when to measure that again. */
  speedAlone: number;
  probeAt: number;
  /** The requests that it lacks of its share. */
  owed: number;
}

function sum(parties: readonly Party[], field: 'ended' | 'inFlight'): number {
  return parties.reduce((total, party) => total + party[field], 0);
}

const BY_CLOCK = new WeakMap<Clock, Turns>();

export class Turns {
  /** Counts them as they begin, so that work can tell when the daemon is idle. */
  clientRequests = 0;
  private readonly present = new Set<Party>();
  private hold: { favoured: number; over: Deferred<void> } | undefined;
  private isLooking = false;
  private lookedAt = 0;
  private sharedUntil = 0;
  private probeAt = 0;

  private constructor(private readonly clock: Clock) {}

  /** All who share a clock share a process. */
  static of(clock: Clock): Turns {
    if (!BY_CLOCK.has(clock)) BY_CLOCK.set(clock, new Turns(clock));
    return BY_CLOCK.get(clock)!;
  }

  client(): Party {
    return new Party(this, Rank.LIGHT);
  }

  /** Long work calls `pass` before each step, and `count` with it. It `leaves` clients that share of their speed. */
  upkeep(leaves = FAIR_SHARE): Party {
    return new Party(this, Rank.UPKEEP, leaves);
  }

  holdOf(rank: number): Promise<void> | undefined {
    return this.hold && rank > this.hold.favoured ? this.hold.over.promise : undefined;
  }

  arrive(party: Party): void {
    const now = this.clock.now();
    party.review();
    party.record = { looks: 0, ended: party.ended, endedAt: now, speedAlone: 0, probeAt: now, owed: 0 };
    this.present.add(party);
    if (this.isLooking) return;
    this.lookedAt = now;
    this.lookLater();
  }

  private lookLater(): void {
    this.isLooking = this.present.size > 1;
    if (this.isLooking) this.clock.after(LOOK_MS, () => void this.look().then(() => this.lookLater())).unref?.();
  }

  private async look(): Promise<void> {
    this.account();
    const now = this.lookedAt;
    if (now < this.sharedUntil) return;
    const isBusy = ({ record, inFlight }: Party): boolean => inFlight > 0 || now - record!.endedAt <= STUCK_MS;
    const busy = [...this.present].filter(isBusy);
    const isNeedy = ({ record }: Party): boolean =>
      record!.looks >= LOOKS_BEFORE_HOLD && (record!.owed >= 1 || now >= Math.max(record!.probeAt, this.probeAt));
    const rank = busy.filter(isNeedy).reduce((least, party) => Math.min(least, party.rank), Infinity);
    const held = busy.filter((party) => party.rank > rank);
    const favoured = busy.filter((party) => party.rank === rank);
    if (held.length === 0) return;
    const onlyMeasures = favoured.every(({ record }) => record!.owed < 1);
    await this.favour(rank, favoured, held, onlyMeasures);
    if (onlyMeasures) this.probeAt = now + TIME_PER_ANY_PROBE * (this.lookedAt - now);
  }

  /** Brings the records up to date. */
  private account(): void {
    const now = this.clock.now();
    const share = [...this.present].reduce((most, { leaves }) => Math.max(most, leaves), 0);
    for (const party of this.present) {
      const record = party.record!;
      const gained = party.ended - record.ended;
      const owed = record.owed + share * record.speedAlone * (now - this.lookedAt) - gained;
      // Neither a good time nor a bad one counts for long.
      const most = record.speedAlone * MAX_QUIET_MS;
      record.owed = Math.max(-most, Math.min(owed, most / 4));
      record.ended = party.ended;
      if (gained > 0 || party.inFlight > 0) record.looks++;
      if (gained > 0) record.endedAt = now;
      party.review();
      if (now - record.endedAt <= (party.inFlight > 0 ? FORGET_MS : STUCK_MS)) continue;
      party.record = undefined;
      this.present.delete(party);
    }
    this.lookedAt = now;
  }

  private async favour(
    rank: number,
    favoured: readonly Party[],
    held: readonly Party[],
    onlyMeasures: boolean,
  ): Promise<void> {
    const { clock } = this;
    const began = clock.now();
    const over = deferred();
    this.hold = { favoured: rank, over };
    await this.drain(held, began + MAX_SETTLING_MS);
    const drainedAt = clock.now();
    await this.settle(favoured, drainedAt + MAX_SETTLING_MS);
    const settledAt = clock.now();
    const before = favoured.map(({ ended }) => ended);
    // After a slow start, or behind a long queue, a short turn would be worth little.
    const worthMs = Math.max(2 * (settledAt - drainedAt), onlyMeasures ? 0 : drainedAt - began);
    await sleep(clock, Math.min(MAX_QUIET_MS, Math.max(MIN_QUIET_MS, worthMs)));
    const now = clock.now();
    favoured.forEach(({ record, ended }, i) => {
      record!.speedAlone = (ended - before[i]!) / (now - settledAt);
      record!.probeAt = now + TIME_PER_PROBE * (now - began);
    });
    for (const party of this.present) if (party.rank > rank) party.record!.endedAt = now;
    // They were still at work while they drained.
    this.sharedUntil = now + SHARED_PER_QUIET * (now - settledAt) - Math.min(drainedAt - began, (now - settledAt) / 2);
    this.hold = undefined;
    over.resolve();
    this.account();
  }

  /** Waits for what they have in flight, for as long as that moves. */
  private async drain(held: readonly Party[], deadline: number): Promise<void> {
    const { clock } = this;
    let movedAt = clock.now();
    while (sum(held, 'inFlight') > 0 && clock.now() < Math.min(deadline, movedAt + STUCK_MS)) {
      const ended = sum(held, 'ended');
      await sleep(clock, POLL_MS);
      if (sum(held, 'ended') > ended) movedAt = clock.now();
    }
  }

  /** Their first flushes still carry what the others have left. */
  private async settle(favoured: readonly Party[], deadline: number): Promise<void> {
    const goals = favoured.map(({ ended }) => ended + REQUESTS_TO_SETTLE);
    const isSettling = ({ inFlight, ended }: Party, i: number): boolean => inFlight > 0 && ended < goals[i]!;
    while (favoured.some(isSettling) && this.clock.now() < deadline) await sleep(this.clock, POLL_MS);
  }
}
