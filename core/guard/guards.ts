import { EVERYTHING, type Range } from '../block/overlay.js';
import { Mutex } from '../runtime/async.js';
import type { LeaseGate } from '../runtime/lease-gate.js';
import type { GuardHost, RangeOwner } from './guarded-disk.js';
import { areOfTwoDisks, identitiesAmong } from './names.js';
import type { Route } from './route.js';
import { WriteGuard } from './write-guard.js';

export interface GuardsHost extends Omit<GuardHost, 'ownerOf' | 'doubtedLeases'> {
  doubtedLeases(names: readonly string[], range: Range): LeaseGate | undefined;
  ownerOf(names: readonly string[], range: Range): RangeOwner | undefined;
}

/** A use of a guard, under some of its disk's names. */
export interface GuardShare {
  readonly guard: WriteGuard;
  /** The guard's count, which goes on through a move. */
  readonly lossCount: number;
  /** Called once another guard has taken the place of the one that it had. */
  onMove?: (() => void) | undefined;
  /** For a map in use, which shows that its paths lead to one disk. Guards that some of them had before give way to its own. */
  unite(route: Route): Promise<void>;
  release(): void;
}

interface Share extends GuardShare {
  guard: WriteGuard;
  earlierLosses: number;
  readonly wanted: readonly string[];
  /** Those of them that are no other guard's. */
  readonly own: string[];
}

/** One write guard for each disk. A disk has several names, and whoever brings one that is known gets that disk's guard. */
export class Guards {
  private readonly shares = new Map<WriteGuard, Set<Share>>();
  private readonly byName = new Map<string, { guard: WriteGuard; users: number }>();
  private readonly unions = new Mutex();

  constructor(readonly host: GuardsHost) {}

  named(name: string): WriteGuard | undefined {
    return this.byName.get(name)?.guard;
  }

  /** With `kept`, the names are that guard's from now on, unless they are another's. */
  share(names: readonly string[], kept?: WriteGuard): GuardShare {
    const known = kept && this.shares.has(kept) ? kept : this.find(names);
    const guard = known ?? this.create(names);
    const share: Share = {
      guard,
      earlierLosses: 0,
      wanted: names.length > 0 ? names : this.namesWithoutPaths(guard),
      own: [],
      get lossCount() {
        return this.earlierLosses + this.guard.lossCount;
      },
      unite: async (route) => {
        if (this.rivalOf(share)) await this.unions.run(() => this.unite(share, route));
      },
      release: () => this.release(share),
    };
    this.shares.get(guard)!.add(share);
    this.claimNames(share);
    guard.inherit(share.own, this.namesOf(guard));
    return share;
  }

  /** A lease is watched only while its range has an owner. */
  forgetUnownedLeases(): void {
    for (const guard of this.shares.keys()) guard.leases.forget((range) => !guard.host.ownerOf(range));
  }

  private claimNames({ guard, wanted, own }: Share): void {
    for (const name of wanted) {
      if (own.includes(name) || (this.named(name) ?? guard) !== guard) continue;
      own.push(name);
      this.byName.set(name, { guard, users: (this.byName.get(name)?.users ?? 0) + 1 });
    }
  }

  private release(share: Share): void {
    const { guard, own } = share;
    const shares = this.shares.get(guard);
    if (!shares?.delete(share)) return;
    for (const name of own) if (--this.byName.get(name)!.users === 0) this.byName.delete(name);
    if (shares.size > 0) return this.goOnWithout(guard, own);
    this.shares.delete(guard);
    guard.close();
  }

  /** Another guard of the same disk. A share with no name of its own has left the disk of its guard. */
  private rivalOf(share: Share): WriteGuard | undefined {
    const { guard, wanted, own } = share;
    if (own.length === 0 || !this.shares.get(guard)?.has(share)) return undefined;
    return wanted
      .map((name) => this.named(name) ?? guard)
      .find((other) => other !== guard && !areOfTwoDisks(this.namesOf(other), [...wanted, ...this.namesOf(guard)]));
  }

  /** The heir's writes wait meanwhile, since what a rival still has to write is older. */
  private unite(share: Share, route: Route): Promise<void> {
    const heir = share.guard;
    return heir.order.hold(EVERYTHING.start, EVERYTHING.end, async () => {
      while (route.hasLivePath) {
        const rival = this.rivalOf(share);
        if (!rival) return;
        // Neither may close under us.
        const pins = [heir, rival].map((guard) => this.share([], guard));
        const hasMoved = await rival.handOver(heir, route, () => this.move(rival, heir));
        for (const pin of pins) pin.release();
        if (!hasMoved) return;
      }
    });
  }

  private move(rival: WriteGuard, heir: WriteGuard): void {
    const names = this.namesOf(rival);
    const moved = this.shares.get(rival)!;
    const shares = this.shares.get(heir)!;
    this.shares.delete(rival);
    rival.close();
    for (const name of names) this.byName.get(name)!.guard = heir;
    for (const share of moved) {
      share.earlierLosses = share.lossCount - heir.lossCount;
      share.guard = heir;
      shares.add(share);
    }
    for (const share of shares) this.claimNames(share);
    heir.ring.isPrivate ||= rival.ring.isPrivate;
    heir.inherit(names, this.namesOf(heir));
    for (const share of moved) share.onMove?.();
  }

  /** The guard of a map with no path must still be found after a restart. But another disk may come to lie where the paths led. */
  private namesWithoutPaths(guard: WriteGuard): string[] {
    const names = this.namesOf(guard);
    const identities = identitiesAmong(names);
    return identities.length > 0 ? identities : names;
  }

  /** If none of the former names is left, nothing says that it is still the same disk. */
  private goOnWithout(guard: WriteGuard, former: readonly string[]): void {
    const names = this.namesOf(guard);
    if (former.length > 0 && !former.some((name) => names.includes(name))) guard.orphan(EVERYTHING);
    guard.inherit([], names);
  }

  private find(names: readonly string[]): WriteGuard | undefined {
    return names.map((name) => this.named(name)).find((guard) => guard && !areOfTwoDisks(this.namesOf(guard), names));
  }

  private namesOf(guard: WriteGuard): string[] {
    return [...new Set([...this.shares.get(guard)!].flatMap(({ own }) => own))];
  }

  private create(names: readonly string[]): WriteGuard {
    const { host } = this;
    const ownerOf = (range: Range): RangeOwner | undefined => host.ownerOf(guard.ring.label.names, range);
    const doubtedLeases = (range: Range): LeaseGate | undefined => host.doubtedLeases(guard.ring.label.names, range);
    const guard: WriteGuard = new WriteGuard({ ...host, ownerOf, doubtedLeases }, names);
    this.shares.set(guard, new Set());
    return guard;
  }
}
