import { allFinished } from '../../runtime/async.js';
import { isDamage } from '../../runtime/errors.js';
import { type Pacing, walkAhead } from '../../runtime/walk.js';
import type { Log } from '../log/log.js';
import { JoinedReads } from '../log/spans.js';
import { checksum } from '../records/bytes.js';
import type { RootName } from '../records/superblock.js';
import { Hold, Page, type PageCache } from './page-cache.js';
import { countRows, decodePage, decodeRow, encodePage, type PageShape, storedRowBytes } from './page-codec.js';

const FANOUT = 64;
/** So many leaves are inspected in one turn, which joins their small reads. */
const LEAVES_PER_STEP = 4;
const LEAVES_BY_LEVEL = Array.from({ length: 8 }, (_, level) => FANOUT ** level);
const INTERIOR: PageShape = { rows: FANOUT, columns: [0, 0, 0, 4], maxRowBytes: 24, hasReplica: true };
/** What a page's directory entry adds to its live bytes. */
const PAGE_ENTRY_BYTES = 6;

/** Where a page is stored. */
export type PagePointer = [place: number, replica: number, length: number, checksum: number];

export interface TreeSpec {
  readonly id: number;
  readonly name: string;
  readonly root: RootName;
  readonly leaf: PageShape;
  /** The level of the root; leaves are level 0. */
  readonly height: number;
}

/** The part of a visit that waits for the disk. It runs for several pages at once, and may run for one that is never visited. */
export interface Inspection<Found> {
  readonly pacing: Pacing;
  inspect(page: Page): Promise<Found>;
}

const NO_INSPECTION: Inspection<void> = { pacing: { atOnce: 1 }, inspect: () => Promise.resolve() };

/** A sparse array of rows, paged through a radix tree that checkpoints rewrite copy-on-write. */
export class Tree {
  private root!: Page;
  private readonly leaves = new Map<number, Page>();
  /** A write asks for the same leaf many times in a row. */
  private lastLeaf: Page | undefined;
  private readonly loading = new Map<number, { holds: Hold[]; done: Promise<void> }>();
  private readonly reads: JoinedReads;

  constructor(
    readonly spec: TreeSpec,
    public rootPointer: PagePointer,
    private readonly log: Log,
    private readonly cache: PageCache,
    private readonly onLost: (page: Page) => void,
  ) {
    this.reads = new JoinedReads(log);
  }

  async open(): Promise<void> {
    const hold = new Hold(this.cache);
    if (this.rootPointer[0] === 0) hold.pin(this.attach(undefined, 0));
    else await this.load(undefined, 0, [hold]);
    this.root = hold.pages[0]!; // Never released.
  }

  /** How many rows a page of this level covers. */
  span(level: number): number {
    return this.spec.leaf.rows * LEAVES_BY_LEVEL[level]!;
  }

  /**
   * The deepest page on the way to `row`, pinned: its leaf, or an interior page if there is no such leaf.
   * Undefined if a page must be loaded first, which `hold` then awaits.
   */
  reach(row: number, hold: Hold, level = 0): Page | undefined {
    const page = (level === 0 && this.leafOf(row)) || this.deepest(row, level);
    hold.pin(page);
    if (page.level === level) return page;
    const index = Math.floor(row / this.span(page.level - 1));
    if (page.cells[(index % FANOUT) * INTERIOR.columns.length] === 0) return page;
    const [place, , length, expected] = this.pointerIn(page, index);
    const key = index * LEAVES_BY_LEVEL.length + page.level;
    let load = this.loading.get(key);
    const remembered = load ? undefined : this.cache.encoded.get(place, length, expected);
    if (remembered) {
      const child = this.attach(page, index);
      decodePage(remembered, child.cells, child.shape);
      child.lost = false;
      return this.reach(row, hold, level);
    }
    if (!load) {
      const holds: Hold[] = [];
      load = { holds, done: this.load(page, index, holds, () => this.loading.delete(key)) };
      this.loading.set(key, load);
    }
    if (load.holds.at(-1) !== hold) load.holds.push(hold);
    hold.awaits(load.done);
    return undefined;
  }

  /** For a caller that will go on towards `to`. If it must wait, the next leaves are loaded in the same round trip. */
  reachOnward(row: number, to: number, hold: Hold): Page | undefined {
    const page = this.reach(row, hold);
    if (page) return page;
    const { rows } = this.spec.leaf;
    const end = Math.min(to, row + this.cache.pagesAhead * rows, this.span(this.spec.height));
    for (let next = row - (row % rows) + rows; next < end; next += rows) this.reach(next, hold);
    return undefined;
  }

  /** Reaches each of these rows but 0. Neighbours mostly share a leaf. */
  reachAll(rows: ArrayLike<number>, hold: Hold): void {
    for (let i = 0, reached = -1; i < rows.length; i++) {
      const leaf = Math.floor(rows[i]! / this.spec.leaf.rows);
      if (rows[i] === 0 || leaf === reached) continue;
      this.reach(rows[i]!, hold);
      reached = leaf;
    }
  }

  /** Reads the start of a row whose leaf is not resident, if the row exists and its stored page is remembered. */
  peek(row: number, into: Float64Array): boolean {
    const parent = this.deepest(row, 0);
    if (parent.level !== 1) return false;
    parent.recentlyUsed = true;
    const { leaf } = this.spec;
    const [place, , length, expected] = this.pointerIn(parent, Math.floor(row / leaf.rows));
    const remembered = place !== 0 && this.cache.encoded.get(place, length, expected);
    return Boolean(remembered && decodeRow(remembered, leaf, row % leaf.rows, into));
  }

  /** The leaf of a row that was reached, if it has one. */
  leafOf(row: number): Page | undefined {
    const index = Math.floor(row / this.spec.leaf.rows);
    if (this.lastLeaf?.index !== index) this.lastLeaf = this.leaves.get(index);
    return this.lastLeaf;
  }

  /** The leaf of a row that was reached, made if need be, and marked as changed. */
  leafToChange(row: number): Page {
    let page = this.leafOf(row) ?? this.deepest(row, 0);
    while (page.level > 0) page = this.attach(page, Math.floor(row / this.span(page.level - 1)));
    if (!page.dirty) this.cache.markDirty(page);
    return page;
  }

  /** For a tree with one column. Returns what the row held before. */
  setCell(row: number, value: number): number {
    const { leaf } = this.spec;
    const { cells } = this.leafToChange(row);
    const previous = cells[row % leaf.rows]!;
    cells[row % leaf.rows] = value;
    if (previous === 0) this.cache.debt += storedRowBytes(leaf);
    return previous;
  }

  setRow(row: number, values: readonly number[]): void {
    const { leaf } = this.spec;
    const { cells } = this.leafToChange(row);
    const at = (row % leaf.rows) * leaf.columns.length;
    if (cells[at] === 0) this.cache.debt += storedRowBytes(leaf);
    cells.set(values, at);
  }

  /** Replaces all of the leaf of that row. Zeros follow `cells`. */
  fillLeaf(row: number, cells: Float64Array): Page {
    const page = this.leafToChange(row);
    page.cells.fill(0, cells.length).set(cells);
    this.cache.debt += countRows(cells, page.shape) * storedRowBytes(page.shape);
    return page;
  }

  /** Calls `use` with the first leaf or lost page that covers any row from `from` to before `to`. */
  async withNextLeaf<T>(
    from: number,
    to: number,
    use: (page: Page, hold: Hold) => T | Promise<T>,
  ): Promise<T | undefined> {
    const hold = new Hold(this.cache);
    try {
      for (let row = from; row < to;) {
        const page = this.reachOnward(row, to, hold);
        if (!page) await hold.loaded();
        else if (page.level === 0 || page.lost) return await use(page, hold);
        else row = this.nextChildRow(page, row);
      }
      return undefined;
    } finally {
      hold.release();
    }
  }

  /** Visits every page in order, parents first. Each is pinned during its visit. */
  walk(visit: (page: Page) => void | Promise<void>): Promise<void> {
    return this.survey(NO_INSPECTION, visit);
  }

  /** The same, where each visit gets what the inspection has found. */
  async survey<Found>(
    inspection: Inspection<Found>,
    visit: (page: Page, found: Found) => void | Promise<void>,
  ): Promise<void> {
    const holds = new Set<Hold>();
    const step = async (pages: Page[]): Promise<{ hold: Hold; found: Found[] }> => {
      const hold = new Hold(this.cache);
      holds.add(hold);
      for (const page of pages) hold.pin(page);
      const inspections = pages.map((page) => inspection.inspect(page));
      await allFinished(inspections);
      return { hold, found: await Promise.all(inspections) };
    };
    try {
      for await (const { hold, found } of walkAhead(this.stepsFrom(this.root), inspection.pacing, step)) {
        for (const [i, page] of hold.pages.entries()) await visit(page, found[i]!);
        holds.delete(hold);
        hold.release();
      }
    } finally {
      for (const hold of holds) hold.release();
    }
  }

  /** Resolves with the bytes if one read finds them right. The reads of one turn are joined. */
  readIfSound(place: number, length: number, expected: number): Promise<Buffer | undefined> {
    const ifSound = (copy: Buffer): Buffer | undefined => (checksum(copy) === expected ? copy : undefined);
    return this.reads.read(place, length).then(ifSound, () => undefined); // The caller reads it alone, and judges a failure there.
  }

  pointerTo(page: Page): PagePointer {
    return this.pointerIn(page.parent, page.index);
  }

  /** Calls `count` with each place that the page occupies, and its live bytes there. */
  static footprint([place, replica, length]: PagePointer, count: (place: number, bytes: number) => void): void {
    if (place !== 0) count(place, length + PAGE_ENTRY_BYTES);
    if (replica !== 0) count(replica, length + PAGE_ENTRY_BYTES);
  }

  /** Appends a dirty page to the log and points its parent at it. Children must be saved before their parents. */
  save(page: Page): void {
    const { log } = this;
    Tree.footprint(this.pointerTo(page), (place, bytes) => log.segments.account(place, -bytes));
    let pointer: PagePointer = [0, 0, 0, 0];
    const bytes = encodePage(page.cells, page.shape);
    if (bytes) {
      const entry = {
        kind: 'page',
        length: bytes.length,
        tree: this.spec.id,
        level: page.level,
        index: page.index,
      } as const;
      pointer = [
        log.pages.append(entry, bytes),
        page.shape.hasReplica ? log.moved.append(entry, bytes) : 0,
        bytes.length,
        checksum(bytes),
      ];
      Tree.footprint(pointer, (place, live) => log.segments.account(place, live));
      this.cache.counters.pagesSaved++;
      this.cache.encoded.put(pointer[0], bytes);
    }
    if (page.parent) page.parent.cells.set(pointer, (page.index % FANOUT) * pointer.length);
    else this.rootPointer = pointer;
    page.dirty = false;
    this.cache.dirtyCount--;
  }

  forget(page: Page): void {
    if (page.level === 0) this.leaves.delete(page.index);
    if (page === this.lastLeaf) this.lastLeaf = undefined;
    page.parent!.children![page.index % FANOUT] = undefined;
    page.parent!.pins--;
  }

  /** The page, which must be pinned, and all below it. Those of a step stay pinned until the next is asked for. */
  private async *stepsFrom(page: Page): AsyncGenerator<Page[]> {
    yield [page];
    if (page.level === 0) return;
    const hold = new Hold(this.cache);
    try {
      const children = await this.loadChildren(page, hold);
      if (page.level > 1) for (const child of children) yield* this.stepsFrom(child);
      else while (children.length > 0) yield children.splice(0, LEAVES_PER_STEP);
    } finally {
      hold.release();
    }
  }

  private async loadChildren(page: Page, hold: Hold): Promise<Page[]> {
    const level = page.level - 1;
    for (;;) {
      for (let slot = 0; slot < FANOUT; slot++)
        if (this.hasChild(page, slot)) this.reach((page.index * FANOUT + slot) * this.span(level), hold, level);
      if (!hold.isLoading) return page.children!.filter((child) => child !== undefined);
      await hold.loaded();
    }
  }

  private pointerIn(parent: Page | undefined, index: number): PagePointer {
    if (!parent) return this.rootPointer;
    const { cells } = parent;
    const at = (index % FANOUT) * INTERIOR.columns.length;
    return [cells[at]!, cells[at + 1]!, cells[at + 2]!, cells[at + 3]!];
  }

  private hasChild(page: Page, slot: number): boolean {
    return page.children![slot] !== undefined || page.cells[slot * INTERIOR.columns.length] !== 0;
  }

  private nextChildRow(page: Page, row: number): number {
    const childSpan = this.span(page.level - 1);
    let slot = (Math.floor(row / childSpan) % FANOUT) + 1;
    while (slot < FANOUT && !this.hasChild(page, slot)) slot++;
    return (page.index * FANOUT + slot) * childSpan;
  }

  private deepest(row: number, level: number): Page {
    let page = this.root;
    for (let span = this.span(page.level - 1); page.level > level; span /= FANOUT) {
      const child = page.children![Math.floor(row / span) % FANOUT];
      if (!child) break;
      page = child;
    }
    return page;
  }

  private attach(parent: Page | undefined, index: number): Page {
    const level = parent ? parent.level - 1 : this.spec.height;
    const shape = level === 0 ? this.spec.leaf : INTERIOR;
    const page = new Page(this, shape, this.cache.blankCells(shape), level, index, parent);
    if (level === 0) this.leaves.set(index, page);
    if (parent) {
      parent.children![index % FANOUT] = page;
      parent.pins++;
    }
    this.cache.add(page);
    return page;
  }

  /** Resolves with nothing only if every copy is known to be damaged. */
  private async readAnyCopy([place, replica, length, expected]: PagePointer): Promise<Buffer | undefined> {
    let unknown: Error | undefined;
    for (const at of replica ? [replica, place] : [place]) {
      try {
        return await this.log.readVerified({ place: at, length, checksum: expected });
      } catch (error) {
        if (!isDamage(error)) unknown = error as Error;
      }
    }
    if (unknown) throw unknown;
    return undefined;
  }

  /** A page without a sound copy becomes a lost page. */
  private async load(parent: Page | undefined, index: number, holds: Hold[], onEnd?: () => void): Promise<void> {
    const pointer = this.pointerIn(parent, index);
    const [place, , length, expected] = pointer;
    let bytes;
    try {
      bytes = (await this.readIfSound(place, length, expected)) ?? (await this.readAnyCopy(pointer));
    } finally {
      onEnd?.();
    }
    const page = this.attach(parent, index);
    for (const hold of holds) hold.pin(page);
    this.cache.counters[bytes ? 'pagesLoaded' : 'failedReads']++;
    page.lost = !bytes;
    if (!bytes) return this.onLost(page);
    decodePage(bytes, page.cells, page.shape);
    this.cache.encoded.put(place, bytes);
  }
}
