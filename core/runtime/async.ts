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
