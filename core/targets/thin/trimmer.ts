import { inBackground } from '../../block/background.js';
import { RegionSet } from '../../block/region-set.js';
import type { ThinMetadata } from '../../formats/thin/index.js';
import { ignore } from '../../runtime/async.js';
import type { Environment } from '../../runtime/environment.js';
import { Turns } from '../../runtime/turns.js';
import type { DataDevice } from './data-device.js';
import type { PoolStore } from './pool-store.js';

const MAX_REGIONS = 2 ** 24;
const MAX_BLOCKS_PER_STEP = 1024;
const MAX_DISCARDS_PER_STEP = 64;

export interface TrimmedPool {
  readonly store: PoolStore;
  readonly data: DataDevice;
  /** Whether the block is being filled for a new owner. */
  isReserved(block: number): boolean;
  onTrimmed(): void;
}

/** Passes down, in the background, the discards of the blocks that a message has freed. It skips those that have an owner again. */
export class Trimmer {
  private due: RegionSet | undefined;
  private isRunning = false;
  private working: Promise<void> | undefined;

  constructor(
    private readonly pool: TrimmedPool,
    private readonly environment: Environment,
  ) {}

  get isDue(): boolean {
    return this.due !== undefined;
  }

  add(start: number, end: number, poolBlocks: number): void {
    if (this.due?.size !== poolBlocks) {
      const grown = new RegionSet(poolBlocks, Math.ceil(poolBlocks / MAX_REGIONS));
      this.due = this.due ? grown.addAll(this.due) : grown;
    }
    this.due.add(start, end);
  }

  start(): void {
    this.isRunning = true;
    this.wake();
  }

  async stop(): Promise<void> {
    this.isRunning = false;
    await this.working;
  }

  wake(): void {
    if (!this.due || !this.isRunning || this.working) return;
    const step = (): Promise<boolean> => this.pool.store.withFreeBlocks((metadata) => this.step(metadata));
    const party = Turns.of(this.environment.clock).upkeep();
    // A failure costs only space.
    this.working = inBackground(this.environment, { party, mayGoOn: () => this.isRunning && this.isDue, step })
      .catch(ignore)
      .finally(() => (this.working = undefined));
  }

  private async step({ dataMap }: ThinMetadata): Promise<boolean> {
    const { due, pool } = this;
    const first = due!.next(0);
    const limit = Math.min(first + MAX_BLOCKS_PER_STEP, due!.size, dataMap.size);
    const isFree = async (block: number): Promise<boolean> =>
      due!.overlaps(block, block + 1) && !pool.isReserved(block) && (await dataMap.get(block)) === 0;
    let end = first;
    const runs: { start: number; end: number }[] = [];
    while (end < limit && (runs.length < MAX_DISCARDS_PER_STEP || due!.unit > 1)) {
      const start = end;
      while (end < limit && (await isFree(end))) end++;
      if (end === start) end++;
      else runs.push({ start, end });
    }
    await pool.data.discardRuns(runs);
    due!.remove(0, end < dataMap.size ? end : due!.size);
    if (due!.isEmpty) {
      this.due = undefined;
      pool.onTrimmed();
    }
    return true;
  }
}
