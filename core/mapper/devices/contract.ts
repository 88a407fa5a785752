import type { BlockDevice } from '../../block/block-device.js';
import { EVERYTHING, Overlay, type Range } from '../../block/overlay.js';
import { Guards, type Leftover, Rings, type RingStore, type WriteGuard } from '../../guard/index.js';
import type { Clock, Environment, Logger } from '../../runtime/environment.js';
import { type MemoryAccount, memoryOf } from '../../runtime/memory.js';
import type { Peer } from '../../runtime/peer.js';
import { FactStore, type Written } from '../facts/index.js';
import type { DeviceRegistry } from '../tables/device-registry.js';
import { keepsState, type Segment } from '../tables/footprint.js';
import type { Stacked } from '../tables/stacked.js';
import { Claims, type Reach, type Reachable, reachOf, reachOfUse } from './claims.js';
import { Handovers } from './handovers.js';
import { Orphans } from './orphans.js';

/** What a daemon hands on to the next. */
export interface Succession {
  store: RingStore;
  /** As a `Peer` has it. */
  startedAt: number;
  /** Set if the host has stayed up since the last daemon, whose clients may then come back. */
  isSameBoot?: boolean;
}

/** A mapped device's name among those of disks. */
export function ringNameOf(node: { readonly name: string } | string): string {
  return typeof node === 'string' ? node : `/dev/mapper/${node.name}`;
}

/** That of the ring with a device's writes under way. */
export function underWayNameOf(device: { readonly name: string }): string {
  return `under way on ${device.name}`;
}

/** The rings that may have had a write that goes there. */
function ringNamesOf(reach: readonly Reach[], names = new Set<string>()): Set<string> {
  for (const { node } of reach) {
    if (names.has(ringNameOf(node))) continue;
    names.add(ringNameOf(node));
    const relays = typeof node === 'string' ? [] : node.table?.segments.filter(({ target }) => target.passesWritesOn);
    ringNamesOf(relays?.flatMap(({ uses }) => uses.flatMap(reachOfUse)) ?? [], names);
    // What has befallen a volume has befallen its disks.
    const inside = typeof node === 'string' ? [] : node.table?.segments[0]?.uses.filter(({ use }) => use === 'inside');
    ringNamesOf(inside?.flatMap(reachOfUse) ?? [], names);
  }
  return names;
}

function isRecorded(segment: Segment): boolean {
  return keepsState(segment) && !segment.target.passesWritesOn;
}

export interface Writer {
  /** Where its unflushed changes may lie. */
  changed(): Reach[];
}

/** What keeps the contract of every device, across all devices of one mapper: claims, facts, write guards and rings. */
export class Contract {
  readonly clock: Clock;
  readonly log: Logger;
  readonly memory: MemoryAccount;
  readonly claims: Claims;
  readonly facts: FactStore;
  readonly rings: Rings;
  readonly guards: Guards;
  readonly handovers: Handovers;
  readonly orphans = new Orphans();
  /** Set once clients are dropped because the daemon stops. They have not gone: they will be back. */
  isStopping = false;
  /** Set if the next daemon follows at once. Leases then stay on their disks, so that no standby gets in between. */
  isRestarting = false;
  /** Each brings up to date whether its device has a loss that a client has yet to hear of. */
  readonly lossReviews = new Set<() => void>();

  /** The clients that have changes which no flush of theirs has covered. */
  readonly writers = new Set<Writer>();

  constructor(
    environment: Environment,
    readonly registry: Pick<DeviceRegistry, 'changes'>,
    replayBytes: () => number,
    succession?: Succession,
  ) {
    const { clock, log } = environment;
    this.clock = clock;
    this.log = log;
    this.memory = memoryOf(environment);
    this.claims = new Claims(registry);
    this.facts = new FactStore(clock, registry);
    this.rings = new Rings(environment, succession?.store, succession?.startedAt);
    this.handovers = new Handovers(String(this.rings.store.now()));
    this.guards = new Guards({
      clock,
      log,
      memory: this.memory,
      rings: this.rings,
      replayBytes,
      ownerOf: (names, range) => this.claims.writerOf(names, range),
      doubtedLeases: (names, range) => this.claims.doubtedLeases(names, range),
      onLoss: () => this.reviewLosses(),
    });
  }

  /** Call after any loss, and after a client has heard of one. A kill must not hide it. */
  reviewLosses(): void {
    for (const review of this.lossReviews) review();
  }

  /** Call before the device's table or name changes. Its clients must still hear of what it has led to so far. */
  keepCrashLosses(device: Stacked, name: string): void {
    const { losses } = this.rings;
    if (!losses.isEmpty) losses.passOn(ringNamesOf(reachOf(device, EVERYTHING)), name);
  }

  /** Whether any write of a client may be refused, or may outdate what is remembered. */
  get watchesWrites(): boolean {
    return !this.claims.isEmpty || this.rings.hasLeftovers || this.facts.hasUnheld;
  }

  /** Call before a client's write. What was remembered of an earlier owner there no longer holds. */
  noteWrite(opened: Reachable & Written, range: Range): void {
    if (this.facts.hasUnheld) this.facts.overtake(opened, range);
    if (this.rings.hasLeftovers)
      for (const part of opened.reach(range)) this.rings.overtake(ringNameOf(part.node), part);
  }

  /** Whether a write to the range would go into a ring as it is, and so may arrive there. */
  keepsPlainly(opened: Reachable & { device: BlockDevice }, range: Range): boolean {
    const isKept = (part: Reach): boolean =>
      typeof part.node === 'string'
        ? !!this.guards.named(part.node)
        : !!part.node.table?.segmentsIn(part).some(isRecorded);
    return !opened.device.traits.sealingKey && opened.reach(range).some(isKept);
  }

  /** A device that was to come back never will. */
  forgetWritesOf(name: string): void {
    for (const leftover of this.leftoversOf(name)) leftover.remove();
  }

  /** Call before the name may come to mean other data. Its writes are then only looked for, and never sent again. */
  overtakeWritesOf(name: string): void {
    for (const leftover of this.leftoversOf(name)) leftover.overtake();
  }

  /** Whether the client is now to hear of a loss from before the device last came up. */
  tellOfCrash(opened: Reachable, peer: Peer, heard: WeakSet<object>): boolean {
    const namesUnder = (): Set<string> => ringNamesOf(opened.reach(EVERYTHING));
    return this.rings.losses.tell(peer, opened.name(), namesUnder, heard);
  }

  /** A client has gone, with writes that it has not flushed, and `unfinished` ones that were not answered. */
  abandon(opened: Reachable, changed: readonly Reach[], unfinished: readonly Range[]): void {
    if (this.isStopping) return;
    const waiting = unfinished.flatMap((range) => opened.reach(range));
    const others = [...this.writers].flatMap((writer) => writer.changed());
    for (const { node, start, end } of changed) {
      // The guard does not know whose a write is, so it keeps those that may be another client's.
      const own = new Overlay();
      own.put({ start, end, content: 'zeros', data: undefined });
      for (const other of others) if (other.node === node) own.erase(other);
      for (const part of own.first(Infinity))
        for (const [guard, range] of this.guardsAt(node, part)) guard.orphan(range);
    }
    const withdrawn = waiting.flatMap((part) => this.guardsAt(part.node, part));
    for (const guard of new Set(withdrawn.map(([one]) => one)))
      guard.tickets.withdraw(withdrawn.flatMap(([other, range]) => (other === guard ? [range] : [])));
  }

  private leftoversOf(name: string): Leftover[] {
    return this.rings.leftFor([ringNameOf({ name }), underWayNameOf({ name })]);
  }

  /** With the range as each counts it. A map with no path reaches no disk, so it stands in for its own. */
  private guardsAt(node: Reach['node'], range: Range): [WriteGuard, Range][] {
    if (typeof node === 'string') {
      const guard = this.guards.named(node);
      return guard ? [[guard, range]] : [];
    }
    const segments = node.table?.segmentsIn(range) ?? [];
    return segments.flatMap(({ start, end, target: { guard }, uses }): [WriteGuard, Range][] => {
      const part = { start: Math.max(start, range.start) - start, end: Math.min(end, range.end) - start };
      return guard && uses.length === 0 ? [[guard, part]] : [];
    });
  }
}
