import { type Entry, MappedDevice, type Mapper } from '../../core/mapper/index.js';
import { ignore } from '../../core/runtime/async.js';
import { invalid, messageOf } from '../../core/runtime/errors.js';
import { fenceOf, type Takeover, Tenure, type TenureRecords } from '../fencing/index.js';
import type { Monitor } from '../monitor/index.js';

export interface HoldingSite {
  mapper: Mapper;
  monitor: Monitor;
  tenures: TenureRecords;
  /** Closes a device and all that stands on it, which then wait for it as after a restart. */
  evict(device: MappedDevice): Promise<void>;
}

/** Takes the storage of one volume before the volume is opened, and gives it up after it has closed. */
export class Holding {
  /** Set by `dmstack takeover`, for the next attempt. */
  takeover: Takeover | undefined;
  private tenure: Tenure | undefined;
  /** Kept open between attempts, so that a standby stays connected. */
  private storage: { entry: Entry; release: () => Promise<void> } | undefined;
  private hasWarned = false;
  private isPolling = false;

  constructor(
    private readonly site: HoldingSite,
    private readonly name: string,
  ) {}

  get entry(): Entry | undefined {
    return this.storage?.entry;
  }

  get isLost(): boolean {
    return this.tenure?.state === 'lost';
  }

  get hasFenced(): boolean {
    return this.tenure?.hasFenced ?? false;
  }

  /** Resolves with whether the storage has just turned out to be another's. */
  async check(): Promise<boolean> {
    const isLost = (await this.tenure?.check()) ?? false;
    if (isLost) this.site.mapper.environment.log.warn(`${this.name}: fenced: its storage is no longer ours`);
    return isLost;
  }

  /** As `check`, unless the last one still waits for the storage. */
  async poll(): Promise<boolean> {
    if (this.isPolling) return false;
    this.isPolling = true;
    return this.check().finally(() => (this.isPolling = false));
  }

  /** Resolves if the volume may be opened on `entry`. */
  async secure(entry: Entry, isRunning: boolean): Promise<void> {
    const { takeover } = this;
    this.takeover = undefined;
    await this.take(entry, isRunning, takeover).catch((error: unknown) => {
      if (takeover) takeover.failure = messageOf(error);
      if (!takeover || !isRunning) throw error;
    });
  }

  private async take(entry: Entry, isRunning: boolean, takeover: Takeover | undefined): Promise<void> {
    const { site } = this;
    if (this.storage && this.storage.entry !== entry && !isRunning) await this.end();
    if (this.tenure?.state === 'held' || (isRunning && !takeover && entry.device.readOnly)) return;
    const fence = await fenceOf(site.monitor, entry);
    if ('cause' in fence) {
      await this.end();
      const advice = 'if its holder is certainly off, add --holder-is-off';
      if (takeover && !takeover.holderIsOff) throw invalid(`its storage cannot fence: ${fence.cause}; ${advice}`);
      if (fence.isAskedFor && !this.hasWarned)
        site.mapper.environment.log.warn(`${this.name}: nothing keeps a second host out: ${fence.cause}`);
      this.hasWarned ||= fence.isAskedFor;
      return;
    }
    this.storage ??= { entry, release: entry.hold() };
    this.tenure = new Tenure(fence, site.tenures);
    await this.tenure.take(takeover);
  }

  /** Call once the volume has closed. It never rejects. */
  async end(): Promise<void> {
    const { tenure, storage } = this;
    const device = storage?.entry.device;
    // Also after a clean release, a map must not repair or replay on what is now another's disk.
    if (tenure && tenure.state !== 'waiting' && device instanceof MappedDevice)
      for (const target of device.live?.targets ?? []) await target.disown?.();
    this.tenure = this.storage = undefined;
    await tenure?.end().catch((error: unknown) => {
      const cause = `cannot release its storage, so a standby needs a takeover: ${messageOf(error)}`;
      this.site.mapper.environment.log.warn(`${this.name}: ${cause}`);
    });
    await storage?.release().catch(ignore);
  }
}
