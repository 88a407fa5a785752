import type { Clock } from '../../runtime/environment.js';
import { Outage } from '../../runtime/errors.js';
import type { Health } from '../log/health.js';
import type { Log, Route } from '../log/log.js';
import { SegmentWindow } from '../log/segment-window.js';
import type { Maps } from '../maps/maps.js';
import { Hold, type Page } from '../maps/page-cache.js';
import type { Space } from '../maps/space.js';
import { Codec, type Codecs } from '../packing/codecs.js';
import { MAX_GROUP_BYTES, packGroup, unpackFrame } from '../packing/packing.js';
import { checksum } from '../records/bytes.js';
import { BLOCK } from '../records/layout.js';
import { entriesOf, type Entry, type FrameEntry, type PageEntry } from '../records/record.js';

const ENTRIES_PER_STEP = 32;
const TURN_MS = 2;
const REPACKING = { type: 'zstd', level: 3 } as const;
const scratch = Buffer.allocUnsafeSlow(MAX_GROUP_BYTES);

type Item = [Entry, number];

/**
 * Empties segments: copies their live frames to the `moved` stream, and marks their live pages dirty.
 * Nothing is journaled. Until the next checkpoint, recovery finds everything in its old place.
 * It must not run during a checkpoint.
 */
export class Collector {
  readonly counters = { segmentsCollected: 0, bytesMoved: 0 };
  private turnEnd = 0;

  constructor(
    private readonly log: Log,
    private readonly device: Route,
    private readonly maps: Maps,
    private readonly space: Space,
    private readonly health: Health,
    private readonly codecs: Codecs,
    private readonly clock: Clock,
  ) {}

  /** Resolves with false if it stopped for want of room. The segment is free after the next checkpoint. */
  async empty(segment: number): Promise<boolean> {
    const { segments } = this.log;
    // Moving little gains much, and is worth the last reserve.
    const claimant = segments.liveIn(segment) < segments.segmentBytes / 4 ? 'discard' : 'collection';
    const window = new SegmentWindow(this.log, this.device);
    await this.log.drain();
    for await (const { header, directory } of window.recordsFrom(segment * segments.segmentBytes)) {
      if (segments.liveIn(segment) === 0) break;
      const items = [...entriesOf(directory, header.place)].filter(([{ kind }]) => kind === 'frame' || kind === 'page');
      // The copy will be the only one, so wrong bytes move only once the disk has confirmed them.
      if (!(await window.hasIntactFrames(header.place, directory)))
        await this.requireNoBetterCopy(window, items, header.place);
      const record = await window.at(header.place);
      for (let at = 0; at < items.length; at += ENTRIES_PER_STEP) {
        if (!(await this.step(items.slice(at, at + ENTRIES_PER_STEP), record, header.place, claimant))) return false;
      }
      if (segments.liveIn(segment) === 0) break;
    }
    this.counters.segmentsCollected++;
    return true;
  }

  /** A member that is away may have the right bytes, and would lose them once the segment is free. */
  private async requireNoBetterCopy(window: SegmentWindow, items: Item[], recordPlace: number): Promise<void> {
    const record = await window.at(recordPlace);
    const hold = new Hold(this.maps.cache);
    try {
      for (const [entry, place] of items) {
        const start = place - recordPlace;
        if (entry.kind !== 'frame' || checksum(record.subarray(start, start + entry.length)) === entry.checksum)
          continue;
        while (!this.maps.reachCommit([], entry.chunks, 0, hold)) await hold.loaded();
        if (
          entry.chunks.some((chunk) => this.liesAt(chunk, place)) &&
          (await window.mayBeIntactElsewhere(entry, place))
        )
          throw new Outage(`the data at byte ${place} is damaged, and its other copy is away; bring the member back`);
      }
    } finally {
      hold.release();
    }
  }

  private liesAt(chunk: number, place: number): boolean {
    return chunk !== 0 && this.maps.locate(chunk)?.place === place;
  }

  private async step(
    items: Item[],
    record: Buffer,
    recordPlace: number,
    claimant: 'discard' | 'collection',
  ): Promise<boolean> {
    if (this.clock.now() > this.turnEnd) {
      await this.clock.yield();
      this.turnEnd = this.clock.now() + TURN_MS;
    }
    const hold = new Hold(this.maps.cache);
    try {
      for (;;) {
        for (const [entry] of items) this.reach(entry, hold);
        const obstacle = hold.isLoading ? hold.loaded() : this.log.congested && this.log.progress.wait();
        if (!obstacle) break;
        await obstacle;
      }
      this.health.requireWritable();
      for (const [entry, place] of items) {
        const start = place - recordPlace;
        const move =
          entry.kind === 'page'
            ? this.pageMove(entry, place, hold)
            : this.frameMove(entry as FrameEntry, place, record.subarray(start, start + entry.length));
        if (!move) continue;
        if (!this.space.allows(claimant, 0, move.pages, 0)) return false;
        move.run();
      }
      return true;
    } finally {
      hold.release();
    }
  }

  private reach(entry: Entry, hold: Hold): void {
    if (entry.kind === 'page') this.reachPage(entry, hold);
    else if (entry.kind === 'frame') this.maps.reachCommit([], entry.chunks, 0, hold);
  }

  private reachPage({ tree: id, level, index }: PageEntry, hold: Hold): { page: Page; places: number[] } | undefined {
    const tree = this.maps.trees[id]!;
    const page = tree.reach(index * tree.span(level), hold, level);
    return page?.level === level ? { page, places: tree.pointerTo(page).slice(0, 2) } : undefined;
  }

  private pageMove(entry: PageEntry, place: number, hold: Hold): Move | undefined {
    const found = this.reachPage(entry, hold);
    if (!found?.places.includes(place)) return undefined;
    return { pages: [found.page], run: () => this.maps.cache.markDirty(found.page) };
  }

  private frameMove(stored: FrameEntry, place: number, bytes: Buffer): Move | undefined {
    const { maps } = this;
    const chunks = stored.chunks.map((chunk) => (this.liesAt(chunk, place) ? chunk : 0));
    const live = chunks.filter((chunk) => chunk !== 0);
    if (live.length === 0) return undefined;
    const run = (): void => {
      // A damaged frame is copied with its old checksum, and so stays known as damaged.
      const mayShrink =
        stored.codec === Codec.ZSTD && live.length < chunks.length && checksum(bytes) === stored.checksum;
      if (!mayShrink || !this.repack(stored, chunks, bytes)) this.append({ ...stored, chunks }, bytes);
    };
    return { pages: live.map((chunk) => maps.chunks.leafOf(chunk)!), run };
  }

  /** Drops the dead blocks of a group, if that makes it smaller. */
  private repack(stored: FrameEntry, chunks: number[], bytes: Buffer): boolean {
    const all = unpackFrame(Codec.ZSTD, bytes, scratch, this.codecs);
    const blocks = chunks.flatMap((chunk, slot) =>
      chunk === 0 ? [] : [all.subarray(slot * BLOCK, (slot + 1) * BLOCK)],
    );
    const frames = packGroup(blocks, REPACKING, this.codecs);
    if (frames.reduce((sum, frame) => sum + frame.bytes.length, 0) >= stored.length) return false;
    const live = chunks.filter((chunk) => chunk !== 0);
    for (const { codec, bytes, checksum, blockCount } of frames) {
      this.append({ kind: 'frame', length: bytes.length, codec, checksum, chunks: live.splice(0, blockCount) }, bytes);
    }
    return true;
  }

  private append(entry: FrameEntry, bytes: Buffer): void {
    this.maps.place(entry, this.log.moved.append(entry, bytes));
    this.counters.bytesMoved += bytes.length;
  }
}

interface Move {
  /** The pages that it will change. */
  pages: Page[];
  run(): void;
}
