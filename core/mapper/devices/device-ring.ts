import { createHash } from 'node:crypto';
import { isDeepStrictEqual } from 'node:util';
import type { BlockIo } from '../../block/block-device.js';
import { EVERYTHING, PAST_ALL_SECTORS } from '../../block/overlay.js';
import type { Label, Leftover } from '../../guard/index.js';
import { isClaim, isWriting, keepsState, type LowerUse, type Segment } from '../tables/footprint.js';
import { Stacked } from '../tables/stacked.js';
import type { Table } from '../tables/table.js';
import type { FailStop } from '../../runtime/invariant.js';
import { claimedBy, type Reach, reachOfUse } from './claims.js';
import { type Contract, ringNameOf, underWayNameOf } from './contract.js';
import { RecordedTable } from './recorded-table.js';
import { replay } from './replay.js';
import { UnderWay } from './under-way.js';

/** The rings of the devices that lead to the same data, by their `twinKey`. */
const TWINS = new WeakMap<Contract, Map<string, Set<RecordedTable>>>();
const NO_TWINS: RecordedTable[] = [];

/** Whether the leases under the table show that nobody has written there since the last daemon was killed. */
function isInherited(table: Table | undefined): boolean {
  if (table?.hasInheritedLeases !== undefined) return table.hasInheritedLeases;
  const uses = table?.segments.flatMap((segment) => segment.uses.filter(isWriting)) ?? [];
  const written = uses.some(isClaim) ? uses.filter(isClaim) : uses;
  return written.length > 0 && written.every(({ device }) => device instanceof Stacked && isInherited(device.table));
}

/** The same for two tables if a write means the same to both. Device numbers change at a restart, so they are left out. */
function layoutOf({ segments }: Table): string {
  const lines = segments.map(({ start, type, target, uses }) => [
    start,
    type,
    target.contentKey,
    uses.map((use) => use.start),
  ]);
  return createHash('sha256').update(JSON.stringify(lines)).digest('hex');
}

type Owned = NonNullable<Label['owned']>;

function named(reach: readonly Reach[]): Owned {
  return reach.map(({ node, start, end }) => ({ name: ringNameOf(node), start, end: Math.min(end, EVERYTHING.end) }));
}

function isExclusive(lowerUse: LowerUse): boolean {
  return isClaim(lowerUse) && typeof lowerUse.use !== 'object';
}

/** A line that shares all its devices, as a thin device does its pool, has only its key to say which data is its own. */
function sharesOf(segments: readonly Segment[]): Owned {
  return segments.flatMap(({ uses, target: { twinKey } }) =>
    twinKey === undefined || uses.some(isExclusive) ? [] : { name: twinKey, ...EVERYTHING },
  );
}

/** A line inside another device has what that device owns, and is overtaken with it. */
function insideOf({ segments }: Table): Owned {
  return segments
    .flatMap(({ uses }) => uses)
    .flatMap(({ use, device }) =>
      use === 'inside' && device instanceof Stacked && device.table
        ? [{ name: ringNameOf(device), ...PAST_ALL_SECTORS }, ...ownedBy(device.table)]
        : [],
    );
}

function ownedBy(table: Table): Owned {
  return [...named(claimedBy(table)), ...sharesOf(table.segments), ...insideOf(table)];
}

/** Whoever else has any of this leads to the same data. */
function ownedAloneBy({ segments }: Table): Owned {
  const claims = segments.flatMap(({ uses }) => uses.filter(isExclusive));
  return [...named(claims.flatMap(reachOfUse)), ...sharesOf(segments)];
}

/** Whether nobody has written there since an earlier process left it. */
function isStillOurs(leftover: Leftover, table: Table): boolean {
  const { layout, isOvertaken } = leftover.label;
  return leftover.isInherited && layout === layoutOf(table) && isInherited(table) && !isOvertaken;
}

/** As when stack.ini has given a volume another name. */
function isForSameData({ label }: Leftover, table: Table): boolean {
  const namesItsData = table.targets.every(({ contentKey }) => contentKey !== undefined);
  const data = (owned: Owned | undefined): Owned | undefined =>
    owned?.filter(({ start }) => start !== PAST_ALL_SECTORS.start);
  return namesItsData && label.layout === layoutOf(table) && isDeepStrictEqual(data(label.owned), data(ownedBy(table)));
}

/** Keeps a mapped device's acknowledged writes through the end of the daemon. */
export class DeviceRing {
  /** Set while the ring lacks unflushed writes that an earlier table took. */
  isIncomplete = false;
  readonly underWay: UnderWay;
  private recorded: RecordedTable | undefined;
  private sources = '';
  /** The registry's `changes`, when the leftovers were last looked through. */
  private overtakenAt: number | undefined;
  private leaveTwins: (() => void) | undefined;
  /** For each of its lines that has a `twinKey`. */
  private twins: Set<RecordedTable>[] = [];

  constructor(
    private readonly device: Stacked,
    private readonly contract: Contract,
    private readonly failStop: FailStop,
  ) {
    this.underWay = new UnderWay(device, contract, (table) => ({ layout: layoutOf(table), owned: ownedBy(table) }));
  }

  /** Call when the device first has a table, before any user gets to it. It rejects in an outage. */
  async inherit(table: Table, isRestored: boolean): Promise<void> {
    const { rings, log } = this.contract;
    const name = ringNameOf(this.device);
    // A thin device knows its pool only by name, and this may be another.
    if (!isRestored && table.segments.some(({ type }) => type === 'thin-pool')) rings.overtake(name, EVERYTHING);
    // Before any write, and before a resync has begun.
    for (const leftover of rings.leftFor([underWayNameOf(this.device)])) {
      const ranges = isRestored && isStillOurs(leftover, table) && this.underWay.rangesIn(leftover, table);
      if (ranges) table.targets[0]!.limitTears?.(ranges);
      leftover.remove();
    }
    for (const leftover of rings.leftFor([name], (other) => isRestored && isForSameData(other, table))) {
      if (!(await this.failStop.run(() => replay(leftover, table, isRestored && isStillOurs(leftover, table))))) {
        const { names, latestStart } = leftover.label;
        for (const loser of names.includes(name) ? [name] : [name, ...names]) {
          if (leftover.isInherited) rings.losses.addInherited(loser, latestStart);
          else rings.losses.add(loser);
        }
        log.warn(
          `${this.device.name}: writes that were not flushed are lost; each client that made some gets an error`,
        );
      }
      leftover.remove();
    }
  }

  /** Call before the change to `next` is recorded. Writes that mean nothing to that table must leave the ring. */
  beforeReplace(next: Table): void {
    const { recorded } = this;
    if (!recorded || recorded.isEmpty) return;
    if (recorded.ring.label.layout === layoutOf(next) && this.sources === sourcesOf(next)) return;
    this.isIncomplete = true;
    this.contract.reviewLosses();
    recorded.dropThrough(Infinity);
  }

  /** Call at each resume. Returns what takes the table's requests. */
  ioFor(table: Table): BlockIo {
    const { device, contract } = this;
    this.leaveTwins?.();
    if (!table.segments.some(keepsState)) return table;
    const nodes = [device];
    const recorded: RecordedTable = (this.recorded ??= new RecordedTable(contract.rings.create({ names: [] }), table, {
      clock: contract.clock,
      failStop: this.failStop,
      budget: contract.memory.budget,
      isKeptAbove: (range) => !!contract.claims.writerOf(nodes, range)?.keepsWrites,
      twins: () =>
        this.twins.some(({ size }) => size > 1)
          ? this.twins.flatMap((all) => [...all]).filter((twin) => twin !== recorded)
          : NO_TWINS,
      version: () => contract.registry.changes,
      relabel: () => recorded.ring.relabel({ ...recorded.ring.label, owned: ownedBy(device.table!) }),
      overtakeLeftovers: () => this.overtakeLeftovers(),
      flushDevice: () => device.flush(),
      onLoss: () => contract.reviewLosses(),
    }));
    recorded.use(table);
    recorded.ring.relabel({ names: [ringNameOf(device)], layout: layoutOf(table), owned: ownedBy(table) });
    this.sources = sourcesOf(table);
    this.joinTwins(
      recorded,
      table.targets.flatMap(({ twinKey }) => twinKey ?? []),
    );
    return recorded;
  }

  /** With a name, the ring answers to that too, since a kill may leave the device with either. */
  rename(upcoming?: string): void {
    const ring = this.recorded?.ring;
    this.underWay.end();
    const names = [ringNameOf(this.device), ...(upcoming === undefined ? [] : [ringNameOf({ name: upcoming })])];
    ring?.relabel({ ...ring.label, names });
    if (upcoming === undefined) return;
    // What was left for that name, or for a device on it, is not meant for this one's data.
    this.contract.rings.overtake(ringNameOf({ name: upcoming }), EVERYTHING);
    this.contract.rings.followRename(ringNameOf(this.device), ringNameOf({ name: upcoming }));
    this.contract.keepCrashLosses(this.device, ringNameOf({ name: upcoming }));
    this.contract.rings.losses.keepTold(this.device.name, upcoming);
  }

  /** With `comesBack`, what is not flushed waits for the device's next life. */
  close(comesBack: boolean): void {
    const { recorded } = this;
    this.leaveTwins?.();
    this.underWay.end();
    this.recorded = undefined;
    recorded?.stop();
    if (recorded && comesBack && !recorded.isEmpty) this.contract.rings.leave(recorded.ring);
    else recorded?.ring.remove();
  }

  private overtakeLeftovers(): void {
    const { rings, registry } = this.contract;
    if (!rings.hasLeftovers || this.overtakenAt === registry.changes) return;
    this.overtakenAt = registry.changes;
    for (const part of ownedAloneBy(this.device.table!)) rings.overtake(part.name, part, ringNameOf(this.device));
  }

  private joinTwins(recorded: RecordedTable, keys: readonly string[]): void {
    const all = TWINS.get(this.contract) ?? new Map<string, Set<RecordedTable>>();
    TWINS.set(this.contract, all);
    for (const key of keys) all.set(key, (all.get(key) ?? new Set()).add(recorded));
    this.twins = keys.map((key) => all.get(key)!);
    this.leaveTwins = () => {
      for (const key of keys) if (all.get(key)?.delete(recorded) && all.get(key)!.size === 0) all.delete(key);
      this.twins = [];
      this.leaveTwins = undefined;
    };
  }
}

function sourcesOf({ dependencies }: Table): string {
  return [...dependencies.keys()].join();
}
