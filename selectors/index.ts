import { historicalServiceTime } from './historical-service-time.js';
import { ioAffinity } from './io-affinity.js';
import { prefPath } from './pref-path.js';
import { queueLength } from './queue-length.js';
import { roundRobin } from './round-robin.js';
import type { SelectorType } from './selector.js';
import { serviceTime } from './service-time.js';

export const SELECTORS: ReadonlyMap<string, SelectorType> = new Map(
  [roundRobin, queueLength, serviceTime, historicalServiceTime, ioAffinity, prefPath].map((type) => [type.name, type]),
);

export type { NumericArgument, PathLoad, Selector, SelectorHost, SelectorType } from './selector.js';
