// What the main thread and a packing worker exchange. Blocks and frames travel in shared memory, not in messages.
import type { Compression } from './codecs.js';
import { BLOCK, MAX_COMMIT_BLOCKS } from './layout.js';

/** The blocks of a job lie at the start of its slot, and its packed frames overwrite them. */
export const SLOT_BYTES = MAX_COMMIT_BLOCKS * BLOCK;
export const SLOTS_PER_WORKER = 2;

export type Job = { slot: number } & ({ blocks: number } | { groups: number[]; compression: Compression });

/** Fingerprints; or for each frame its codec, length, checksum and number of blocks. Raw frames are not copied back. */
export type JobResult = number[];

export function slotOf(memory: SharedArrayBuffer, slot: number): Buffer {
  return Buffer.from(memory, slot * SLOT_BYTES, SLOT_BYTES);
}
