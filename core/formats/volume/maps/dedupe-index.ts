import { inBackground } from '../../../block/background.js';
import { type Clock, settlesWithin } from '../../../runtime/environment.js';
import { CHUNKS_PER_LEAF, Column, type Maps } from './maps.js';
import type { Page } from './page-cache.js';

export const DEFAULT_WINDOW = 2 ** 22;
const WAYS = 16;
const MIN_BUCKETS = 256;
const OPENING_PATIENCE_MS = 500;
const LEAVES_PER_TURN = 64;

export type IndexState = 'online' | 'offline' | 'opening' | 'closed' | 'error';

/**
 * Advice on which chunk may hold some content, for about the last `window` chunks, at 8 bytes each.
 * Fingerprints are stored with their chunks, so the index is rebuilt from the chunk table and never written itself.
 */
export class DedupeIndex {
  readonly counters = { postsFound: 0, postsNotFound: 0, entriesIndexed: 0, entriesDiscarded: 0, timeouts: 0 };
  private enabled = false;
  private failed = false;
  /** Pairs of a fingerprint's upper 32 bits and a chunk's lower 32. */
  private table: Uint32Array | undefined;
  private opening: Promise<void> | undefined;
  private patience: Promise<boolean> | undefined;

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

  get isEnabled(): boolean {
    return this.enabled;
  }

  get bytes(): number {
    return this.table?.byteLength ?? 0;
  }

  enable(): void {
    this.enabled = true;
    if (this.table) return;
    const buckets = Math.max(MIN_BUCKETS, 2 ** Math.ceil(Math.log2(this.window / WAYS)));
    const table = (this.table = new Uint32Array(buckets * WAYS * 2));
    this.counters.entriesIndexed = 0;
    this.failed = false;
    if (this.maps.liveChunks === 0) return;
    const opening = this.rebuild(table)
      .catch(() => void (this.failed = this.table === table))
      .finally(() => this.opening === opening && (this.opening = undefined));
    this.opening = opening;
    this.patience = settlesWithin(this.clock, OPENING_PATIENCE_MS, opening);
  }

  disable(): void {
    this.enabled = false;
  }

  /** Gives the memory back. Resolves once it no longer reads the device. */
  async close(): Promise<void> {
    this.enabled = false;
    this.table = undefined;
    await this.opening;
  }

  /** What a write should wait for before it asks. If opening takes too long, writes go on with what is there. */
  ready(): Promise<unknown> | undefined {
    if (!this.opening) return undefined;
    return this.patience!.then((inTime) => inTime || this.counters.timeouts++);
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

  private async rebuild(table: Uint32Array): Promise<void> {
    const { chunks, nextChunk } = this.maps;
    const first = Math.max(this.firstChunk, nextChunk - this.window);
    const absorb = ({ cells, level, index }: Page): number => {
      for (let row = 0; level === 0 && row < CHUNKS_PER_LEAF && this.table === table; row++) {
        const [chunk, fingerprint] = [index * CHUNKS_PER_LEAF + row, cells[row * Column.COUNT + Column.FINGERPRINT]!];
        if (fingerprint !== 0 && chunk >= first) this.put(fingerprint, chunk);
      }
      return (index + 1) * chunks.span(level);
    };
    let from: number | undefined = first;
    const step = async (): Promise<boolean> => {
      for (let leaves = 0; leaves < LEAVES_PER_TURN && from !== undefined && this.table === table; leaves++)
        from = await chunks.withNextLeaf<number>(from, nextChunk, absorb);
      return from !== undefined;
    };
    await inBackground(this.clock, { mayGoOn: () => this.table === table, step });
  }
}

function tagOf(fingerprint: number): number {
  return Math.floor(fingerprint / 256);
}
