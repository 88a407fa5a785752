import type { Environment, Timer } from '../runtime/environment.js';
import { stalled } from './stalled.js';
import type { HealthAlert } from './target.js';

const RETRY_MS = 500;

/** A target's background work, one step at a time. A step resolves with how long to wait for the next, or with nothing if none is due. */
export class Upkeep {
  /** Why the last step failed. */
  stall: Error | undefined;
  private timer: Timer | undefined;
  private running: Promise<void> | undefined;
  private dueAt = Infinity;
  private isStopped = true;

  constructor(
    private readonly environment: Pick<Environment, 'clock' | 'failStop'>,
    private readonly step: () => Promise<number | undefined>,
  ) {}

  healthAlert(): HealthAlert | undefined {
    return this.stall && stalled(this.stall);
  }

  /** The first step begins in so many milliseconds. With `Infinity` it waits to be asked for. */
  start(milliseconds = 0): void {
    this.isStopped = false;
    this.dueAt = Infinity;
    this.within(milliseconds);
  }

  async stop(): Promise<void> {
    this.isStopped = true;
    this.timer?.cancel();
    await this.running;
  }

  /** Makes a step begin in so many milliseconds, at the latest. After a failure it keeps its own pace. */
  within(milliseconds: number): void {
    const dueAt = this.environment.clock.now() + Math.max(milliseconds, this.stall ? RETRY_MS : 0);
    if (this.isStopped || dueAt >= this.dueAt) return;
    this.dueAt = dueAt;
    if (!this.running) this.schedule();
  }

  /** For the same work, if it has failed outside a step. */
  retry(): void {
    this.within(RETRY_MS);
  }

  /** Drops the step that is due, until another is asked for. */
  cancel(): void {
    this.dueAt = Infinity;
    this.timer?.cancel();
  }

  private schedule(): void {
    this.timer?.cancel();
    if (this.isStopped || this.dueAt === Infinity) return;
    this.timer = this.environment.clock.after(Math.max(0, this.dueAt - this.environment.clock.now()), () => {
      this.dueAt = Infinity;
      this.running = this.run();
    });
  }

  private async run(): Promise<void> {
    const wait = await this.step().then(
      (milliseconds) => {
        this.stall = undefined;
        return milliseconds;
      },
      (error: Error) => {
        this.stall = this.environment.failStop?.contain(error) ?? error;
        return RETRY_MS;
      },
    );
    if (wait !== undefined) this.within(wait);
    this.running = undefined;
    this.schedule();
  }
}
