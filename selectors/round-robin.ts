import type { SelectorType } from './selector.js';

/** Takes turns. */
export const roundRobin: SelectorType = {
  name: 'round-robin',
  maxGroupArguments: 0,
  pathArguments: [],
  pathStatus: [],
  create: () => (livePaths) => livePaths[0]!,
};
