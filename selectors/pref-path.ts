import type { SelectorType } from './selector.js';

/** Uses the path named by the group's `MAJOR:MINOR` argument while it lives, and takes turns otherwise. */
export const prefPath: SelectorType = {
  name: 'pref-path',
  maxGroupArguments: 1,
  pathArguments: [],
  pathStatus: [],
  create:
    ([preferred]) =>
    (livePaths) =>
      livePaths.find((path) => path.number === preferred) ?? livePaths[0]!,
};
