import { allFinished } from '../../runtime/async.js';
import type { MemoryAccount, Share } from '../../runtime/memory.js';
import { MiB } from '../../runtime/units.js';
import { EncodedPages } from './encoded-pages.js';
import { countRows, type PageShape, storedRowBytes } from './page-codec.js';

/** What a resident page costs besides its cells. */
const PAGE_OBJECT_BYTES = 400;
const MAX_PAGE_BYTES = 4096;
const MAX_PAGES_AHEAD = 64;
const MAX_SPARE_ARRAYS = 1024;
const LIMIT_PER_SPARE_ARRAY = 8 * MAX_PAGE_BYTES;
/** The encoded pages take half as much again as the resident ones. */
const WITH_ENCODED = 1.5;
const LEAST_BYTES = MiB;
/** The bitmap and directory entry of an encoded page, and its row in both copies of its parent. */
const ENCODED_PAGE_OVERHEAD = 160;

export class Page {
  /** The resident children of an interior page. */
  readonly children: (Page | undefined)[] | undefined;
  /** Holds and resident children. A pinned or dirty page is never evicted. */
  pins = 0;
  dirty = false;
  recentlyUsed = true;
  /** Its stored form is damaged, so a row that is absent here is unknown rather than empty. */
  lost: boolean;
  visit = 0;

  constructor(
    readonly owner: { forget(page: Page): void },
    readonly shape: PageShape,
    readonly cells: Float64Array,
    readonly level: number,
    /** Its position among the pages of its level. */
    readonly index: number,
    readonly parent: Page | undefined,
  ) {
    this.children = level > 0 ? new Array<Page | undefined>(shape.rows) : undefined;
    this.lost = parent?.lost ?? false;
  }

  /** The most that writing it can take. */
  encodedBytesBound(): number {
    return ENCODED_PAGE_OVERHEAD + countRows(this.cells, this.shape) * storedRowBytes(this.shape);
  }
}

/** Bounds the memory of a volume's maps, and tracks what the next checkpoint must write. */
export class PageCache {
  /** By level. */
  readonly dirty: Page[][] = [];
  dirtyCount = 0;
  /** The most bytes that writing the dirty pages can take. */
  debt = 0;
  bytes = 0;
  readonly counters = { pagesLoaded: 0, pagesSaved: 0, failedReads: 0 };
  readonly encoded = new EncodedPages(() => Math.floor(this.limit * (WITH_ENCODED - 1)));
  private readonly share: Share;
  private readonly resident: Page[] = [];
  private hand = 0;
  private readonly spare = new Map<number, Float64Array[]>();
  private visits = 0;

  constructor(
    size: number,
    readonly memory: MemoryAccount,
  ) {
    const shrink = (): void => this.shrink();
    this.share = memory.share({ kind: 'caches', least: LEAST_BYTES, most: size * WITH_ENCODED, shrink });
  }

  /** What the table line asks for. */
  get size(): number {
    return this.share.most / WITH_ENCODED;
  }

  set size(bytes: number) {
    this.share.most = bytes * WITH_ENCODED;
  }

  /** What the budget allows of that. */
  get limit(): number {
    return this.share.limit / WITH_ENCODED;
  }

  get count(): number {
    return this.resident.length;
  }

  /** Whether another page would push one out. */
  get isFull(): boolean {
    return this.bytes + MAX_PAGE_BYTES > this.limit;
  }

  /** How many pages a walk may load before it needs them, without their pushing each other out. */
  get pagesAhead(): number {
    return Math.min(MAX_PAGES_AHEAD, Math.floor(this.limit / (16 * MAX_PAGE_BYTES)));
  }

  blankCells({ rows, columns }: PageShape): Float64Array {
    const length = rows * columns.length;
    return this.spare.get(length)?.pop()?.fill(0) ?? new Float64Array(length);
  }

  add(page: Page): void {
    this.resident.push(page);
    this.bytes += page.cells.byteLength + PAGE_OBJECT_BYTES;
  }

  markDirty(page: Page): void {
    for (let next: Page | undefined = page; next && !next.dirty; next = next.parent) {
      next.dirty = true;
      this.dirtyCount++;
      this.debt += next.encodedBytesBound();
      (this.dirty[next.level] ??= []).push(next);
    }
  }

  /** What `debt` would grow by if all these pages changed. */
  debtOf(pages: readonly Page[]): number {
    const visit = ++this.visits;
    let debt = 0;
    for (const page of pages) {
      for (let next: Page | undefined = page; next && !next.dirty && next.visit !== visit; next = next.parent) {
        next.visit = visit;
        debt += next.encodedBytesBound();
      }
    }
    return debt;
  }

  /** Evicts by the clock algorithm, with bounded effort. */
  trim(): void {
    const { resident, limit } = this;
    for (let misses = 0; this.bytes > limit && misses < Math.min(2 * resident.length, 256);) {
      if (++this.hand >= resident.length) this.hand = 0;
      const page = resident[this.hand]!;
      if (page.recentlyUsed || page.dirty || page.pins > 0) {
        page.recentlyUsed = false;
        misses++;
        continue;
      }
      resident[this.hand] = resident.at(-1)!;
      resident.pop();
      this.bytes -= page.cells.byteLength + PAGE_OBJECT_BYTES;
      page.owner.forget(page);
      this.recycle(page.cells);
      misses = 0;
    }
    this.share.use(this.bytes + this.encoded.bytes);
  }

  /** Others need the memory, and this volume may be idle. */
  private shrink(): void {
    this.spare.clear();
    this.encoded.trim();
    if (this.bytes > this.limit) for (const page of this.resident) page.recentlyUsed = false;
    this.trim();
  }

  private recycle(cells: Float64Array): void {
    const spare = this.spare.get(cells.length) ?? [];
    this.spare.set(cells.length, spare);
    if (spare.length < Math.min(MAX_SPARE_ARRAYS, this.limit / LIMIT_PER_SPARE_ARRAY)) spare.push(cells);
  }
}

/** Keeps pages resident across waits, so that one synchronous step can then use them all. */
export class Hold {
  readonly pages: Page[] = [];
  private readonly loads: Promise<void>[] = [];

  constructor(private readonly cache: PageCache) {}

  /** Calls `attempt` until it has an answer. It may give none only while the hold is loading. */
  static async during<T>(cache: PageCache, attempt: (hold: Hold) => T | undefined | false): Promise<T> {
    const hold = new Hold(cache);
    try {
      for (;;) {
        const answer = attempt(hold);
        if (answer !== undefined && answer !== false) return answer;
        await hold.loaded();
      }
    } finally {
      hold.release();
    }
  }

  get isLoading(): boolean {
    return this.loads.length > 0;
  }

  pin(page: Page): void {
    page.recentlyUsed = true;
    if (this.pages[this.pages.length - 1] === page) return;
    page.pins++;
    this.pages.push(page);
  }

  awaits(load: Promise<void>): void {
    if (this.loads.at(-1) !== load) this.loads.push(load);
  }

  /** Afterwards ask for the pages again: only one level was loaded, and the maps may have changed. */
  loaded(): Promise<void> {
    return allFinished(this.loads.splice(0));
  }

  release(): void {
    for (const page of this.pages) page.pins--;
    this.pages.length = 0;
    this.cache.trim();
  }
}
