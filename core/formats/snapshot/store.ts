import type { BlockDevice } from '../../block/block-device.js';
import type { Lease } from '../ownership/lease.js';

/** Each costs memory. */
export const MAX_EXCEPTIONS = 2 ** 23;

/** The origin's chunk `old` has a copy in the store's chunk `copy`. */
export interface Exception {
  old: number;
  copy: number;
}

/** Exceptions whose chunks are neighbours both in the origin and in the store. */
export interface Run extends Exception {
  count: number;
}

export function runsOf(exceptions: readonly Exception[]): Run[] {
  const runs: Run[] = [];
  for (const { old, copy } of exceptions) {
    const last = runs.at(-1);
    if (last && old === last.old + last.count && copy === last.copy + last.count) last.count++;
    else runs.push({ old, copy, count: 1 });
  }
  return runs;
}

/** Where a snapshot keeps its chunks. Calls never overlap. */
export interface Store {
  readonly chunkBytes: number;
  readonly usedBytes: number;
  readonly metadataBytes: number;
  readonly lease?: Lease;
  /** Becomes the writer of the device, and formats it if it is blank. */
  activate(): Promise<void>;
  /** Call before chunks are written to the next places. It undoes what an earlier failure left. */
  beginChange(): Promise<void>;
  /** Places for up to `wanted` more chunks; none if it is full. They are taken only by `commit`. */
  nextPlaces(wanted: number): number[];
  /** Records chunks that were written to the next places, in order. */
  commit(exceptions: readonly Exception[]): Promise<void>;
  invalidate(): Promise<void>;
  /** Unless `forGood`, it will be opened again after a restart. */
  close(forGood: boolean): Promise<void>;
}

/** Linux's N store: only data is on the device, and the snapshot ends with its table. */
export class TransientStore implements Store {
  readonly metadataBytes = 0;
  usedBytes = 0;

  constructor(
    private readonly device: BlockDevice,
    readonly chunkBytes: number,
  ) {}

  async activate(): Promise<void> {}

  async beginChange(): Promise<void> {}

  nextPlaces(wanted: number): number[] {
    const first = this.usedBytes / this.chunkBytes;
    const end = Math.min(first + wanted, Math.floor(this.device.size / this.chunkBytes), MAX_EXCEPTIONS);
    return Array.from({ length: Math.max(0, end - first) }, (_, i) => first + i);
  }

  async commit(exceptions: readonly Exception[]): Promise<void> {
    this.usedBytes += exceptions.length * this.chunkBytes;
  }

  async invalidate(): Promise<void> {}

  async close(): Promise<void> {}
}
