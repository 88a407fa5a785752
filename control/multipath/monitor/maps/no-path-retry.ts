import type { Settings } from '../../../../conf/settings/resolve.js';
import type { MappedDevice } from '../../../../core/mapper/index.js';
import { about, type Environment } from '../../../../core/runtime/environment.js';
import type { Routing } from '../../../../core/target-api/target.js';

interface QueueingMap {
  readonly label: string;
  readonly settings: Settings;
  readonly device: MappedDevice | undefined;
  readonly routing: Routing | undefined;
  readonly isReplaced: boolean;
  readonly isStranded: boolean;
  readonly statistics: Record<'queuedSeconds' | 'queueTimeouts' | 'failures', number>;
}

/** Whether requests wait while a map has no path, and for how long: `no_path_retry`. */
export class NoPathRetry {
  queueingDisabled = false;
  /** The map's only path is being replaced by a reconfigure, which must fail no request. */
  awaitsSuccessor = false;
  /** Seconds left; 0 when not counting. */
  retryTick = 0;
  private stranded = false;
  /** What the monitor last asked for. A message may have overruled it since. */
  private askedToQueue = false;

  constructor(
    private readonly map: QueueingMap,
    /** Resolves with whether the device took the message. */
    private readonly tell: (message: string) => Promise<boolean>,
    private readonly log: Environment['log'],
  ) {}

  get queues(): boolean {
    return this.map.device ? (this.map.routing?.queues ?? false) : this.isWanted;
  }

  /** Whether it queues, if a message has overruled the monitor. */
  get setByMessage(): boolean | undefined {
    return this.queues === this.askedToQueue ? undefined : this.queues;
  }

  /** Seconds that `no_path_retry` queues for. */
  get seconds(): number {
    const { settings } = this.map;
    return settings.text('no_path_retry') === 'queue'
      ? Infinity
      : (settings.number('no_path_retry') ?? 0) * settings.number('polling_interval')!;
  }

  /** Starts or stops the count of `no_path_retry`. */
  noteStranding(): void {
    if (this.map.isReplaced || this.stranded === this.map.isStranded) return;
    this.stranded = !this.stranded;
    this.restartRetries();
    if (this.retryTick > 0) this.map.statistics.queueTimeouts++;
    else if (this.stranded && this.seconds === 0) this.map.statistics.failures++;
  }

  /** Its table is another's now. */
  forgetStranding(): void {
    this.retryTick = 0;
    this.stranded = false;
  }

  /** Counts one second. Returns whether the count has ended with that. */
  tick(): boolean {
    if (this.retryTick > 0) this.map.statistics.queuedSeconds++;
    const retriesEnded = this.retryTick > 0 && --this.retryTick === 0;
    if (retriesEnded) {
      this.map.statistics.failures++;
      about(this.log, 'queueing ended').warn(`${this.map.label}: no path came back in time; failing requests`);
    }
    return retriesEnded;
  }

  /** Returns whether the table that is about to be loaded shall queue. */
  askInTable(): boolean {
    this.askedToQueue = this.isWanted;
    return this.askedToQueue;
  }

  /** Needs no turn, so that it works while a reload waits for a path that hangs. */
  async sync(force = false): Promise<void> {
    const { routing } = this.map;
    const wanted = this.isWanted;
    if (!routing || (wanted === this.askedToQueue && !force && !this.overrulesMessages)) return;
    if (wanted === routing.queues || (await this.tell(wanted ? 'queue_if_no_path' : 'fail_if_no_path')))
      this.askedToQueue = wanted;
  }

  /** Call after each check. Messages may have changed the paths' states, or the queueing. */
  review(): Promise<void> {
    this.noteStranding();
    return this.sync();
  }

  /** Starts `no_path_retry` counting anew, if there is no path. */
  restartRetries(): void {
    this.retryTick = this.stranded && this.seconds > 0 && this.seconds < Infinity ? this.seconds + 1 : 0;
  }

  private get isWanted(): boolean {
    if (this.awaitsSuccessor) return true;
    if (this.queueingDisabled || this.seconds === 0) return false;
    return !this.stranded || this.retryTick > 0 || this.seconds === Infinity;
  }

  /** As on Linux, a message stands if `no_path_retry` is not set, or if it has cut a count short. */
  private get overrulesMessages(): boolean {
    if (this.queueingDisabled || this.awaitsSuccessor) return true;
    return this.map.settings.text('no_path_retry') !== undefined && this.retryTick === 0;
  }
}
