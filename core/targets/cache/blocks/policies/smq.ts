import { NONE, type Slots } from '../../tiers/index.js';
import type { Policy, PolicyType } from './policy.js';

const TOP_LEVEL = 7;
/** Linux's hints go up to 63. */
const HINTS_PER_LEVEL = 9;
/** Requests on one block that are this close together count as one, as those of a scan in small pieces are. */
const BURST_REQUESTS = 64;
const MIN_GHOSTS = 64;
const GOLDEN = 0x9e3779b1;

/**
 * A clock whose slots gain a level with each use, and lose one each time that the hand passes. A full cache takes a block
 * only if it misses twice within as many misses as there are slots, and the hand moves only to make room. So a scan
 * evicts nothing, and does not age the working set either.
 */
class Smq implements Policy {
  private readonly levels: Uint8Array;
  /** Blocks that have missed lately, one for each hash, and the count of misses then, which is 0 where there is none. */
  private readonly ghosts: Float64Array;
  private readonly missedAt: Float64Array;
  /** The blocks of the latest requests, by the low bits of their numbers, and when each came. */
  private readonly latest = new Float64Array(BURST_REQUESTS).fill(NONE);
  private readonly latestAt = new Float64Array(BURST_REQUESTS);
  private requests = 0;
  private misses = 0;
  private hand = 0;

  constructor(private readonly slots: Slots) {
    this.levels = new Uint8Array(slots.count);
    this.ghosts = new Float64Array(Math.max(MIN_GHOSTS, slots.count));
    this.missedAt = new Float64Array(this.ghosts.length);
  }

  get memoryBytes(): number {
    return this.levels.byteLength + this.ghosts.byteLength + this.missedAt.byteLength;
  }

  onHit(block: number, slot: number): void {
    if (!this.isBurst(block) && this.levels[slot]! < TOP_LEVEL) this.levels[slot]!++;
  }

  onMiss(block: number, isFull: boolean): boolean {
    if (this.isBurst(block) && isFull) return false;
    const hash = Math.imul(block ^ (block / 2 ** 32), GOLDEN) >>> 0;
    const place = Math.floor((hash / 2 ** 32) * this.ghosts.length);
    const ghost = this.ghosts[place]!;
    const isRecent = ++this.misses - this.missedAt[place]! <= this.ghosts.length && this.missedAt[place] !== 0;
    // A recent one stays, or two blocks that miss in turn would keep each other out for ever.
    if (!isRecent || ghost === block || this.slots.find(ghost) !== NONE) {
      this.ghosts[place] = block;
      this.missedAt[place] = this.misses;
    }
    return (isRecent && ghost === block) || !isFull;
  }

  onAdded(slot: number, hint = 0): void {
    this.levels[slot] = Math.min(TOP_LEVEL, Math.floor(hint / HINTS_PER_LEVEL));
  }

  hintOf(slot: number): number {
    return this.levels[slot]! * HINTS_PER_LEVEL;
  }

  victims(count: number): number[] {
    const { slots, levels } = this;
    const found = new Set<number>();
    while (found.size < Math.min(count, slots.used)) {
      const slot = (this.hand = (this.hand + 1) % slots.count);
      if (slots.blockIn(slot) === NONE) continue;
      if (levels[slot] === 0) found.add(slot);
      else levels[slot]!--;
    }
    return [...found];
  }

  /** A block that is asked for all the time still counts once in each stretch. */
  private isBurst(block: number): boolean {
    const place = block % BURST_REQUESTS;
    if (this.latest[place] === block && ++this.requests - this.latestAt[place]! < BURST_REQUESTS * 4) return true;
    this.latest[place] = block;
    this.latestAt[place] = ++this.requests;
    return false;
  }
}

export const smq: PolicyType = { name: 'smq', cleansAlways: false, retired: [], create: (slots) => new Smq(slots) };

export const mq: PolicyType = {
  ...smq,
  name: 'mq',
  retired: [
    'random_threshold',
    'sequential_threshold',
    'discard_promote_adjustment',
    'read_promote_adjustment',
    'write_promote_adjustment',
  ],
};
