import type { SelectorType } from './selector.js';

/** Picks the path with the fewest requests in flight. Ties take turns, so a light load still exercises every path. */
export const queueLength: SelectorType = {
  name: 'queue-length',
  maxGroupArguments: 0,
  pathArguments: [],
  pathStatus: [(path) => path.inFlight],
  create: () => (livePaths) => livePaths.reduce((best, path) => (path.inFlight < best.inFlight ? path : best)),
};
