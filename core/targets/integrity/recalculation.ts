import { MiB, roundDown } from '../../block/block-device.js';
import { Pace } from '../../block/pace.js';
import type { RegionSet } from '../../block/region-set.js';
import type { Environment } from '../../runtime/environment.js';
import { Upkeep } from '../../target-api/upkeep.js';
import type { TaggedBlocks } from './tagged-blocks.js';

const STEP_BYTES = MiB / 2;
const CHECKPOINT_MS = 2000;

/** Makes tags for the data that is there, in the background. Until it has, reads of that data are not checked. */
export class Recalculation {
  private readonly pace: Pace;
  /** The tags are right up to here. */
  position: number;
  /** Counts the times that it went back. */
  redone = 0;
  private upkeep: Upkeep | undefined;
  private savedAt = 0;
  private isStopped = true;

  /** Past `saved`, the tags of the `stale` regions mean nothing. */
  constructor(
    readonly stale: RegionSet,
    public saved: number,
    private readonly environment: Environment,
  ) {
    this.position = saved;
    this.pace = new Pace(environment.clock);
  }

  get stall(): Error | undefined {
    return this.upkeep?.stall;
  }

  get isDone(): boolean {
    return this.saved >= this.stale.size;
  }

  next(start: number, end: number, isUnchecked: boolean): number {
    if (isUnchecked) return this.stale.next(Math.min(end, Math.max(start, this.position)), end);
    return start < this.position ? start : this.stale.next(start, end, false);
  }

  /** After a loss, the tags that it has made since the last checkpoint may be gone. */
  redo(): void {
    this.redone++;
    this.position = this.saved;
  }

  /** `checkpoint` makes `position` durable, and sets `saved`. */
  start(blocks: TaggedBlocks, checkpoint: () => Promise<void>): void {
    this.isStopped = false;
    if (this.isDone) return;
    this.savedAt = this.environment.clock.now();
    this.upkeep ??= new Upkeep(this.environment, () => this.work(blocks, checkpoint));
    this.upkeep.start();
  }

  async stop(): Promise<void> {
    this.isStopped = true;
    this.pace.wake();
    await this.upkeep?.stop();
    if (this.upkeep) this.upkeep.stall = undefined;
  }

  /** The last one may be empty. */
  private *steps(): Generator<[start: number, end: number]> {
    const { stale, redone } = this;
    for (let end = this.position; end < stale.size && !this.isStopped && redone === this.redone;) {
      const start = stale.next(end);
      end = stale.next(start, roundDown(start, STEP_BYTES) + STEP_BYTES, false);
      yield [start, end];
    }
  }

  private async work(blocks: TaggedBlocks, checkpoint: () => Promise<void>): Promise<undefined> {
    const { stale, pace } = this;
    const { clock } = this.environment;
    while (!this.isStopped && !this.isDone) {
      const began = clock.now();
      const { redone } = this;
      const bytes = await pace.stride(this.steps(), async ([start, end], earlier) => {
        if (start < end) await blocks.recalculate(start, end - start);
        await earlier;
        if (redone === this.redone) this.position = end;
      });
      if (this.position >= stale.size || began - this.savedAt > CHECKPOINT_MS) {
        await checkpoint();
        this.savedAt = clock.now();
      }
      this.upkeep!.stall = undefined;
      if (!this.isStopped) await pace.rest(bytes, began);
    }
  }
}
