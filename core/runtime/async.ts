import type { Clock } from './clock.js';
import { DoubtfulWrite } from './errors.js';

export interface Deferred<T> {
  promise: Promise<T>;
  resolve: (value: T) => void;
  reject: (error: unknown) => void;
}

export function deferred<T = void>(): Deferred<T> {
  let resolve!: Deferred<T>['resolve'];
  let reject!: Deferred<T>['reject'];
  const promise = new Promise<T>((...settle) => ([resolve, reject] = settle));
  return { promise, resolve, reject };
}

export function ignore(): void {}

/**
 * Like `Promise.all`, but fails only once all have settled, so that no lent buffer is still in use.
 * If any part may still land, so may the whole.
 */
export async function allFinished(work: Iterable<Promise<unknown>>): Promise<void> {
  const errors = (await Promise.allSettled(work)).flatMap((outcome) =>
    outcome.status === 'rejected' ? [outcome.reason as Error] : [],
  );
  const doubts = errors.filter((error) => error instanceof DoubtfulWrite);
  if (doubts.length > 0)
    throw new DoubtfulWrite(
      doubts[0]!.message,
      Promise.all(doubts.map(({ settled }) => settled)).then((outcomes) => outcomes.find(Boolean)),
    );
  if (errors.length > 0) throw errors[0]!;
}

/** Lets any number of tasks wait for "something changed". Each must check its own condition again. */
export class Signal {
  private next: Deferred<void> | undefined;

  wait(): Promise<void> {
    return (this.next ??= deferred()).promise;
  }

  notify(): void {
    this.next?.resolve();
    this.next = undefined;
  }
}

/** A sleep that can be cut short. */
export class Nap {
  private readonly ended = new Signal();

  constructor(private readonly clock: Clock) {}

  async take(milliseconds: number): Promise<void> {
    const timer = this.clock.after(milliseconds, () => this.end());
    await this.ended.wait();
    timer.cancel();
  }

  end(): void {
    this.ended.notify();
  }
}

/** Bounds the weight of what runs at once. Those who wait go by their priority, lowest first, and then by their arrival. */
export class Semaphore {
  private readonly queues: { weight: number; start: () => void }[][] = [];
  private waiting = 0;

  constructor(private room: number) {}

  /** Returns what to wait for, if anything. `release` must follow. */
  acquire(weight = 1, priority = 0): Promise<void> | undefined {
    if (this.waiting === 0 && weight <= this.room) return void (this.room -= weight);
    this.waiting++;
    return new Promise((start) => (this.queues[priority] ??= []).push({ weight, start }));
  }

  release(weight = 1): void {
    this.room += weight;
    while (this.waiting > 0) {
      const queue = this.queues.find((other) => other?.length > 0)!;
      if (queue[0]!.weight > this.room) return;
      const next = queue.shift()!;
      this.waiting--;
      this.room -= next.weight;
      next.start();
    }
  }
}

/** Runs tasks one at a time, in the order given. */
export class Mutex {
  private last: Promise<unknown> = Promise.resolve();
  private tasks = 0;
  private readonly onEnd = (): void => void this.tasks--;

  get isLocked(): boolean {
    return this.tasks > 0;
  }

  run<T>(task: () => Promise<T>): Promise<T> {
    this.tasks++;
    const result = this.last.then(task);
    this.last = result.then(this.onEnd, this.onEnd); // The caller gets the failure.
    return result;
  }
}

/** Wraps a task so that every caller gets a run begun after its call, and callers who wait together share one. */
export function coalesced(task: () => Promise<void>): () => Promise<void> {
  let running: Promise<void> | undefined;
  let queued: Promise<void> | undefined;
  const start = (): Promise<void> => {
    queued = undefined;
    return (running = task().finally(() => (running = undefined)));
  };
  return () => queued ?? (running ? (queued = running.then(start, start)) : start());
}

/** Undefined if it throws. For a caller that has another way to go. */
export function attempt<T>(work: () => T): T | undefined {
  try {
    return work();
  } catch {
    return undefined;
  }
}
