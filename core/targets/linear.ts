import { Linear } from '../target-api/linear.js';
import type { TargetType } from '../target-api/target.js';

export const linear: TargetType = {
  name: 'linear',
  version: [1, 4, 0],
  usage: 'DEVICE OFFSET',
  create(args, context) {
    const words = args.take('arguments', 2);
    args.finish();
    return Linear.read(words, context);
  },
};
