import type { MappedDevice, Table } from '../../../../core/mapper/index.js';
import type { Routing } from '../../../../core/target-api/target.js';
import type { Path, TableState } from '../paths/path.js';
import type { PathGroup } from './map-table.js';

/**
 * The device of a map, as it is at this moment. Anybody may send it messages, rename it or load a table into it, so
 * each answer is read from the device. All that is kept is where each table came from, which never changes.
 */
export class LiveTable {
  private readonly own = new WeakSet<Table>();
  /** What the monitor wanted when it loaded each table, or when somebody else did. */
  private readonly shapes = new WeakMap<Table, string>();

  constructor(
    readonly device: MappedDevice,
    private readonly wwid: string,
    private readonly pathWithNumber: (number: string) => Path | undefined,
  ) {}

  /** Undefined once somebody has loaded a table that is no map of this disk. */
  get routing(): Routing | undefined {
    return this.routingOf(this.device.live);
  }

  get isByHand(): boolean {
    const { live } = this.device;
    return live !== undefined && !this.own.has(live);
  }

  /** Whether the next resume will put something else in the place of the map. */
  get isAboutToBeReplaced(): boolean {
    const { inactive } = this.device;
    return inactive !== undefined && this.isForeign(inactive);
  }

  isForeign(table: Table): boolean {
    return !this.routingOf(table);
  }

  get shape(): string | undefined {
    const { live } = this.device;
    return live && this.shapes.get(live);
  }

  get groups(): PathGroup[] {
    const groups = this.routing?.groups ?? [];
    return groups.map(({ paths }) => paths.flatMap(({ number }) => this.pathWithNumber(number) ?? []));
  }

  stateOf(path: Path): TableState | undefined {
    for (const { paths } of this.routing?.groups ?? []) {
      const found = paths.find(({ number }) => number === path.number);
      if (found) return found.active ? 'active' : 'failed';
    }
    return undefined;
  }

  /** Call with the table that the monitor has just loaded. */
  noteOwn(table: Table | undefined, shape: string): void {
    if (!table) return;
    this.own.add(table);
    this.shapes.set(table, shape);
  }

  /** A table that was loaded by hand stays until the monitor wants something other than `shape`. */
  tolerate(shape: string): void {
    if (this.device.live) this.shapes.set(this.device.live, shape);
  }

  private routingOf(table: Table | undefined): Routing | undefined {
    const routing = table?.segments.length === 1 ? table.segments[0]!.target.routing : undefined;
    if (!routing || this.own.has(table!)) return routing;
    const leadsToDisk = ({ number }: { number: string }): boolean => this.pathWithNumber(number)?.wwid === this.wwid;
    return routing.groups.every(({ paths }) => paths.every(leadsToDisk)) ? routing : undefined;
  }
}
