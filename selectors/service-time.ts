import type { PathLoad, SelectorType } from './selector.js';

function throughputOf(path: PathLoad): number {
  return path.settings[0]!;
}

function finishesSooner(path: PathLoad, other: PathLoad, bytes: number): boolean {
  if (throughputOf(path) === throughputOf(other)) return path.inFlightBytes < other.inFlightBytes;
  // Cross-multiplied, so that a throughput of 0 loses to any other without a division by zero.
  const lead = (other.inFlightBytes + bytes) * throughputOf(path) - (path.inFlightBytes + bytes) * throughputOf(other);
  return lead === 0 ? throughputOf(path) > throughputOf(other) : lead > 0;
}

/** Picks the path that should finish the request first: bytes in flight over relative throughput. */
export const serviceTime: SelectorType = {
  name: 'service-time',
  maxGroupArguments: 0,
  pathArguments: [{ name: 'relative throughput', min: 0, max: 100, fallback: 1 }],
  pathStatus: [(path) => path.inFlightBytes, throughputOf],
  create: () => (livePaths, bytes) =>
    livePaths.reduce((best, path) => (finishesSooner(path, best, bytes) ? path : best)),
};
