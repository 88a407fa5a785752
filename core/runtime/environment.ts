import { randomFillSync } from 'node:crypto';
import { performance } from 'node:perf_hooks';
import { AwakeClock } from './awake-clock.js';
import type { Clock, Timer } from './clock.js';
import { currentCpu } from './cpu.js';
import type { FailStop } from './invariant.js';
import type { LeaseGate } from './lease-gate.js';
import { LeaseHolder, thisProcess } from './lease-holder.js';
import { type MemoryAccount, MemoryBudget } from './memory.js';

export type { Clock, Timer };

export interface Logger {
  warn(message: string): void;
  info(message: string): void;
  debug(message: string): void;
  /** Use it through `about`. */
  withTopic?(topic: string): Logger;
}

/** For lines that say the same of different objects, so that a log may sum up a burst of them. */
export function about(log: Logger, topic: string | undefined): Logger {
  return (topic === undefined ? undefined : log.withTopic?.(topic)) ?? log;
}

/** What a layer may not take from the process, so that a simulator can supply it. */
export interface Environment {
  clock: Clock;
  /** Uniform in [0, 1). */
  random: () => number;
  /** Milliseconds since 1970. A simulator leaves it out, and its clock counts. */
  date?: (() => number) | undefined;
  log: Logger;
  holder: LeaseHolder;
  /** Use it through `memoryOf`. A table line has its device's account. */
  memory?: MemoryAccount | undefined;
  /** Set for a table line. A lease that is taken with this environment joins it. */
  leaseGate?: LeaseGate | undefined;
  /** Set for a table line. It stops that line's device. */
  failStop?: FailStop | undefined;
  /** Told each time that a lease is taken. It is `inherited` if this daemon's folder left it held, and `abandoned` if another's did. */
  onLease?(found: 'free' | 'inherited' | 'abandoned'): void;
  /** Told each time that a lease is wanted: whether its header shows that nobody else has written since this daemon's folder did. */
  onHead?(isAsLeft: boolean): void;
  /** Whether a lease must stay on the disk, as the proof that writes in a crash ring may still be carried out. */
  keepsLease?(): boolean;
  /** The CPU that runs the caller; 0 if this is unset. */
  cpu?: (() => number) | undefined;
}

const LONGEST_TIMEOUT = 2 ** 31 - 1;

export const systemClock: Clock = {
  now: () => performance.now(),
  after(milliseconds, callback) {
    const timeout = setTimeout(callback, Math.min(milliseconds, LONGEST_TIMEOUT));
    return { cancel: () => clearTimeout(timeout), unref: () => void timeout.unref() };
  },
  yield: () => new Promise((resolve) => setImmediate(resolve)),
};

// Not enumerable: a copy of the clock with other timers must not lead back to these.
Object.defineProperty(systemClock, 'whileAwake', { value: new AwakeClock(systemClock) });

/** The clock for a deadline on a far side: it leaves out the pauses of this process. Its times are not those of `clock`. */
export function awake(clock: Clock): Clock {
  return clock.whileAwake ?? clock;
}

export function systemEnvironment(log: Logger): Environment {
  return {
    clock: systemClock,
    random: () => randomFillSync(Buffer.alloc(6)).readUIntLE(0, 6) / 2 ** 48,
    date: Date.now,
    log,
    holder: new LeaseHolder(thisProcess()),
    memory: new MemoryBudget().account,
    cpu: currentCpu,
  };
}

export function sleep(clock: Clock, milliseconds: number): Promise<void> {
  return new Promise((resolve) => clock.after(milliseconds, resolve));
}

/** Whether `work` settled in time. It is not cancelled otherwise. */
export function settlesWithin(clock: Clock, milliseconds: number, work: Promise<unknown>): Promise<boolean> {
  return new Promise((resolve) => {
    const timer = clock.after(milliseconds, () => resolve(false));
    const settled = (): void => {
      timer.cancel();
      resolve(true);
    };
    work.then(settled, settled);
  });
}

/** As `settlesWithin`, for work that may be slow. After each `stepMs` it gives up if something is known to block the work. */
export async function settlesUnlessBlocked(
  clock: Clock,
  { stepMs, longestMs }: { stepMs: number; longestMs: number },
  work: Promise<unknown>,
  isBlocked: () => boolean,
): Promise<boolean> {
  for (let waitedMs = stepMs; !(await settlesWithin(clock, stepMs, work)); waitedMs += stepMs)
    if (waitedMs >= longestMs || isBlocked()) return false;
  return true;
}

export function prefixed(log: Logger, prefix: () => string): Logger {
  return {
    warn: (message) => log.warn(`${prefix()}: ${message}`),
    info: (message) => log.info(`${prefix()}: ${message}`),
    debug: (message) => log.debug(`${prefix()}: ${message}`),
    withTopic: (topic) => prefixed(about(log, topic), prefix),
  };
}
