import type { TargetType } from '../target-api/target.js';

async function succeed(): Promise<void> {}

/** Reads as zeros, and forgets what is written. */
export const zero: TargetType = {
  name: 'zero',
  version: [1, 2, 0],
  usage: '',
  async create(args) {
    args.finish();
    return {
      read: async (_offset, into) => void into.fill(0),
      write: succeed,
      writeZeroes: succeed,
      discard: succeed,
      flush: succeed,
      extents: async (_offset, length) => [{ length, hole: true }],
      table: () => '',
      status: () => '',
    };
  },
};
