import { Stacked } from '../tables/stacked.js';

const MAX_LINES = 4096;

/** What the leases of one table line showed as its device came up. */
interface Arrival {
  readonly name: string;
  readonly count: number;
  isAsLeft: boolean;
}

/**
 * Tells whether another writer may have had a device since this daemon, or the one before it, last did. A client that
 * reconnects must then not go on, since what it has yet to write is meant for older content.
 */
export class Handovers {
  /** By name, since an attempt that fails may have hidden the signs from the next. */
  private readonly arrivals: Arrival[] = [];
  private readonly latest = new WeakMap<Stacked, number>();
  private count = 0;

  /** No other daemon has that `life`. */
  constructor(private readonly life: string) {}

  /** Returns what to tell of each lease of one line. One that is as we left it is enough, since a member may be new. */
  watch(device: Stacked): (isAsLeft: boolean) => void {
    let arrival: Arrival | undefined;
    return (isAsLeft) => {
      if (arrival) return void (arrival.isAsLeft ||= isAsLeft);
      arrival = { name: device.name, count: ++this.count, isAsLeft };
      if (!isAsLeft && this.arrivals.push(arrival) > MAX_LINES) this.arrivals.shift();
    };
  }

  /** For a device that has taken the name of one with other content. */
  noteOtherData(device: Stacked): void {
    this.latest.set(device, ++this.count);
  }

  /** Empty if nobody else has had it or a device below, and otherwise new each time. Ask once it has come up. */
  markOf(device: Stacked): string {
    const count = this.latestUnder(device);
    return count === 0 ? '' : `${this.life}.${count}`;
  }

  /** An earlier arrival must not hide a later one, on a device that has been evicted and is back. */
  private latestUnder(device: Stacked): number {
    const known = this.latest.get(device);
    if (known !== undefined) return known;
    const own = this.arrivals.findLast(({ name, isAsLeft }) => name === device.name && !isAsLeft)?.count ?? 0;
    const lowers = [...(device.table?.dependencies.values() ?? [])].map((entry) => entry.device);
    const count = lowers.reduce(
      (most, lower) => Math.max(most, lower instanceof Stacked ? this.latestUnder(lower) : 0),
      own,
    );
    this.latest.set(device, count);
    return count;
  }
}
