import { invariant, type Stoppable } from '../../../runtime/invariant.js';
import { inSlices, type Pauser } from '../../../runtime/slices.js';

export const NONE = -1;

const Flag = { DIRTY: 1, CLEANING: 2, AWAITS_UNPIN: 4 } as const;

/** Which block each slot holds, and in what state. It lives in typed arrays, since there may be tens of millions. */
export class Slots {
  used = 0;
  dirtyCount = 0;
  /** Mapped or dropped since the last commit. */
  readonly added = new Set<number>();
  readonly removed = new Set<number>();
  /** This and `heads` hold one more than they mean, so that new memory means `NONE` and need not be filled. */
  private readonly blocks: Float64Array;
  private readonly flags: Uint8Array;
  /** Counts the requests under way on each. */
  private readonly pins: Uint32Array;
  /** The chains of a hash table. */
  private readonly heads: Int32Array;
  private readonly next: Int32Array;
  private readonly shift: number;
  /** The free ones are a queue through `next`, so that neighbours tend to be taken together. */
  private firstFree = NONE;
  private lastFree = NONE;
  private free = 0;

  constructor(
    readonly count: number,
    private readonly owner?: Stoppable,
  ) {
    this.blocks = new Float64Array(count);
    this.flags = new Uint8Array(count);
    this.pins = new Uint32Array(count);
    this.shift = Math.clz32(Math.max(1, count - 1));
    this.heads = new Int32Array(2 ** (32 - this.shift));
    this.next = new Int32Array(count);
  }

  get memoryBytes(): number {
    return [this.blocks, this.flags, this.pins, this.heads, this.next].reduce((sum, list) => sum + list.byteLength, 0);
  }

  get freeCount(): number {
    return this.free;
  }

  /** Call once what the metadata holds is loaded. */
  freeTheRest(pauser: Pauser): Promise<void> {
    return inSlices(this.count, pauser, (start, end) => {
      for (let slot = start; slot < end; slot++) if (this.blockIn(slot) === NONE) this.release(slot);
    });
  }

  find(block: number): number {
    let slot = this.heads[this.bucketOf(block)]! - 1;
    while (slot !== NONE && this.blockIn(slot) !== block) slot = this.next[slot]!;
    return slot;
  }

  blockIn(slot: number): number {
    return this.blocks[slot]! - 1;
  }

  /** It is the caller's until `add` or `release`. */
  take(): number {
    const slot = this.firstFree;
    if (slot === NONE) return NONE;
    invariant(this.blockIn(slot) === NONE && this.pins[slot] === 0, 'a slot in use was to be reused', this.owner);
    invariant(!this.removed.has(slot), 'a slot was to be reused before its removal was saved', this.owner);
    this.firstFree = --this.free === 0 ? NONE : this.next[slot]!;
    return slot;
  }

  release(slot: number): void {
    this.flags[slot] = this.pins[slot]! > 0 ? Flag.AWAITS_UNPIN : 0;
    if (this.pins[slot]! > 0) return;
    if (this.free++ === 0) this.firstFree = slot;
    else this.next[this.lastFree] = slot;
    this.lastFree = slot;
  }

  load(slot: number, block: number, isDirty: boolean): void {
    const bucket = this.bucketOf(block);
    this.blocks[slot] = block + 1;
    this.next[slot] = this.heads[bucket]! - 1;
    this.heads[bucket] = slot + 1;
    this.used++;
    if (isDirty) this.soil(slot);
  }

  unload(slot: number): void {
    invariant(this.blockIn(slot) !== NONE, 'an empty slot was to be dropped', this.owner);
    const bucket = this.bucketOf(this.blockIn(slot));
    let before = this.heads[bucket]! - 1;
    if (before === slot) this.heads[bucket] = this.next[slot]! + 1;
    else {
      while (this.next[before] !== slot) before = this.next[before]!;
      this.next[before] = this.next[slot]!;
    }
    this.dirtyCount -= this.flags[slot]! & Flag.DIRTY;
    this.blocks[slot] = 0;
    this.flags[slot] = 0;
    this.used--;
  }

  add(slot: number, block: number, isDirty: boolean): void {
    invariant(this.blockIn(slot) === NONE, 'a slot was to hold two blocks', this.owner);
    invariant(this.find(block) === NONE, 'a block was to get a second slot', this.owner);
    this.load(slot, block, isDirty);
    this.added.add(slot);
  }

  drop(slot: number): void {
    this.unload(slot);
    this.added.delete(slot);
    this.removed.add(slot);
  }

  isDirty(slot: number): boolean {
    return Boolean(this.flags[slot]! & Flag.DIRTY);
  }

  /** It also spoils a cleaning that is under way. */
  soil(slot: number): void {
    if (!this.isDirty(slot)) this.dirtyCount++;
    this.flags[slot] = Flag.DIRTY;
  }

  beginCleaning(slot: number): void {
    invariant(this.isDirty(slot) && !this.added.has(slot), 'a clean or unsaved slot was to be cleaned', this.owner);
    this.flags[slot]! |= Flag.CLEANING;
  }

  /** False if it was written or dropped meanwhile. */
  endCleaning(slot: number): boolean {
    if (!(this.flags[slot]! & Flag.CLEANING)) return false;
    this.flags[slot] = 0;
    this.dirtyCount--;
    return true;
  }

  pin(first: number, count: number): void {
    for (let slot = first; slot < first + count; slot++) this.pins[slot]!++;
  }

  unpin(first: number, count: number): void {
    for (let slot = first; slot < first + count; slot++)
      if (--this.pins[slot]! === 0 && this.flags[slot] === Flag.AWAITS_UNPIN) this.release(slot);
  }

  private bucketOf(block: number): number {
    return Math.imul(block ^ (block / 2 ** 32), 0x9e3779b1) >>> this.shift;
  }
}
