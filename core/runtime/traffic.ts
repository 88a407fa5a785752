import type { Clock } from './environment.js';

/** Counts the requests of all clients of a daemon, so that upkeep can tell when it is idle. */
export interface Traffic {
  requests: number;
}

const byClock = new WeakMap<Clock, Traffic>();

/** All that runs on one clock shares one event loop. */
export function trafficOf(clock: Clock): Traffic {
  if (!byClock.has(clock)) byClock.set(clock, { requests: 0 });
  return byClock.get(clock)!;
}
