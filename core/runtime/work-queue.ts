import { availableParallelism } from 'node:os';
import { Semaphore } from './async.js';
import { StackError } from './errors.js';
import { native, type NativeCalls } from './native.js';

/** Work that ends a request goes before work that begins one, so that memory is freed before more is taken. */
export const Priority = { FINISHING: 0, BEGINNING: 1 } as const;

type Batch = <Result>(calls: NativeCalls<Result>) => Result;

/** One of libuv's four threads is left to the file system. */
const MAX_THREADS = Math.min(3, availableParallelism());

/** Its queue is bounded by the requests in flight, which each server limits. */
const threads = new Semaphore(MAX_THREADS);

function requireSuccess(result: number): void {
  if (result < 0) throw new StackError('EIO', `a batch failed in the native addon, with errno ${-result}`);
}

/** For a batch so small that the hop to a thread would cost more than it saves. */
export function runHere(batch: Batch): void {
  requireSuccess(batch(native.now));
}

/** The thread works in the caller's own buffers, which are lent until this settles. */
export async function runOnThread(priority: number, batch: Batch): Promise<void> {
  const turn = threads.acquire(1, priority);
  if (turn) await turn;
  try {
    requireSuccess(await batch(native.onThread));
  } finally {
    threads.release();
  }
}
