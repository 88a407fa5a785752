import { deflateRawSync, inflateRawSync } from 'node:zlib';
import { invalid, StackError } from '../../runtime/errors.js';

const REGIONS_PER_PAGE = 4096;
const MAX_CHANGED_REGIONS = 2 ** 24;
const INDEX_BYTES = 6;
const SAVED_PAGE_BYTES = INDEX_BYTES + 2 * REGIONS_PER_PAGE;

/** The path of each region. Paths take turns until they are set, which costs no memory. */
export class RegionTable {
  /** 16 bits for each region: its path plus 1, or 0. */
  private readonly pages = new Map<number, Buffer>();
  private packed: string | undefined = '';

  constructor(
    private readonly regions: number,
    private readonly paths: number,
  ) {}

  get memoryBytes(): number {
    return this.pages.size * 2 * REGIONS_PER_PAGE + (this.packed?.length ?? 0);
  }

  copy(): RegionTable {
    const copy = new RegionTable(this.regions, this.paths);
    for (const [index, page] of this.pages) copy.pages.set(index, Buffer.from(page));
    copy.packed = this.packed;
    return copy;
  }

  pathOf(region: number): number {
    const page = this.pages.get(Math.floor(region / REGIONS_PER_PAGE));
    const entry = page ? page.readUInt16LE(2 * (region % REGIONS_PER_PAGE)) : 0;
    return entry === 0 ? region % this.paths : entry - 1;
  }

  /** The words of `set_region_mappings`. As in Linux, those before a bad one stay applied. */
  apply(words: readonly string[]): void {
    let region = 0;
    for (const word of words) {
      const [, cycle, count] = /^r([\da-f]{1,13}),([\da-f]{1,13})$/i.exec(word) ?? [];
      if (cycle && count) {
        region = this.repeat(region, parseInt(cycle, 16), parseInt(count, 16));
        continue;
      }
      const [, index, path] = /^([\da-f]{0,13}):([\da-f]{1,13})$/i.exec(word) ?? [];
      if (!path) throw invalid(`"${word}" is not a mapping; write REGION:PATH, :PATH or RLENGTH,COUNT, in hexadecimal`);
      region = index ? parseInt(index, 16) : region + 1;
      this.set(region, parseInt(path, 16));
    }
  }

  /** One word that `unpack` takes; empty if nothing was set. */
  pack(): string {
    return (this.packed ??= deflateRawSync(
      Buffer.concat(
        [...this.pages].flatMap(([index, page]) => {
          const label = Buffer.alloc(INDEX_BYTES);
          label.writeUIntLE(index, 0, INDEX_BYTES);
          return [label, page];
        }),
      ),
      { level: 1 },
    ).toString('base64'));
  }

  unpack(word: string): void {
    try {
      const maxOutputLength = (MAX_CHANGED_REGIONS / REGIONS_PER_PAGE) * SAVED_PAGE_BYTES;
      const bytes = inflateRawSync(Buffer.from(word, 'base64'), { maxOutputLength });
      for (let at = 0; at < bytes.length; at += SAVED_PAGE_BYTES) {
        const first = bytes.readUIntLE(at, INDEX_BYTES) * REGIONS_PER_PAGE;
        for (let i = 0; i < REGIONS_PER_PAGE; i++) {
          const entry = bytes.readUInt16LE(at + INDEX_BYTES + 2 * i);
          if (entry > 0) this.set(first + i, entry - 1);
        }
      }
    } catch {
      throw invalid('the saved region mappings are damaged');
    }
  }

  /** Repeats the `cycle` regions that end at `last`. Returns the new last one. */
  private repeat(last: number, cycle: number, count: number): number {
    if (cycle === 0 || cycle > last + 1)
      throw invalid(`a repeat after region ${last} can go back 1 to ${last + 1} regions`);
    this.requireRegion(last + count);
    for (let region = last + 1; region <= last + count; region++) this.set(region, this.pathOf(region - cycle));
    return last + count;
  }

  private requireRegion(region: number): void {
    if (region >= this.regions)
      throw invalid(`there is no region 0x${region.toString(16)}; the last is 0x${(this.regions - 1).toString(16)}`);
  }

  private set(region: number, path: number): void {
    this.requireRegion(region);
    if (path >= this.paths) throw invalid(`there is no path ${path}; they count from 0 to ${this.paths - 1}`);
    const index = Math.floor(region / REGIONS_PER_PAGE);
    if (!this.pages.has(index)) {
      if (this.pages.size * REGIONS_PER_PAGE >= MAX_CHANGED_REGIONS)
        throw new StackError('ENOMEM', `${MAX_CHANGED_REGIONS} regions can be set; use larger regions`);
      this.pages.set(index, Buffer.alloc(2 * REGIONS_PER_PAGE));
    }
    this.pages.get(index)!.writeUInt16LE(path + 1, 2 * (region % REGIONS_PER_PAGE));
    this.packed = undefined;
  }
}
