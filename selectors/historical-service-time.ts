import type { PathLoad, Selector, SelectorHost, SelectorType } from './selector.js';

/** Weights, and the service time in the status, are fixed-point numbers with this for 1. */
const ONE = 1024;
const NANOSECONDS = 1e6;
/** The past fades by one more factor of the base weight for each such time that a request took. */
const FADE_MS = 2 ** 24 / NANOSECONDS;
/** A path that is not chosen is tried again after so many of its service times, so trials take a tenth of the time. */
const TRIAL_GAP = 9;
const LONGEST_TRIAL_GAP_MS = 2000;
const STOPPED_MS = 1000;
/** For so many requests on one path, each other path gets one. A client's whole queue must not hang on a path that freezes. */
const REQUESTS_PER_SPARE = 7;

interface History {
  serviceMs: number;
  answeredAt: number;
  /** When it last got a request while it had none. */
  busyAt: number;
  /** From then on it is tried once, whatever its history says. */
  staleAt: number;
}

function create([baseWeight, threshold]: readonly string[], host: SelectorHost, paths: readonly PathLoad[]): Selector {
  const weight = Number(baseWeight) / ONE;
  const multiplier = Number(threshold);
  const histories = new Map(
    paths.map((path) => [path, { serviceMs: 1 / NANOSECONDS, answeredAt: 0, busyAt: 0, staleAt: 0 }]),
  );
  const historyOf = (path: PathLoad): History => histories.get(path)!;

  /** A path that has stopped answering is at least as slow as it has been silent. */
  function expectedMs(path: PathLoad, now: number): number {
    const { serviceMs, answeredAt, busyAt } = historyOf(path);
    const silentMs = path.inFlight === 0 ? 0 : now - Math.max(answeredAt, busyAt);
    return silentMs < STOPPED_MS ? serviceMs : Math.max(serviceMs, silentMs);
  }

  function isBetter(path: PathLoad, other: PathLoad, now: number): boolean {
    const ours = expectedMs(path, now);
    const theirs = expectedMs(other, now);
    if (Math.max(ours, theirs) <= multiplier * Math.min(ours, theirs)) return path.inFlight < other.inFlight;
    return (1 + path.inFlight) * ours < (1 + other.inFlight) * theirs;
  }

  const selector: Selector = (livePaths) => {
    const now = host.now();
    const best = livePaths.reduce((one, path) => (isBetter(path, one, now) ? path : one));
    const spares = Math.floor(best.inFlight / REQUESTS_PER_SPARE);
    const chosen =
      livePaths.find((path) => path.inFlight === 0 && historyOf(path).staleAt <= now) ??
      livePaths.find((path) => path.inFlight < spares) ??
      best;
    if (chosen.inFlight === 0) historyOf(chosen).busyAt = now;
    return chosen;
  };
  selector.onAnswer = (path, sentAt, livePaths) => {
    const history = historyOf(path);
    const now = host.now();
    // The time in a queue behind another request is not this one's.
    const tookMs = now - Math.max(sentAt, history.answeredAt);
    const faded = weight ** (1 + Math.floor(tookMs / FADE_MS));
    const past = history.staleAt <= sentAt ? Math.min(faded, 1 / 2) : faded;
    const serviceMs = past * history.serviceMs + (1 - past) * tookMs;
    const gapMs = Math.max(livePaths * serviceMs, Math.min(TRIAL_GAP * serviceMs, LONGEST_TRIAL_GAP_MS));
    history.serviceMs = serviceMs;
    history.answeredAt = now;
    history.staleAt = now + gapMs;
  };
  selector.statusOf = (path) => {
    const { serviceMs, staleAt } = historyOf(path);
    return [serviceMs * NANOSECONDS * ONE, path.inFlight, staleAt * NANOSECONDS].map(Math.round);
  };
  return selector;
}

/** Picks the path that should finish the request first, going by the time that its last requests took. */
export const historicalServiceTime: SelectorType = {
  name: 'historical-service-time',
  maxGroupArguments: 2,
  groupSettings: [
    { name: 'base weight', min: 0, max: ONE - 1, fallback: 972 },
    { name: 'threshold multiplier', min: 0, max: 2 ** 32 - 1, fallback: 0 },
  ],
  firstPathArgument: 'hidden repeat count',
  pathArguments: [],
  pathStatus: [],
  create,
};
