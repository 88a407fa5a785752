import { availableParallelism } from 'node:os';
import { performance } from 'node:perf_hooks';

const WINDOW_MS = 0.1;
const MAX_SKIPS = 255;
const SKIPS_UNDER_LOAD = 16;

/**
 * Keeps the event loop awake for a moment after a send, because waking from sleep takes as long as a near peer's answer.
 * Each socket has one. It tries ever more rarely while its peer is slower than that, or needs this core.
 */
export class Poller {
  private static readonly hasSpareCore = availableParallelism() > 1;
  private static awaited: Poller | undefined;
  private static deadline = 0;
  private static isAwake = false;

  private skips = 0;
  private penalty = 0;

  sent(): void {
    if (this.skips > 0) return void this.skips--;
    if (!Poller.hasSpareCore) return;
    Poller.awaited = this;
    Poller.deadline = performance.now() + WINDOW_MS;
    if (!Poller.isAwake) Poller.poll();
  }

  /** With batches or bulk data, the peer has better use for the core. */
  standBack(): void {
    this.skips = Math.max(this.skips, SKIPS_UNDER_LOAD);
  }

  received(): void {
    if (Poller.awaited === this) this.penalty >>= 1;
    Poller.awaited = undefined;
  }

  private static readonly poll = (): void => {
    const { awaited } = Poller;
    Poller.isAwake = awaited !== undefined && performance.now() < Poller.deadline;
    if (Poller.isAwake) return void setImmediate(Poller.poll);
    if (awaited) awaited.skips = awaited.penalty = Math.min(MAX_SKIPS, 2 * awaited.penalty + 1);
    Poller.awaited = undefined;
  };
}
