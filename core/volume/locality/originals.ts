import { allFinished } from '../../runtime/async.js';
import { type BlockMap, BLOCKS_PER_LEAF, type MapPart } from '../maps/block-map.js';
import { CHUNKS_PER_LEAF, type Maps } from '../maps/maps.js';
import { Hold } from '../maps/page-cache.js';
import { MAX_LOGICAL_BLOCKS } from '../records/layout.js';
import type { Lead, Sought } from './sought.js';

const MAX_CLUES = 4096;
const MAX_COPIES = 8;
/** A copy is given up after so many searches in a row that it did not help. */
const MAX_FAILURES = 64;
const PROBES_AT_ONCE = 16;
const PROBES_PER_SWEEP = 64;
const GOLDEN_RATIO = (1 + Math.sqrt(5)) / 2;

/** Block `b` of the disk `to` gets what block `b + shift` of the disk `from` has. */
interface Copy {
  readonly from: number;
  readonly to: number;
  readonly shift: number;
  failures: number;
}

/**
 * A copy of an image lies at a fixed distance from its original, whose map then names every chunk, in whatever order either
 * was written. No map leads from a chunk to its blocks, so originals are found by probing leaves for the chunks of recent
 * duplicates. A larger volume has more leaves, but its fewer duplicates from the index are spread over more of them too.
 */
export class Originals {
  /** By chunk, oldest first: where duplicates were written. */
  private readonly clues = new Map<number, { disk: number; block: number }>();
  private lastClue = { disk: -1, leaf: 0 };
  /** Newest first. */
  private copies: Copy[] = [];
  private cursor = { disk: 0, block: 0, sweeps: 0 };
  private isProbing = false;

  constructor(private readonly maps: Maps) {}

  /** One clue for each leaf is enough, since a probe sees a whole one. */
  noteDuplicate(map: BlockMap, { block, chunk }: Lead): void {
    const leaf = Math.floor(block / BLOCKS_PER_LEAF);
    if (this.lastClue.disk === map.id && this.lastClue.leaf === leaf) return;
    this.lastClue = { disk: map.id, leaf };
    if (this.clues.size >= MAX_CLUES) this.clues.delete(this.clues.keys().next().value!);
    this.clues.set(chunk, { disk: map.id, block });
  }

  /** Looks where the copies that are under way have their originals. */
  async search(map: BlockMap, sought: Sought): Promise<void> {
    for (const copy of this.copies.filter(({ to }) => to === map.id)) {
      if (sought.isDone) break;
      const before = sought.advice.length;
      await Hold.during(this.maps.cache, (hold) => this.follow(copy, sought, hold));
      copy.failures = sought.advice.length > before ? 0 : copy.failures + 1;
    }
    this.copies = this.copies.filter(({ failures }) => failures < MAX_FAILURES);
  }

  /** Probes some more leaves. Resolves with whether it has learnt of a copy. */
  async probe(sought: Sought): Promise<boolean> {
    if (this.isProbing || this.clues.size === 0) return false;
    const { maps, cursor } = this;
    const [newest] = this.copies;
    const map = maps.mapOf(cursor.disk);
    const stride = Math.ceil(maps.liveChunks / BLOCKS_PER_LEAF / PROBES_PER_SWEEP) * BLOCKS_PER_LEAF;
    // Each sweep falls between those before it.
    const phase = Math.floor(((cursor.sweeps * GOLDEN_RATIO) % 1) * stride);
    const ends: (number | undefined)[] = [];
    const probeAt = async (turn: number): Promise<void> => {
      const from = cursor.block + phase + turn * stride;
      ends[turn] = await map?.withNextPart(from, MAX_LOGICAL_BLOCKS, (part) => this.inspect(map, part));
    };
    this.isProbing = true;
    sought.cost += PROBES_AT_ONCE;
    try {
      await allFinished(Array.from({ length: PROBES_AT_ONCE }, (_, turn) => probeAt(turn)));
    } finally {
      this.isProbing = false;
    }
    const end = ends.at(-1);
    if (end === undefined) this.beginNextDisk();
    else cursor.block = Math.ceil(end / stride) * stride;
    return this.copies[0] !== newest;
  }

  private follow({ from, shift }: Copy, sought: Sought, hold: Hold): boolean {
    const { maps } = this;
    const original = maps.mapOf(from);
    if (!original) return true;
    const blocks = sought.remaining
      .map(({ block }) => block + shift)
      .filter((at) => at >= 0 && at < MAX_LOGICAL_BLOCKS);
    for (const block of blocks) maps.reachBlock(original, block, hold);
    if (hold.isLoading) return false;
    const chunks = blocks.map((block) => maps.chunkOf(block, original));
    sought.cost += new Set(chunks.map((chunk) => Math.floor(chunk / CHUNKS_PER_LEAF))).size;
    for (const chunk of chunks) sought.offer(maps.fingerprintOf(chunk), chunk);
    return true;
  }

  /** Returns where the part ends. */
  private inspect(map: BlockMap, { first, end, page }: MapPart): number {
    for (let row = 0; page.level === 0 && row < BLOCKS_PER_LEAF; row++) {
      const clue = this.clues.get(page.cells[row]!);
      if (!clue || (clue.disk === map.id && clue.block === first + row)) continue;
      this.clues.delete(page.cells[row]!);
      this.learn({ from: map.id, to: clue.disk, shift: first + row - clue.block, failures: 0 });
    }
    return end;
  }

  /** It takes the place of the one that has helped least of late. */
  private learn(copy: Copy): void {
    if (this.copies.some(({ from, to, shift }) => from === copy.from && to === copy.to && shift === copy.shift)) return;
    const kept = this.copies.toSorted((one, other) => one.failures - other.failures).slice(0, MAX_COPIES - 1);
    this.copies = [copy, ...kept];
  }

  /** Snapshots are left out, since they mostly repeat their disks. */
  private beginNextDisk(): void {
    const { disk, sweeps } = this.cursor;
    let next = Infinity;
    for (const { id, root } of this.maps.catalog.byName.values()) if (id > disk && id < next && root !== 0) next = id;
    this.cursor = next === Infinity ? { disk: 0, block: 0, sweeps: sweeps + 1 } : { disk: next, block: 0, sweeps };
  }
}
