import { Signal } from '../../runtime/async.js';
import { invariant, type Stoppable } from '../../runtime/invariant.js';

const FREE = 0;
const USED = 1;
const SUPERBLOCK = 2;
/** In use, and the collector could not empty it. */
const STUCK = 3;

/** Which segments are free, and how many live bytes the others hold. */
export class Segments {
  freeCount = 0;
  usedCount = 0;
  liveBytes = 0;
  /** How many segments have been taken since the volume was opened. It is the clock by which they age. */
  taken = 0;
  private takenAt = new Float64Array(0);
  private live = new Uint32Array(0);
  private states = new Uint8Array(0);
  private lowestFree = 0;
  private readonly readers = new Map<number, number>();
  private readonly readerLeft = new Signal();

  constructor(
    readonly segmentBytes: number,
    physicalBytes: number,
    superblockPlaces: number[],
    private readonly owner?: Stoppable,
  ) {
    this.grow(physicalBytes);
    for (const place of superblockPlaces) this.states[this.indexOf(place)] = SUPERBLOCK;
    this.freeCount -= superblockPlaces.length;
  }

  get count(): number {
    return this.states.length;
  }

  indexOf(place: number): number {
    return Math.floor(place / this.segmentBytes);
  }

  liveIn(index: number): number {
    return this.live[index]!;
  }

  grow(physicalBytes: number): void {
    const { live, states, takenAt } = this;
    const count = this.indexOf(physicalBytes);
    this.freeCount += count - states.length;
    (this.live = new Uint32Array(count)).set(live);
    (this.takenAt = new Float64Array(count)).set(takenAt);
    (this.states = new Uint8Array(count)).set(states);
  }

  /** The lowest first, which keeps a sparse file compact. Callers have made sure that there is one. */
  allocate(): number {
    const index = this.states.indexOf(FREE, this.lowestFree);
    invariant(index > 0, 'the reserve of free segments ran out', this.owner);
    this.lowestFree = index;
    this.claim(index);
    this.takenAt[index] = ++this.taken;
    return index;
  }

  /** Whether what it held when `taken` had that value is still there, and stays for a reader that is added now. */
  isUnchangedSince(index: number, taken: number): boolean {
    return this.live[index]! > 0 && this.takenAt[index]! <= taken;
  }

  claim(index: number): void {
    if (this.states[index] !== FREE) return;
    this.states[index] = USED;
    this.freeCount--;
    this.usedCount++;
  }

  /** `bytes` is negative for what has died. */
  account(place: number, bytes: number): void {
    const index = this.indexOf(place);
    this.setLive(index, Math.max(0, this.live[index]! + bytes));
  }

  setLive(index: number, bytes: number): void {
    this.liveBytes += bytes - this.live[index]!;
    this.live[index] = bytes;
    if (bytes > 0) this.claim(index);
  }

  markStuck(index: number): void {
    if (this.states[index] === USED) this.states[index] = STUCK;
  }

  /** Segments in use that hold nothing live. */
  emptied(open: ReadonlySet<number>): number[] {
    return this.select((state, live, index) => (state === USED || state === STUCK) && live === 0 && !open.has(index));
  }

  /**
   * Segments worth collecting, emptiest first. With `prefersOld`, age counts too: what is live in an old segment will
   * stay so, while a young one goes on emptying itself.
   */
  victims(open: ReadonlySet<number>, maxLive: number, prefersOld = false): number[] {
    const victims = this.select(
      (state, live, index) => state === USED && live > 0 && live <= maxLive && !open.has(index),
    );
    const worth = new Float64Array(this.count);
    for (const index of victims) {
      const age = prefersOld ? this.taken - this.takenAt[index]! + 1 : 1;
      worth[index] = (this.segmentBytes / this.live[index]! - 1) * age;
    }
    return victims.sort((one, other) => worth[other]! - worth[one]!);
  }

  /** Keeps a segment from being reused while it is read. */
  addReader(index: number): void {
    this.readers.set(index, (this.readers.get(index) ?? 0) + 1);
  }

  removeReader(index: number): void {
    const left = this.readers.get(index)! - 1;
    if (left > 0) return void this.readers.set(index, left);
    this.readers.delete(index);
    this.readerLeft.notify();
  }

  async readersGone(indexes: number[]): Promise<void> {
    while (indexes.some((index) => this.readers.has(index))) await this.readerLeft.wait();
  }

  /** Call before a segment is discarded. */
  checkDead(index: number): void {
    const state = this.states[index];
    invariant(state === USED || state === STUCK, 'a segment that is not in use was to be freed', this.owner);
    invariant(this.live[index] === 0, 'a segment with live bytes was to be freed', this.owner);
  }

  free(index: number): void {
    this.checkDead(index);
    this.states[index] = FREE;
    this.lowestFree = Math.min(this.lowestFree, index);
    this.freeCount++;
    this.usedCount--;
  }

  private select(wanted: (state: number, live: number, index: number) => boolean): number[] {
    const selected: number[] = [];
    for (let index = 0; index < this.count; index++) {
      if (wanted(this.states[index]!, this.live[index]!, index)) selected.push(index);
    }
    return selected;
  }
}
