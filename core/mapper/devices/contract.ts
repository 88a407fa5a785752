import { EVERYTHING, type Range } from '../../block/overlay.js';
import { Guards, Rings, type RingStore } from '../../guard/index.js';
import type { Clock, Environment, Logger } from '../../runtime/environment.js';
import type { Peer } from '../../runtime/peer.js';
import type { DeviceRegistry } from '../tables/device-registry.js';
import { Claims, type Reach, type Reachable, reachInto } from './claims.js';

/** What a daemon hands on to the next. */
export interface Succession {
  store: RingStore;
  /** As a `Peer` has it. */
  startedAt: number;
}

/** A mapped device's name among those of disks. */
export function ringNameOf(node: { readonly name: string } | string): string {
  return typeof node === 'string' ? node : `/dev/mapper/${node.name}`;
}

/** The rings that may have had a write that goes there. */
function ringNamesOf(reach: readonly Reach[], names = new Set<string>()): Set<string> {
  for (const { node } of reach) {
    if (names.has(ringNameOf(node))) continue;
    names.add(ringNameOf(node));
    const passing = typeof node === 'string' ? [] : node.table?.segments.filter(({ target }) => target.passesWritesOn);
    for (const use of passing?.flatMap(({ uses }) => uses) ?? []) {
      const entry = use.entry();
      if (entry) ringNamesOf(reachInto([], { entry, start: use.start, end: use.end }), names);
    }
  }
  return names;
}

/** What keeps the contract of every device, across all devices of one mapper: claims, write guards and rings. */
export class Contract {
  readonly clock: Clock;
  readonly log: Logger;
  readonly claims: Claims;
  readonly rings: Rings;
  readonly guards: Guards;
  /** Set once clients are dropped because the daemon stops. They have not gone: they will be back. */
  isStopping = false;
  /** Each brings up to date whether its device has a loss that a client has yet to hear of. */
  readonly lossReviews = new Set<() => void>();

  constructor(
    environment: Environment,
    registry: Pick<DeviceRegistry, 'changes'>,
    replayBytes: () => number,
    succession?: Succession,
  ) {
    const { clock, log } = environment;
    this.clock = clock;
    this.log = log;
    this.claims = new Claims(registry);
    this.rings = new Rings(environment, succession?.store, succession?.startedAt);
    this.guards = new Guards({
      clock,
      log,
      rings: this.rings,
      replayBytes,
      ownerOf: (names, range) => this.claims.writerOf(names, range),
      onLoss: () => this.reviewLosses(),
    });
  }

  /** Call after any loss, and after a client has heard of one. A kill must not hide it. */
  reviewLosses(): void {
    for (const review of this.lossReviews) review();
  }

  /** A device that was to come back never will. */
  forgetWritesOf(name: string): void {
    for (const leftover of this.rings.leftFor([ringNameOf({ name })])) leftover.remove();
  }

  /** Whether the client is now to hear of a loss from before the device last came up. */
  tellOfCrash(opened: Reachable, peer: Peer, heard: WeakSet<object>): boolean {
    const namesUnder = (): Set<string> => ringNamesOf(opened.reach(EVERYTHING));
    return this.rings.losses.tell(peer, opened.name(), namesUnder, heard);
  }

  /** A client has gone, with writes that it has not flushed, and `unfinished` ones that were not answered. */
  abandon(opened: Reachable, changed: Range | undefined, unfinished: readonly Range[]): void {
    if (this.isStopping) return;
    const waiting = unfinished.flatMap((range) => opened.reach(range));
    for (const part of changed ? opened.reach(changed) : [])
      if (typeof part.node === 'string') this.guards.named(part.node)?.orphan(part);
    for (const node of new Set(waiting.map((part) => part.node)))
      if (typeof node === 'string') this.guards.named(node)?.withdraw(waiting.filter((part) => part.node === node));
  }
}
