import { EVERYTHING, type Range } from '../block/overlay.js';
import type { LeaseGate } from '../runtime/lease-gate.js';
import type { GuardHost, RangeOwner } from './guarded-disk.js';
import { areOfTwoDisks, identitiesAmong } from './names.js';
import { WriteGuard } from './write-guard.js';

export interface GuardsHost extends Omit<GuardHost, 'ownerOf' | 'doubtedLeases'> {
  doubtedLeases(names: readonly string[], range: Range): LeaseGate | undefined;
  ownerOf(names: readonly string[], range: Range): RangeOwner | undefined;
}

/** A use of a guard, under some of its disk's names. */
export interface GuardShare {
  readonly guard: WriteGuard;
  readonly release: () => void;
}

/** One write guard for each disk. A disk has several names, and whoever brings one that is known gets that disk's guard. */
export class Guards {
  private readonly shares = new Map<WriteGuard, Set<readonly string[]>>();
  private readonly byName = new Map<string, { guard: WriteGuard; users: number }>();

  constructor(readonly host: GuardsHost) {}

  named(name: string): WriteGuard | undefined {
    return this.byName.get(name)?.guard;
  }

  /** With `kept`, the names are that guard's from now on, unless they are another's. */
  share(names: readonly string[], kept?: WriteGuard): GuardShare {
    const known = kept && this.shares.has(kept) ? kept : this.find(names);
    const guard = known ?? this.create(names);
    const wanted = names.length > 0 ? names : this.namesWithoutPaths(guard);
    const own = wanted.filter((name) => (this.named(name) ?? guard) === guard);
    const shares = this.shares.get(guard)!.add(own);
    for (const name of own) this.byName.set(name, { guard, users: (this.byName.get(name)?.users ?? 0) + 1 });
    guard.inherit(own, this.namesOf(guard));
    const release = (): void => {
      if (!shares.delete(own)) return;
      for (const name of own) if (--this.byName.get(name)!.users === 0) this.byName.delete(name);
      if (shares.size > 0) return this.goOnWithout(guard, own);
      this.shares.delete(guard);
      guard.close();
    };
    return { guard, release };
  }

  /** A lease is watched only while its range has an owner. */
  forgetUnownedLeases(): void {
    for (const guard of this.shares.keys()) guard.leases.forget((range) => !guard.host.ownerOf(range));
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
    return [...new Set([...this.shares.get(guard)!].flat())];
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
