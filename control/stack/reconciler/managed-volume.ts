import type { VolumeSpec } from '../../../conf/stack-ini.js';
import type { BlockDevice } from '../../../core/block/block-device.js';
import {
  BLOCK,
  findAgain,
  findSuperblock,
  MAX_PHYSICAL_BYTES,
  MAX_SEGMENTS,
  segmentBytesFor,
  type Sizes,
} from '../../../core/volume/index.js';
import { type Entry, MappedDevice } from '../../../core/mapper/index.js';
import { settlesWithin } from '../../../core/runtime/environment.js';
import { invalid, StackError } from '../../../core/runtime/errors.js';
import type { HealthAlert } from '../../../core/target-api/target.js';
import { withoutSecrets } from '../../../core/transports/index.js';
import { HeldElsewhere, Reservation, type ReservationSite, SharedKey, type Takeover } from '../fencing/index.js';
import { Life, NotYet, type VolumeRecords } from '../../state/index.js';
import { RetryLoop } from './retry-loop.js';
import { learnGrowth, openStorage, volumeTable } from './volume-table.js';

const LONGEST_TAKEOVER_MS = 120_000;

export interface VolumeSite extends ReservationSite {
  folder: string;
  records: VolumeRecords;
  /** Closes a device and all that stands on it, which then wait for it as after a restart. */
  evict(device: MappedDevice): Promise<void>;
  /** Whether a saved table stands on the device of this name. */
  isAwaited(name: string): boolean;
}

interface Running extends Sizes {
  device: MappedDevice;
  storage: Entry;
  /** How stack.ini named its storage, when that was last the one that it runs on. */
  storageName: string;
  maxPhysicalBlocks: number;
  /** The settings that were last applied. */
  applied: string;
  /** Its storage was read-only then, so that is no command's doing, whatever the storage is by now. */
  wasProtected: boolean;
}

function everythingUnder(device: BlockDevice): BlockDevice[] {
  const lowers = device instanceof MappedDevice ? [...(device.live?.dependencies.values() ?? [])] : [];
  return [device, ...lowers.flatMap((lower) => everythingUnder(lower.device))];
}

function settingsIn({ compression, deduplication }: VolumeSpec): string {
  return JSON.stringify([compression, deduplication]);
}

function summary({ compression, deduplication, index_window }: VolumeSpec, sizes: Sizes, readOnly: boolean): string {
  return JSON.stringify([
    compression,
    deduplication,
    index_window,
    sizes.logicalBlocks,
    sizes.physicalBlocks,
    readOnly,
  ]);
}

/** One volume of stack.ini. Each attempt takes it a step toward where its life says that it is going. */
export class ManagedVolume {
  readonly life = new Life<Running>();
  readonly retryLoop: RetryLoop;
  readonly reservation: Reservation;
  /** What the attempt under way has opened. */
  private storage: Entry | undefined;
  /** All that it stood on when stack.ini dropped it. */
  private lastBase = new Set<BlockDevice>();
  /** Its user has pointed it at this disk, whatever the tables above were made on. */
  private isAccepted = false;

  constructor(
    public spec: VolumeSpec,
    private readonly site: VolumeSite,
    private readonly onGone: () => void,
  ) {
    const obstacle = (): string | undefined => (this.storage ?? this.life.device?.storage)?.device.obstacle;
    this.retryLoop = new RetryLoop(site.mapper.environment.clock, () => this.attempt(), obstacle);
    this.reservation = new Reservation(site, spec.name);
  }

  get isListed(): boolean {
    return this.life.destiny !== 'gone';
  }

  /** Set while it serves. */
  get running(): Running | undefined {
    return this.life.is('running', 'leaving') ? this.life.device : undefined;
  }

  /** With `hasMoved`, it had another device before. */
  list(spec: VolumeSpec, hasMoved: boolean): void {
    this.spec = spec;
    this.life.move('wanted');
    this.isAccepted ||= hasMoved && !this.life.device;
  }

  unlist(): void {
    if (!this.isListed) return;
    const storage = this.life.device?.storage ?? this.storage ?? this.reservation.entry;
    this.lastBase = new Set(storage ? everythingUnder(storage.device) : []);
    this.life.move('unwanted');
  }

  isLeavingFrom(device: BlockDevice): boolean {
    return !this.isListed && this.lastBase.has(device);
  }

  /** Takes whatever is on its device. */
  async accept(): Promise<void> {
    this.isAccepted = true;
    await this.site.records.learn(this.spec.name, undefined);
    this.retryLoop.kick();
  }

  /** A message has changed its settings. */
  async save(): Promise<void> {
    if (this.running && this.isListed) await this.remember(this.spec, this.running);
  }

  async takeover(takeover: Takeover): Promise<void> {
    const { reservation, retryLoop, life } = this;
    const { clock } = this.site.mapper.environment;
    const { name } = this.spec;
    if (!(await settlesWithin(clock, LONGEST_TAKEOVER_MS, reservation.check())))
      throw new StackError('ETIMEDOUT', `${name}: not taken over: its storage does not answer`);
    reservation.takeover = takeover;
    if (this.isListed) life.move('wanted');
    retryLoop.kick();
    await settlesWithin(clock, LONGEST_TAKEOVER_MS, retryLoop.attempted());
    // One that was given up on must not fence anybody later.
    reservation.takeover = undefined;
    const cause = takeover.failure ?? (this.running && !reservation.isLost ? undefined : this.healthAlert()!.cause);
    if (cause) throw new StackError('EIO', `${name}: not taken over: ${cause}`);
  }

  healthAlert(): HealthAlert | undefined {
    const { spec, life, retryLoop, reservation } = this;
    if (reservation.isLost)
      return { state: 'fenced', cause: 'its storage is no longer ours', next: 'wait; it becomes a standby' };
    if (!this.isListed) {
      const device = this.running?.device;
      const use = device?.openCount ? this.site.mapper.describeUse(device) : undefined;
      const cause = use ? `stack.ini no longer lists it, but it is ${use}` : 'it is being flushed';
      return { state: 'leaving', cause, next: 'disconnect its clients, and remove the devices on it' };
    }
    if (this.running?.device.live?.segments[0]?.type === 'error') {
      const next = `run "dmstack dmsetup remove ${spec.name}", and then "dmstack multipathd reconfigure"`;
      return { state: 'removed', cause: 'a command gave it an error table', next };
    }
    if (this.running) {
      const next = `correct ${spec.place.file}:${spec.place.line}, or mend that`;
      return retryLoop.problem && { state: 'out of date', cause: retryLoop.problem.message, next };
    }
    if (life.destiny === 'removed')
      return { state: 'removed', cause: 'a command removed it', next: 'run "dmstack multipathd reconfigure"' };
    if (retryLoop.problem instanceof SharedKey) {
      const next = 'give this host a reservation_key of its own in multipath.conf, and reconfigure';
      return { state: 'refused', cause: retryLoop.problem.message, next };
    }
    if (!(retryLoop.problem instanceof HeldElsewhere))
      return retryLoop.healthAlert(spec.name, `take it out of ${spec.place.file}`);
    const next = `it is served here when that holder stops, or after "dmstack takeover ${spec.name}"`;
    return { state: 'standby', cause: retryLoop.problem.message, next };
  }

  private async attempt(): Promise<void> {
    const { life, reservation } = this;
    if (this.running) await this.steer(this.running.device);
    if (life.is('closing')) {
      await life.device!.device.closed.promise;
      life.move('closed');
    }
    if (life.is('removed', 'gone') || (life.is('awaited') && reservation.isLost)) await reservation.end();
    if (life.is('gone')) {
      void this.retryLoop.stop();
      this.onGone();
    } else if (life.is('awaited') || (this.running && this.isListed)) await this.serve();
  }

  /** Closes the device, or has it go with its last user, or takes that back. */
  private async steer(device: MappedDevice): Promise<void> {
    const { life, reservation, site } = this;
    // On storage that cannot fence, a volume that has met a second writer is only good for opening again.
    const isSpent =
      reservation.takeover?.holderIsOff && device.live?.targets[0]?.healthAlert?.()?.state === 'read-only';
    if (reservation.isLost || isSpent) return site.evict(device);
    if (life.destiny === 'gone') await site.mapper.remove(device, true);
    if (!life.is('leaving') || life.destiny !== 'awaited') return;
    await device.control.run(() => site.mapper.message(device, 0, '@cancel_deferred_remove'));
  }

  private async serve(): Promise<void> {
    const { spec, running } = this;
    const { entry, release } = await openStorage(this.site, spec.device, running !== undefined);
    try {
      this.storage = entry;
      // A takeover that could not serve the volume must not fence a holder that does.
      if (!running && this.reservation.takeover) await this.requireRoom(entry);
      if (!running || running.storage === entry) await this.reservation.secure(entry, running !== undefined);
      if (!running) await learnGrowth(this.site.monitor, entry);
      await this.update(spec, entry, running ?? (await this.create(spec, entry)));
    } finally {
      this.storage = undefined;
      await release();
    }
  }

  private async requireRoom(entry: Entry): Promise<void> {
    const needed = await learnGrowth(this.site.monitor, entry);
    const { size } = entry.device;
    if (size < needed) throw new StackError('EIO', `its device has ${size} bytes here, and the volume needs ${needed}`);
  }

  private async update(spec: VolumeSpec, entry: Entry, running: Running): Promise<void> {
    const { mapper, folder, records } = this.site;
    const { device } = running;
    if (running.storage.number !== entry.number)
      throw invalid('it is running on another device; remove it with dmsetup, then reconfigure');
    running.storageName = spec.device;
    if (!records.of(spec.name)) await this.remember(spec, running);
    const readOnly = device.readOnly && entry.device.readOnly;
    // A reload by hand may have grown it.
    const present = device.live?.segments[0]?.type === 'vdo' ? device.size : running.logicalBlocks * BLOCK;
    const sizes = {
      logicalBlocks: (spec.size ?? present) / BLOCK,
      physicalBlocks: readOnly
        ? running.physicalBlocks
        : Math.min(Math.floor(entry.device.size / BLOCK), running.maxPhysicalBlocks),
    };
    const wanted = summary(spec, sizes, readOnly);
    if (running.applied === wanted) return;
    if (device.staysSuspended) throw new NotYet('waiting for it to be resumed');
    await mapper.load(device, { lines: volumeTable(spec, entry, sizes), readOnly, folder });
    await mapper.resume(device, false);
    Object.assign(running, sizes, { applied: wanted, wasProtected: readOnly });
    await this.remember(spec, running);
  }

  /** With the sizes that the volume has; growing is a reload. */
  private async create(spec: VolumeSpec, storage: Entry): Promise<Running> {
    const { mapper, folder, records } = this.site;
    const { name } = spec;
    const record = records.of(name);
    const isKnown = record !== undefined || (!this.isAccepted && this.site.isAwaited(name));
    if (mapper.named(name)) throw new StackError('EBUSY', `the device ${name} already has that name`);
    const minor = mapper.freeMinor(name);
    mapper.reservedMinors.add(minor);
    let running!: Running;
    try {
      const stored = (await (isKnown ? findAgain(storage.device, record?.identity) : findSuperblock(storage.device)))
        ?.newest;
      const { readOnly, size } = storage.device;
      const physicalBlocks = stored?.physicalBlocks ?? Math.floor(Math.min(size, MAX_PHYSICAL_BYTES) / BLOCK);
      const sizes = {
        physicalBlocks,
        logicalBlocks: stored?.logicalBlocks || (spec.size ?? physicalBlocks * BLOCK) / BLOCK,
      };
      const segmentBytes = stored?.segmentBytes ?? segmentBytesFor(physicalBlocks * BLOCK);
      const maxPhysicalBlocks = Math.min(MAX_PHYSICAL_BYTES, segmentBytes * MAX_SEGMENTS) / BLOCK;
      const shape = {
        name,
        minor,
        uuid: record?.uuid ?? '',
        staysSuspended: record?.suspended ?? false,
        removeWhenClosed: false,
      };
      const settings = record?.switches?.over === settingsIn(spec) ? record.switches.set : undefined;
      const saved = {
        numbers: new Map(),
        lines: isKnown ? [{ settings, id: record?.identity }] : undefined,
      };
      // What a command has made read-only stays so until stack.ini asks for a change, so `applied` leaves that out.
      const table = { lines: volumeTable(spec, storage, sizes), readOnly: readOnly || record?.readOnly === true };
      await mapper.bringUp(shape, { ...table, folder, saved }, (device) => {
        running = {
          ...sizes,
          device,
          storage,
          storageName: spec.device,
          maxPhysicalBlocks,
          applied: summary(spec, sizes, readOnly),
          wasProtected: readOnly,
        };
        this.life.move({ arrived: running });
      });
      mapper.environment.log.info(`${name}: ${stored ? 'opened' : 'formatted'} on ${withoutSecrets(spec.device)}`);
    } finally {
      mapper.reservedMinors.delete(minor);
    }
    this.isAccepted = false;
    await this.remember(spec, running);
    return running;
  }

  private async remember(spec: VolumeSpec, { device, storage, storageName, wasProtected }: Running): Promise<void> {
    const { uuid, identity, staysSuspended } = device;
    if (identity === undefined || this.spec.device !== storageName) return;
    const record = { device: spec.device, source: storage.source(), identity, uuid };
    const set = device.live?.targets[0]?.settings?.();
    const switches = set === undefined ? undefined : { set, over: settingsIn(spec) };
    const readOnly = (device.readOnly && !wasProtected && !storage.device.readOnly) || undefined;
    await this.site.records.learn(spec.name, { ...record, switches, readOnly, suspended: staysSuspended || undefined });
  }
}
