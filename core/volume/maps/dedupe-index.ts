import { inBackground } from '../../block/background.js';
import { type Clock, settlesWithin } from '../../runtime/environment.js';
import { CHUNKS_PER_LEAF, Column, type Maps } from './maps.js';
import type { Page } from './page-cache.js';

export const DEFAULT_WINDOW = 2 ** 22;
const WAYS = 16;
const MIN_BUCKETS = 256;
/** Until it has its full size, a table is kept so empty that no bucket overflows. */
const ENTRIES_PER_GROWING_BUCKET = 4;
const GROWTH = 4;
const OPENING_WAIT_MS = 500;
const LEAVES_PER_TURN = 64;

export type IndexState = 'online' | 'offline' | 'opening' | 'closed' | 'error';

/**
 * Advice on which chunk may hold some content, for about the last `window` chunks, at 8 bytes each.
 * Fingerprints are stored with their chunks, so the index is rebuilt from the chunk table and never written itself.
 */
export class DedupeIndex {
  readonly counters = { postsFound: 0, postsNotFound: 0, entriesIndexed: 0, entriesDiscarded: 0, timeouts: 0 };
  /** Whether writes wait while it opens. */
  isWorthWaiting = (): boolean => true;
  private enabled = false;
  private failed = false;
  /** Pairs of a fingerprint's upper 32 bits and a chunk's lower 32. */
  private table: Uint32Array | undefined;
  /** Counts the times that it was closed, which ends a rebuild. */
  private closings = 0;
  private opening: Promise<void> | undefined;
  private retryBudget: Promise<boolean> | undefined;

  constructor(
    private readonly maps: Maps,
    private readonly clock: Clock,
    public window: number,
    /** Older chunks were dropped on request. */
    public firstChunk: number,
  ) {}

  get state(): IndexState {
    if (!this.table) return 'closed';
    if (!this.enabled) return 'offline';
    return this.failed ? 'error' : this.opening ? 'opening' : 'online';
  }

  /** Set while it is being rebuilt. */
  get rebuilt(): Promise<void> | undefined {
    return this.opening;
  }

  get isEnabled(): boolean {
    return this.enabled;
  }

  /** What it may grow to. */
  get bytes(): number {
    return this.table ? this.bucketsFor(Infinity) * WAYS * 8 : 0;
  }

  enable(): void {
    this.enabled = true;
    if (this.table) return;
    this.table = this.tableWith(this.maps.liveChunks / ENTRIES_PER_GROWING_BUCKET);
    const { closings } = this;
    this.counters.entriesIndexed = 0;
    this.failed = false;
    if (this.maps.liveChunks === 0) return;
    const opening = this.rebuild(() => this.closings === closings)
      .catch(() => void (this.failed ||= this.closings === closings))
      .finally(() => this.opening === opening && (this.opening = undefined));
    this.opening = opening;
    this.retryBudget = settlesWithin(this.clock, OPENING_WAIT_MS, opening);
  }

  disable(): void {
    this.enabled = false;
  }

  /** Gives the memory back. Resolves once it no longer reads the device. */
  async close(): Promise<void> {
    this.enabled = false;
    this.table = undefined;
    this.closings++;
    await this.opening;
  }

  /** What a write should wait for before it asks. If opening takes too long, writes go on with what is there. */
  ready(): Promise<unknown> | undefined {
    if (!this.opening || !this.isWorthWaiting()) return undefined;
    return this.retryBudget!.then((inTime) => inTime || this.counters.timeouts++);
  }

  /** 0 if there is no advice. */
  lookUp(fingerprint: number): number {
    const { table } = this;
    const slot = table ? this.slotFor(table, fingerprint) : 0;
    const age = table?.[slot] === tagOf(fingerprint) ? this.ageAt(table, slot) : Infinity;
    const found = age <= this.window;
    this.counters[found ? 'postsFound' : 'postsNotFound']++;
    return found ? this.maps.nextChunk - age : 0;
  }

  /** Replaces older advice for the fingerprint, or else the oldest entry of its bucket. */
  put(fingerprint: number, chunk: number): void {
    const { table } = this;
    if (!table) return;
    const slot = this.slotFor(table, fingerprint);
    const age = this.ageAt(table, slot);
    if (age < this.maps.nextChunk - chunk) return;
    if (age === Infinity) this.counters.entriesIndexed++;
    else if (table[slot] !== tagOf(fingerprint)) this.counters.entriesDiscarded++;
    table[slot] = tagOf(fingerprint);
    table[slot + 1] = chunk;
    const buckets = table.length / (2 * WAYS);
    if (this.counters.entriesIndexed > buckets * ENTRIES_PER_GROWING_BUCKET && buckets * WAYS < this.window)
      this.table = this.grown(table, this.tableWith(buckets * GROWTH));
  }

  /** Touching new memory is slow, and a small volume would touch every page of a full-sized table. */
  private tableWith(buckets: number): Uint32Array {
    return new Uint32Array(this.bucketsFor(buckets) * WAYS * 2);
  }

  private bucketsFor(wanted: number): number {
    return 2 ** Math.ceil(Math.log2(Math.max(MIN_BUCKETS, Math.min(wanted, this.window / WAYS))));
  }

  /** A bucket's number gives back the lowest byte of its fingerprints, which their tags lack. */
  private grown(table: Uint32Array, larger: Uint32Array): Uint32Array {
    for (let slot = 0; slot < table.length; slot += 2) {
      if (table[slot + 1] === 0) continue;
      const to = this.slotFor(larger, table[slot]! * 256 + (Math.floor(slot / (2 * WAYS)) % 256));
      larger[to] = table[slot]!;
      larger[to + 1] = table[slot + 1]!;
    }
    return larger;
  }

  private ageAt(table: Uint32Array, slot: number): number {
    return table[slot + 1] === 0 ? Infinity : (this.maps.nextChunk - table[slot + 1]!) >>> 0;
  }

  /** The fingerprint's slot, or the one that it should take. */
  private slotFor(table: Uint32Array, fingerprint: number): number {
    const start = (fingerprint & (table.length / (2 * WAYS) - 1)) * 2 * WAYS;
    const tag = tagOf(fingerprint);
    let oldest = start;
    for (let slot = start; slot < start + 2 * WAYS; slot += 2) {
      if (table[slot] === tag || table[slot + 1] === 0) return slot;
      if (((table[slot + 1]! - table[oldest + 1]!) | 0) < 0) oldest = slot;
    }
    return oldest;
  }

  private async rebuild(isWanted: () => boolean): Promise<void> {
    const { chunks, nextChunk } = this.maps;
    const first = Math.max(this.firstChunk, nextChunk - this.window);
    const absorb = ({ cells, level, index }: Page): number => {
      for (let row = 0; level === 0 && row < CHUNKS_PER_LEAF && isWanted(); row++) {
        const chunk = index * CHUNKS_PER_LEAF + row;
        const fingerprint = cells[row * Column.COUNT + Column.FINGERPRINT]!;
        if (fingerprint !== 0 && chunk >= first) this.put(fingerprint, chunk);
      }
      return (index + 1) * chunks.span(level);
    };
    let from: number | undefined = first;
    const step = async (): Promise<boolean> => {
      for (let leaves = 0; leaves < LEAVES_PER_TURN && from !== undefined && isWanted(); leaves++)
        from = await chunks.withNextLeaf<number>(from, nextChunk, absorb);
      return from !== undefined;
    };
    await inBackground({ clock: this.clock }, { mayGoOn: isWanted, step });
  }
}

function tagOf(fingerprint: number): number {
  return Math.floor(fingerprint / 256);
}
