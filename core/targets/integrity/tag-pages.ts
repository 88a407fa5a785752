import { type BlockDevice, KiB, MiB, roundDown, roundUp, SECTOR } from '../../block/block-device.js';
import { readSteady } from '../../block/steady-read.js';
import { allFinished, coalesced } from '../../runtime/async.js';
import type { MemoryAccount, Share } from '../../runtime/memory.js';

const PAGE = 4 * KiB;
const CACHE = { kind: 'caches', least: 256 * KiB, most: 32 * MiB } as const;

interface Page {
  bytes: Buffer | undefined;
  loading: Promise<void>;
  /** What the device lacks. */
  dirty: [from: number, to: number] | undefined;
  users: number;
  save: () => Promise<void>;
}

/** A cache of the tags. A change is written through at once; if that fails, it stays until a flush can write it. */
export class TagPages {
  private readonly pages = new Map<number, Page>();
  private readonly unsaved = new Set<Page>();
  private readonly share: Share;

  /** Pages count from `base`. */
  constructor(
    private readonly device: BlockDevice,
    private readonly base: number,
    memory: MemoryAccount,
  ) {
    this.share = memory.share({ ...CACHE, shrink: () => this.trim() });
  }

  /** The bytes, if one page in memory has them all. They are valid until the caller waits. */
  peek(offset: number, length: number): Buffer | undefined {
    const within = (offset - this.base) % PAGE;
    return within + length <= PAGE
      ? this.pages.get(offset - within)?.bytes?.subarray(within, within + length)
      : undefined;
  }

  async read(offset: number, length: number): Promise<Buffer> {
    const tags = Buffer.allocUnsafe(length);
    await this.visit(offset, length, (page, within, done) => void page.bytes!.copy(tags, done, within));
    return tags;
  }

  /**
   * Changes the tags once `first` has succeeded. Their pages are read before that, so that only a write can then fail.
   * `first` may ask for a copy of the tags as they are.
   */
  async change(offset: number, tags: Buffer, first: (present: () => Buffer) => Promise<void>): Promise<void> {
    const held: [Page, number, number][] = [];
    try {
      await this.visit(offset, tags.length, (page, within, done) => {
        page.users++;
        held.push([page, within, done]);
      });
      await first(() => {
        const present = Buffer.allocUnsafe(tags.length);
        for (const [page, within, done] of held) page.bytes!.copy(present, done, within);
        return present;
      });
      await allFinished(
        held.map(([page, within, done]) => {
          const end = within + tags.copy(page.bytes!, within, done);
          page.dirty = [Math.min(within, page.dirty?.[0] ?? PAGE), Math.max(end, page.dirty?.[1] ?? 0)];
          this.unsaved.add(page);
          return page.save();
        }),
      );
    } finally {
      for (const [page] of held) page.users--;
    }
  }

  saveAll(): Promise<void> {
    return allFinished([...this.unsaved].map((page) => page.save()));
  }

  /** After the device has lost writes, what it holds counts. */
  forget(): void {
    for (const [at, page] of this.pages) if (this.isIdle(page)) this.pages.delete(at);
    this.trim();
  }

  /** Leaves room for so many new pages, and counts them. */
  private trim(newPages = 0): void {
    const { pages, share } = this;
    const most = share.limit / PAGE - newPages;
    for (const [oldest, page] of pages) {
      if (pages.size <= most) break;
      if (this.isIdle(page)) pages.delete(oldest);
    }
    share.use((pages.size + newPages) * PAGE);
  }

  private isIdle(page: Page): boolean {
    return page.users === 0 && !this.unsaved.has(page);
  }

  private visit(
    offset: number,
    length: number,
    use: (page: Page, within: number, done: number) => void,
  ): Promise<void> {
    const visits: Promise<void>[] = [];
    for (let done = 0; done < length;) {
      const within = (offset + done - this.base) % PAGE;
      const from = done;
      const page = this.pageAt(offset + done - within);
      page.users++;
      visits.push(page.loading.then(() => use(page, within, from)).finally(() => page.users--));
      done += PAGE - within;
    }
    return visits.length === 1 ? visits[0]! : allFinished(visits);
  }

  private pageAt(at: number): Page {
    const known = this.pages.get(at);
    if (known) return known;
    this.trim(1);
    const bytes = Buffer.allocUnsafeSlow(Math.min(PAGE, this.device.size - at));
    const loading = readSteady(this.device, at, bytes).then(
      () => void (page.bytes = bytes),
      (error: Error) => {
        this.pages.delete(at);
        return Promise.reject(error);
      },
    );
    const page: Page = {
      bytes: undefined,
      loading,
      dirty: undefined,
      users: 0,
      save: coalesced(() => this.write(at, page)),
    };
    this.pages.set(at, page);
    return page;
  }

  private async write(at: number, page: Page): Promise<void> {
    const { dirty } = page;
    if (!dirty) return;
    const from = roundDown(dirty[0], SECTOR);
    const to = roundUp(dirty[1], SECTOR);
    page.dirty = undefined;
    try {
      await this.device.write(at + from, Buffer.from(page.bytes!.subarray(from, to)), 'metadata');
      if (!page.dirty) this.unsaved.delete(page);
    } catch (error) {
      page.dirty = [0, page.bytes!.length];
      throw error;
    }
  }
}
