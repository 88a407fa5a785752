import { SECTOR } from '../../block/block-device.js';
import type { KeptState, HealthAlert } from '../../target-api/target.js';

const MAX_BLOCKS = 256;

/** The blocks that reads have found damaged, until they are written or read well. It outlives a reload. */
export class Mismatches implements KeptState {
  private readonly offsets: Set<number>;

  constructor(offsets: readonly number[] = []) {
    this.offsets = new Set(offsets);
  }

  get isEmpty(): boolean {
    return this.offsets.size === 0;
  }

  list(): number[] {
    return [...this.offsets];
  }

  /** Returns whether that is news. */
  add(offset: number): boolean {
    if (this.offsets.has(offset) || this.offsets.size >= MAX_BLOCKS) return false;
    this.offsets.add(offset);
    return true;
  }

  /** Returns whether the range had any. */
  mend(start: number, length: number): boolean {
    const { size } = this.offsets;
    for (const offset of this.offsets) if (offset >= start && offset < start + length) this.offsets.delete(offset);
    return this.offsets.size < size;
  }

  healthAlert(): HealthAlert | undefined {
    if (this.isEmpty) return undefined;
    const others = this.offsets.size > 1 ? ', and neither do others' : '';
    return {
      state: 'damaged',
      cause: `sector ${Math.min(...this.offsets) / SECTOR} does not match its tag${others}`,
      next: 'write what is damaged again, from a backup or by a repair of the array above',
    };
  }

  async close(): Promise<void> {}
}
