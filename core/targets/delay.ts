import { Forwarder, type IoKind, type Operation } from '../block/forwarder.js';
import type { Clock } from '../runtime/environment.js';
import { invalid } from '../runtime/errors.js';
import type { Target, TargetType, HealthAlert } from '../target-api/target.js';
import { injectedFault } from '../target-api/injected-fault.js';
import { Linear } from '../target-api/linear.js';

interface Route {
  linear: Linear;
  ms: number;
}

const CLASSES: Record<IoKind, number> = { read: 0, extents: 0, write: 1, discard: 1, flush: 2 };

/** Holds reads, writes and flushes for a time, and may send each class to its own device. */
class Delay extends Forwarder implements Target {
  /** For each class, the functions that release what it holds. */
  private readonly held = [0, 1, 2].map(() => new Set<() => void>());
  private mayDelay = true;

  constructor(
    private readonly routes: Route[],
    private readonly clock: Clock,
  ) {
    super();
  }

  protected async forward<T>(kind: IoKind, offset: number, _length: number, operation: Operation<T>): Promise<T> {
    const { linear, ms } = this.routes[CLASSES[kind]] ?? this.routes.at(-1)!;
    if (ms > 0 && this.mayDelay && kind !== 'extents') await this.hold(this.held[CLASSES[kind]]!, ms);
    return operation(linear, offset);
  }

  table(): string {
    return this.routes.map(({ linear, ms }) => `${linear.table()} ${ms}`).join(' ');
  }

  status(): string {
    return this.held.map(({ size }) => size).join(' ');
  }

  healthAlert(): HealthAlert | undefined {
    const longest = Math.max(...this.routes.map(({ ms }) => ms));
    return longest > 0 ? injectedFault(`its delay target holds requests for up to ${longest} ms`) : undefined;
  }

  stopWaiting(): void {
    this.mayDelay = false;
    for (const releases of this.held) releases.forEach((release) => release());
  }

  resume(): void {
    this.mayDelay = true;
  }

  private hold(releases: Set<() => void>, ms: number): Promise<void> {
    return new Promise((resolve) => {
      const release = (): void => {
        timer.cancel();
        releases.delete(release);
        resolve();
      };
      const timer = this.clock.after(ms, release);
      releases.add(release);
    });
  }
}

export const delay: TargetType = {
  name: 'delay',
  version: [1, 4, 0],
  usage: 'DEVICE OFFSET MS [WRITE_DEVICE OFFSET MS [FLUSH_DEVICE OFFSET MS]]',
  async create(args, context) {
    if (![3, 6, 9].includes(args.remaining)) throw invalid(`it takes 3, 6 or 9 arguments, not ${args.remaining}`);
    const routes: Route[] = [];
    while (args.remaining > 0)
      routes.push({ linear: await Linear.read(args, context), ms: args.integer('delay', 0, 2 ** 32 - 1) });
    return new Delay(routes, context.clock);
  },
};
