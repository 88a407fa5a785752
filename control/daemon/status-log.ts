import type { Environment, Timer } from '../../core/runtime/environment.js';
import { messageOf } from '../../core/runtime/errors.js';
import { describeProblem, type Status, type StatusItem } from '../system/text/status.js';

const LOOK_MS = 1000;
/** Of the daemon's time, however many devices there are. */
const MAX_SHARE = 1 / 200;
const LONGEST_REST_MS = 10_000;

/** Logs each item of the status that turns unwell, changes how it is unwell, or is well again. */
export class StatusLog {
  private told = new Map<string, StatusItem>();
  private timer: Timer | undefined;

  constructor(
    private readonly read: () => Status,
    private readonly environment: Environment,
  ) {}

  start(): void {
    const { clock } = this.environment;
    const began = clock.now();
    this.look();
    const restMs = Math.min(LONGEST_REST_MS, Math.max(LOOK_MS, (clock.now() - began) / MAX_SHARE));
    this.timer = clock.after(restMs, () => this.start());
  }

  /** Call before the stack is stopped, which is no trouble. */
  stop(): void {
    if (!this.timer) return;
    this.timer.cancel();
    this.timer = undefined;
    this.look();
  }

  private look(): void {
    try {
      this.tell(this.read());
    } catch (error) {
      // Clients matter more than the log.
      this.environment.log.warn(`cannot read the status: ${messageOf(error)}`);
    }
  }

  private tell({ items }: Status): void {
    const { log } = this.environment;
    const before = this.told;
    this.told = new Map();
    for (const item of items) {
      const last = before.get(item.id);
      before.delete(item.id);
      if (item.well) {
        if (last) log.info(`${item.kind} ${item.name}: well again: ${item.state}`);
        continue;
      }
      this.told.set(item.id, item);
      // A cause may hold a figure that changes all the time.
      if (last?.state === item.state && last.severity === item.severity) continue;
      log[item.severity === 'ok' ? 'info' : 'warn'](describeProblem(item));
    }
    for (const { kind, name, state } of before.values()) log.info(`${kind} ${name}: no longer ${state}`);
  }
}
