/** The counters of an area. Those that come in pairs are for reads, then writes. */
const Cell = {
  REQUESTS: 0,
  SECTORS: 2,
  TIME: 4,
  BUSY: 6,
  BUSY_TOTAL: 8,
  WEIGHTED: 9,
  IN_FLIGHT: 10,
  STAMP: 12,
  HISTOGRAM: 13,
};

export interface RegionSpec {
  /** Sectors. */
  start: number;
  length: number;
  step: number;
  /** Times are nanoseconds instead of milliseconds. */
  precise: boolean;
  histogram: number[];
  program: string;
  auxiliary: string;
}

function cellsPerArea({ histogram }: RegionSpec): number {
  return Cell.HISTOGRAM + (histogram.length > 0 ? histogram.length + 1 : 0);
}

export function bytesOf(spec: RegionSpec): number {
  return Math.ceil(spec.length / spec.step) * cellsPerArea(spec) * Float64Array.BYTES_PER_ELEMENT;
}

/** A range of a device, counted in areas of `step` sectors. `direction` is 0 for reads and 1 for writes; times are ms. */
export class Region {
  readonly areas: number;
  private readonly width: number;
  private readonly cells: Float64Array;

  constructor(readonly spec: RegionSpec) {
    this.areas = Math.ceil(spec.length / spec.step);
    this.width = cellsPerArea(spec);
    this.cells = new Float64Array(this.areas * this.width);
  }

  /** Call when a request begins, and with its `duration` when it ends. It counts once in each area that it touches. */
  count(direction: number, first: number, end: number, now: number, duration?: number): void {
    const { cells, spec } = this;
    const from = Math.max(0, first - spec.start);
    const to = Math.min(spec.length, end - spec.start);
    for (let area = Math.floor(from / spec.step); from < to && area * spec.step < to; area++) {
      const at = this.advance(area, now);
      cells[at + Cell.IN_FLIGHT + direction]! += duration === undefined ? 1 : -1;
      if (duration === undefined) continue;
      cells[at + Cell.REQUESTS + direction]!++;
      cells[at + Cell.SECTORS + direction]! += Math.min(to, (area + 1) * spec.step) - Math.max(from, area * spec.step);
      cells[at + Cell.TIME + direction]! += duration;
      if (spec.histogram.length === 0) continue;
      const time = this.inUnits(duration);
      cells[at + Cell.HISTOGRAM + spec.histogram.findLastIndex((bound) => bound <= time) + 1]!++;
    }
  }

  /** Linux's thirteen counters, then the histogram. Requests are never merged here. */
  line(area: number, now: number): string {
    const at = this.advance(area, now);
    const count = (cell: number): number => this.cells[at + cell]!;
    const time = (cell: number): number => this.inUnits(count(cell));
    const fields = [
      `${this.spec.start + area * this.spec.step}+${this.spec.step}`,
      ...[0, 1].flatMap((way) => [count(Cell.REQUESTS + way), 0, count(Cell.SECTORS + way), time(Cell.TIME + way)]),
      count(Cell.IN_FLIGHT) + count(Cell.IN_FLIGHT + 1),
      ...[Cell.BUSY_TOTAL, Cell.WEIGHTED, Cell.BUSY, Cell.BUSY + 1].map(time),
    ];
    if (this.spec.histogram.length > 0)
      fields.push(this.cells.subarray(at + Cell.HISTOGRAM, at + this.width).join(':'));
    return `${fields.join(' ')}\n`;
  }

  /** Requests in flight stay counted. */
  clear(first: number, end: number, now: number): void {
    for (let area = first; area < end; area++) {
      const at = this.advance(area, now);
      this.cells.fill(0, at, at + Cell.IN_FLIGHT).fill(0, at + Cell.HISTOGRAM, at + this.width);
    }
  }

  private inUnits(milliseconds: number): number {
    return Math.floor(this.spec.precise ? milliseconds * 1e6 : milliseconds);
  }

  /** Brings an area's busy times up to `now`, and returns its first cell. */
  private advance(area: number, now: number): number {
    const { cells } = this;
    const at = area * this.width;
    const elapsed = now - cells[at + Cell.STAMP]!;
    const reads = cells[at + Cell.IN_FLIGHT]!;
    const writes = cells[at + Cell.IN_FLIGHT + 1]!;
    if (reads > 0) cells[at + Cell.BUSY]! += elapsed;
    if (writes > 0) cells[at + Cell.BUSY + 1]! += elapsed;
    if (reads + writes > 0) cells[at + Cell.BUSY_TOTAL]! += elapsed;
    cells[at + Cell.WEIGHTED]! += (reads + writes) * elapsed;
    cells[at + Cell.STAMP] = now;
    return at;
  }
}
