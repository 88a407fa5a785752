// A test whose title starts with "[full] " belongs to `npm run test:full`, and any other to `npm test`.
import { seeds } from '../simulation/world.js';

export const FULL = '[full] ';

/** Pairs of a title's start and its seeds. The quick seeds follow the full tier's, so that none runs twice. */
export function seedsByTier({ quick, full }) {
  const few = ['', seeds(quick, full + 1)];
  return process.env.SEED ? [few] : [few, [FULL, seeds(full)]];
}

/** The same, with a pair for each seed. */
export function eachSeedByTier(counts) {
  return seedsByTier(counts).flatMap(([tier, some]) => some.map((seed) => [tier, seed]));
}
