import type { Slots } from '../../tiers/index.js';

/** Decides which blocks are worth a slot. */
export interface Policy {
  readonly memoryBytes: number;
  /** It is told of each block that a client reads or writes. At a miss it returns whether to promote the block. */
  onHit(block: number, slot: number): void;
  onMiss(block: number, isFull: boolean): boolean;
  /** `hint` is what `hintOf` gave before a restart. */
  onAdded(slot: number, hint?: number): void;
  hintOf(slot: number): number;
  /** At most so many mapped slots, the least useful first. */
  victims(count: number): number[];
}

export interface PolicyType {
  readonly name: string;
  /** Whether dirty blocks are written back while clients are busy. */
  readonly cleansAlways: boolean;
  /** Settings that it takes, and prints as 0. */
  readonly retired: readonly string[];
  create(slots: Slots): Policy;
}
