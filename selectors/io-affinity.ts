import type { PathLoad, Selector, SelectorHost, SelectorType } from './selector.js';

function create(_arguments: readonly string[], host: SelectorHost, paths: readonly PathLoad[]): Selector {
  /** How often a path's CPU had to use another, because it had failed. */
  const misses = new Map<PathLoad, number>();
  const owners = new Map<number, PathLoad | undefined>();

  const selector: Selector = (livePaths) => {
    const cpu = host.cpu();
    if (!owners.has(cpu))
      owners.set(
        cpu,
        paths.find(({ cpus = 0n }) => (cpus >> BigInt(cpu)) & 1n),
      );
    const owner = owners.get(cpu);
    const live = livePaths.find((path) => path === owner);
    if (owner && !live) misses.set(owner, (misses.get(owner) ?? 0) + 1);
    return live ?? livePaths[0]!;
  };
  selector.statusOf = (path) => [misses.get(path) ?? 0];
  return selector;
}

/** Picks the first path whose mask has the CPU that sends the request. Without a live one, the others take turns. */
export const ioAffinity: SelectorType = {
  name: 'io-affinity',
  maxGroupArguments: 0,
  firstPathArgument: 'CPU mask',
  pathArguments: [],
  pathStatus: [],
  create,
};
