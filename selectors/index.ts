import { prefPath } from './pref-path.js';
import { queueLength } from './queue-length.js';
import { roundRobin } from './round-robin.js';
import type { SelectorType } from './selector.js';
import { serviceTime } from './service-time.js';

export const SELECTORS: ReadonlyMap<string, SelectorType> = new Map(
  [roundRobin, queueLength, serviceTime, prefPath].map((type) => [type.name, type]),
);

export type { PathLoad, Selector, SelectorType } from './selector.js';
