import { createHash } from 'node:crypto';
import type { BlockIo } from '../../block/block-device.js';
import { keepsState } from '../tables/footprint.js';
import { Stacked } from '../tables/stacked.js';
import type { Table } from '../tables/table.js';
import { reachOf } from './claims.js';
import { type Contract, ringNameOf } from './contract.js';
import { RecordedTable } from './recorded-table.js';
import { replay } from './replay.js';

/** The rings of the devices that lead to the same data, by their `twinKey`. */
const TWINS = new WeakMap<Contract, Map<string, Set<RecordedTable>>>();
const NO_TWINS: RecordedTable[] = [];

/** Whether the leases under the table show that nobody has written there since the last daemon was killed. */
function isInherited(table: Table | undefined): boolean {
  if (table?.hasInheritedLeases !== undefined) return table.hasInheritedLeases;
  const lowers = [...(table?.dependencies.values() ?? [])].map(({ device }) => device);
  return lowers.some((lower) => lower instanceof Stacked && isInherited(lower.table));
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

/** Keeps a mapped device's acknowledged writes through the end of the daemon. */
export class DeviceRing {
  /** Set while the ring lacks unflushed writes that an earlier table took. */
  isIncomplete = false;
  private recorded: RecordedTable | undefined;
  private sources = '';
  private leaveTwins: (() => void) | undefined;
  private twins = new Set<RecordedTable>();

  constructor(
    private readonly device: Stacked,
    private readonly contract: Contract,
  ) {}

  /** Call when the device first has a table, before any user gets to it. It rejects in an outage. */
  async inherit(table: Table, isRestored: boolean): Promise<void> {
    const { rings, log } = this.contract;
    const name = ringNameOf(this.device);
    for (const leftover of rings.leftFor([name])) {
      const isStillOurs =
        isRestored && leftover.isInherited && leftover.label.layout === layoutOf(table) && isInherited(table);
      if (!(await replay(leftover, table, isStillOurs))) {
        rings.losses.add(name, leftover.isInherited ? rings.losses.earlier : undefined);
        log.warn(
          `${this.device.name}: writes that were not flushed are lost; each client that made some gets an error`,
        );
      }
      leftover.remove();
    }
  }

  /** Call while the live table has its claims. Its clients must hear of a crash below it, whatever table comes next. */
  keepLossesBelow(): void {
    const { losses } = this.contract.rings;
    if (losses.isEmpty) return;
    const below = reachOf(this.device, { start: 0, end: Infinity }).map(({ node }) => ringNameOf(node));
    losses.passOn(new Set(below), ringNameOf(this.device));
  }

  /** Call before the change to `next` is recorded. Writes that mean nothing to that table must leave the ring. */
  beforeReplace(next: Table): void {
    const { recorded } = this;
    const isSame = recorded?.ring.label.layout === layoutOf(next) && this.sources === sourcesOf(next);
    if (!recorded || recorded.isEmpty || isSame) return;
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
      isKeptAbove: (range) => !!contract.claims.writerOf(nodes, range)?.keepsWrites,
      twins: () => (this.twins.size > 1 ? [...this.twins].filter((twin) => twin !== recorded) : NO_TWINS),
      flushDevice: () => device.flush(),
      onLoss: () => contract.reviewLosses(),
    }));
    recorded.use(table);
    recorded.ring.relabel({ names: [ringNameOf(device)], layout: layoutOf(table) });
    this.sources = sourcesOf(table);
    this.joinTwins(recorded, table.segments.length === 1 ? table.targets[0]!.twinKey : undefined);
    return recorded;
  }

  /** With a name, the ring answers to that too, since a kill may leave the device with either. */
  rename(upcoming?: string): void {
    const ring = this.recorded?.ring;
    const names = [ringNameOf(this.device), ...(upcoming === undefined ? [] : [`/dev/mapper/${upcoming}`])];
    ring?.relabel({ ...ring.label, names });
    if (upcoming === undefined) return;
    const { losses } = this.contract.rings;
    losses.passOn(new Set([ringNameOf(this.device)]), `/dev/mapper/${upcoming}`);
    losses.keepTold(this.device.name, upcoming);
  }

  /** With `comesBack`, what is not flushed waits for the device's next life. */
  close(comesBack: boolean): void {
    const { recorded } = this;
    this.leaveTwins?.();
    this.recorded = undefined;
    recorded?.stop();
    if (recorded && comesBack && !recorded.isEmpty) this.contract.rings.leave(recorded.ring);
    else recorded?.ring.remove();
  }

  private joinTwins(recorded: RecordedTable, key: string | undefined): void {
    if (key === undefined) return;
    const all = TWINS.get(this.contract) ?? new Map<string, Set<RecordedTable>>();
    const twins = (this.twins = (all.get(key) ?? new Set()).add(recorded));
    TWINS.set(this.contract, all.set(key, twins));
    this.leaveTwins = () => {
      twins.delete(recorded);
      if (twins.size === 0) all.delete(key);
      this.twins = new Set();
      this.leaveTwins = undefined;
    };
  }
}

function sourcesOf({ dependencies }: Table): string {
  return [...dependencies.keys()].join();
}
