import { about, type Environment, type Timer } from '../../core/runtime/environment.js';
import { messageOf } from '../../core/runtime/errors.js';
import { groupedBy, noticeOfAll, outagesOf } from '../system/text/outages.js';
import { describeNotice, noticesOf, problemsOf, type Status, type StatusItem } from '../system/text/status.js';

const LOOK_MS = 1000;
/** Of the daemon's time, however many devices there are. */
const MAX_SHARE = 1 / 200;
const LONGEST_REST_MS = 10_000;

/** Logs each item of the status that turns unwell, changes how it is unwell, or is well again. An outage is told once. */
export class StatusLog {
  private told = new Map<string, StatusItem>();
  /** The ids of those that were told as part of an outage. */
  private inOutage = new Set<string>();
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

  private tell(status: Status): void {
    const { log } = this.environment;
    const before = this.told;
    const mended = status.items.filter(({ id, well }) => well && before.has(id));
    const keyOf = ({ id, kind, state }: StatusItem): string => (this.inOutage.has(id) ? `${kind} ${state}` : id);
    for (const { title, state, detail = '' } of groupedBy(mended, keyOf).map(noticeOfAll))
      log.info(`${title}: well again: ${state}${detail}`);
    // A cause may hold a figure that changes all the time. How grave a lost path is, its map says.
    const isNews = ({ id, state, severity, outage }: StatusItem): boolean =>
      before.get(id)?.state !== state || (!outage && before.get(id)?.severity !== severity);
    for (const notice of noticesOf(status))
      if (notice.items.some(isNews)) log[notice.severity === 'ok' ? 'info' : 'warn'](describeNotice(notice));
    this.told = new Map(problemsOf(status).map((item) => [item.id, item]));
    this.inOutage = new Set([...outagesOf(status.items).told].map(({ id }) => id));
    for (const { id } of status.items) before.delete(id);
    for (const { kind, name, state } of before.values())
      about(log, `no longer ${state}`).info(`${kind} ${name}: no longer ${state}`);
  }
}
