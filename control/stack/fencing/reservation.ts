import { type Entry, MappedDevice, type Mapper } from '../../../core/mapper/index.js';
import { closedAnyway } from '../../../core/runtime/dropped.js';
import { codeOf, invalid, messageOf } from '../../../core/runtime/errors.js';
import { invariant } from '../../../core/runtime/invariant.js';
import { GuardedDisk } from '../../../core/transports/index.js';
import type { Monitor } from '../../multipath/monitor/index.js';
import { NotYet } from '../../state/index.js';
import { fenceOf } from './choice.js';
import type { Fence } from './fence.js';
import type { ReservationRecords } from './records.js';

export interface Takeover {
  /** The user says so. */
  holderIsOff: boolean;
  /** Kept here, since later attempts to open the volume know nothing of it. */
  failure?: string;
}

export class HeldElsewhere extends NotYet {}

/** The holder has our key, so neither could fence the other. */
export class SharedKey extends NotYet {}

export interface ReservationSite {
  mapper: Mapper;
  monitor: Monitor;
  reservations: ReservationRecords;
}

/** An attempt on the storage, and what has come of it. */
interface Hold {
  readonly fence: Fence;
  state: 'waiting' | 'held' | 'lost';
  hasFenced: boolean;
}

/** Takes the storage of one volume before the volume is opened, and gives it up after it has closed. */
export class Reservation {
  /** Set by `dmstack takeover`, for the next attempt. */
  takeover: Takeover | undefined;
  private hold: Hold | undefined;
  /** Kept open between attempts, so that a standby stays connected. */
  private storage: { entry: Entry; release: () => Promise<void> } | undefined;
  private hasWarned = false;
  private isPolling = false;

  constructor(
    private readonly site: ReservationSite,
    private readonly name: string,
  ) {}

  get entry(): Entry | undefined {
    return this.storage?.entry;
  }

  get isLost(): boolean {
    return this.hold?.state === 'lost';
  }

  /** The holder before us was fenced, so its lease need not run out. */
  get hasFenced(): boolean {
    return this.hold?.hasFenced ?? false;
  }

  /** Resolves with whether the storage has just turned out to be another's. Storage that does not answer proves nothing. */
  async check(): Promise<boolean> {
    const { hold } = this;
    if (hold?.state !== 'held') return false;
    // The next check asks again, and the storage itself refuses a host that has lost it.
    const isHeld = await hold.fence.isHeld().catch(() => true);
    if (isHeld || hold.state !== 'held') return false;
    hold.state = 'lost';
    hold.fence.stopWrites();
    this.warn('fenced: its storage is no longer ours');
    return true;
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
    await this.attempt(entry, isRunning, takeover).catch((error: unknown) => {
      if (takeover) takeover.failure = messageOf(error);
      if (!takeover || !isRunning) throw error;
    });
    invariant(isRunning || this.hold?.state !== 'waiting', 'a volume was to be opened without its reservation');
  }

  /** Call once the volume has closed. It never rejects. */
  async end(): Promise<void> {
    const { hold, storage } = this;
    const device = storage?.entry.device;
    // Also after a clean release, the guard must not repair or replay on what is now another's disk.
    if (hold && hold.state !== 'waiting') {
      if (device instanceof GuardedDisk) await device.disown();
      if (device instanceof MappedDevice) for (const target of device.live?.targets ?? []) await target.disown?.();
    }
    this.hold = this.storage = undefined;
    if (hold)
      await this.release(hold).catch((error: unknown) =>
        this.warn(`cannot release its storage, so a standby needs a takeover: ${messageOf(error)}`),
      );
    await storage?.release().catch(closedAnyway);
  }

  /** As `end`, but the storage stays ours for the next code of this daemon. It never rejects. */
  async handOn(): Promise<void> {
    const { hold, storage } = this;
    if (hold?.state !== 'held' || !hold.fence.keepFor) return;
    try {
      // A connection that was made after ours was lost must not speak for the holder.
      if (await hold.fence.isHeld()) await hold.fence.keepFor(hold.fence.name());
    } catch (error) {
      return this.warn(`cannot keep its storage through the restart, so a standby may take it: ${messageOf(error)}`);
    }
    hold.state = 'waiting';
    // A connection that closes need not be fenced, which takes Ceph's monitors up to a second.
    await storage?.release().catch(closedAnyway);
  }

  private async attempt(entry: Entry, isRunning: boolean, takeover: Takeover | undefined): Promise<void> {
    if (this.storage && this.storage.entry !== entry && !isRunning) await this.end();
    // A poll has found that since this attempt began. The next one ends the hold, so that nothing is sent again.
    if (this.isLost) throw new NotYet('its storage is no longer ours');
    if (this.hold?.state === 'held' || (isRunning && !takeover && entry.device.readOnly)) return;
    const fence = await fenceOf(this.site.monitor, entry);
    if ('cause' in fence) {
      await this.end();
      const advice = 'if its holder is certainly off, add --holder-is-off';
      if (takeover && !takeover.holderIsOff) throw invalid(`its storage cannot fence: ${fence.cause}; ${advice}`);
      if (fence.isAskedFor && !this.hasWarned) this.warn(`only its lease keeps a second host out: ${fence.cause}`);
      this.hasWarned ||= fence.isAskedFor;
      return;
    }
    this.storage ??= { entry, release: entry.hold() };
    this.hold = { fence, state: 'waiting', hasFenced: false };
    await this.take(this.hold, takeover);
  }

  /** Without a `takeover`, only storage that is free, or that this daemon held when it was killed. */
  private async take(hold: Hold, takeover: Takeover | undefined): Promise<void> {
    const { fence } = hold;
    const records = this.site.reservations;
    const holder = await fence.holder();
    const name = fence.name();
    const record = records.of(fence.disk);
    const hasOurName = holder?.name === name;
    const isOurs = holder && (record?.names.includes(holder.name) || (hasOurName && !fence.mayHaveNamesake));
    const isAnothers = holder !== undefined && !isOurs && !holder.isVacancy;
    if (isAnothers && record) await records.set(fence.disk, undefined);
    // The storage would take our writes for the holder's.
    if (isAnothers && hasOurName) fence.stopWrites();
    else if (fence.mayHaveNamesake) fence.leave();
    if (isAnothers && hasOurName && !takeover)
      throw new SharedKey(`another host holds it with our key ${name}, so neither could fence the other`);
    if (isAnothers && !takeover) throw new HeldElsewhere(`${fence.describe(holder.name)} holds it`);
    if (isAnothers && hasOurName && !takeover!.holderIsOff)
      throw invalid(`its holder has our key ${name}, so it cannot be fenced; give each host its own reservation_key`);
    if (isAnothers && !takeover!.holderIsOff) await fence.requireDistinctFrom?.(holder);
    if (isAnothers && hasOurName) fence.leave();
    const vacancy = holder && (isOurs ? record?.vacancy : fence.vacancyAfter?.(holder));
    await records.set(fence.disk, { names: isOurs ? [name, holder.name] : [name], vacancy });
    invariant(!isAnothers || takeover, 'storage was to be taken from its holder without a command');
    if (isOurs && !holder.isAway) await fence.keepFor?.(holder.name);
    await fence.take(holder).catch(async (error: Error) => {
      if (!['EPERM', 'EBUSY'].includes(codeOf(error))) throw error;
      if (!isOurs) await records.set(fence.disk, undefined);
      throw new NotYet(`waiting for its storage: ${error.message}`);
    });
    hold.state = 'held';
    hold.hasFenced = isAnothers;
  }

  /** Call once nothing that was written under it can be sent again. If it rejects, the storage is still held. */
  private async release(hold: Hold): Promise<void> {
    const { fence } = hold;
    const records = this.site.reservations;
    const wasHeld = hold.state === 'held';
    hold.state = 'waiting';
    try {
      if (!wasHeld) return;
      await fence.release(records.of(fence.disk)?.vacancy).catch((error: Error) => {
        if (codeOf(error) !== 'EPERM') throw error;
      });
      await records.set(fence.disk, undefined);
    } finally {
      fence.leave();
    }
  }

  private warn(message: string): void {
    this.site.mapper.environment.log.warn(`${this.name}: ${message}`);
  }
}
