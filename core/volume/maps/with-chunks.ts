import type { Maps } from './maps.js';
import { Hold } from './page-cache.js';

/** Reaches the rows of `chunks`, and then calls `use` at once. They are held only until it first waits. */
export async function withChunks<T>(maps: Maps, chunks: readonly number[], use: () => T | Promise<T>): Promise<T> {
  const { result } = await Hold.during(maps.cache, (hold) => {
    maps.reachChunks(chunks, hold);
    return !hold.isLoading && { result: use() };
  });
  return result;
}
