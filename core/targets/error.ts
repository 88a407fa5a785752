import { StackError } from '../runtime/errors.js';
import type { TargetType } from '../target-api/target.js';
import { Linear } from '../target-api/linear.js';

function fail(): Promise<never> {
  return Promise.reject(new StackError('EIO', 'this range is mapped to the error target'));
}

/** Fails every request. A flush has no range, so it passes, as in Linux. */
export const error: TargetType = {
  name: 'error',
  version: [1, 7, 0],
  usage: '[DEVICE OFFSET]',
  async create(args, context) {
    // Linux holds and echoes the device if given two arguments, and ignores any other number of them.
    const held = args.remaining === 2 ? await Linear.read(args, context) : undefined;
    return {
      read: fail,
      write: fail,
      writeZeroes: fail,
      discard: fail,
      flush: async () => {},
      extents: async (_offset, length) => [{ length, hole: false }],
      table: () => held?.table() ?? '',
      status: () => '',
    };
  },
};
