import type { TargetType } from '../mapper/target.js';
import { delay } from './delay.js';
import { error } from './error.js';
import { flakey } from './flakey.js';
import { linear } from './linear.js';
import { multipath } from './multipath/index.js';
import { vdo } from './vdo/index.js';
import { zero } from './zero.js';

export const TARGET_TYPES: ReadonlyMap<string, TargetType> = new Map(
  [linear, zero, error, delay, flakey, multipath, vdo].map((type) => [type.name, type]),
);
