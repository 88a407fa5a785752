import type { VolumeSpec } from '../../conf/stack-ini.js';
import type { BlockDevice } from '../../core/block/block-device.js';
import {
  BLOCK,
  findAgain,
  findSuperblock,
  MAX_PHYSICAL_BYTES,
  MAX_SEGMENTS,
  segmentBytesFor,
  type Sizes,
} from '../../core/formats/volume/index.js';
import { type Entry, type Intent, MappedDevice } from '../../core/mapper/index.js';
import { settlesWithin } from '../../core/runtime/environment.js';
import { invalid, LeaseHeld, reworded, StackError } from '../../core/runtime/errors.js';
import type { Trouble } from '../../core/target-api/target.js';
import { HeldElsewhere, Reservation, type ReservationSite, type Takeover } from '../fencing/index.js';
import { NotYet, type VolumeRecords } from '../state/index.js';
import { Pursuit } from './pursuit.js';
import { openStorage, volumeTable } from './volume-table.js';

const LONGEST_TAKEOVER_MS = 120_000;

interface VolumeSite extends ReservationSite {
  folder: string;
  /** Closes a device and all that stands on it, which then wait for it as after a restart. */
  evict(device: MappedDevice): Promise<void>;
}

interface Running extends Sizes {
  device: MappedDevice;
  storage: Entry;
  maxPhysicalBlocks: number;
  /** The settings that were last applied. */
  applied: string;
}

export interface ManagedVolume {
  spec: VolumeSpec;
  readonly pursuit: Pursuit;
  readonly reservation: Reservation;
  running?: Running | undefined;
  /** What the attempt under way has opened. */
  storage?: Entry | undefined;
  /** Set once stack.ini no longer lists it: all that it stands on. */
  leaving?: Set<BlockDevice> | undefined;
  /** A reconfigure brings back a volume that was removed by hand. */
  mayReturn: boolean;
  /** Its user has pointed it at this disk, whatever the tables above were made on. */
  startsAnew: boolean;
}

function everythingUnder(device: BlockDevice): BlockDevice[] {
  const lowers = device instanceof MappedDevice ? [...(device.live?.dependencies.values() ?? [])] : [];
  return [device, ...lowers.flatMap((lower) => everythingUnder(lower.device))];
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

/** Makes the volumes of stack.ini, as their devices appear, and keeps them as it describes. */
export class Volumes {
  readonly byName = new Map<string, ManagedVolume>();
  private readonly ours = new WeakMap<MappedDevice, ManagedVolume>();

  constructor(
    private readonly site: VolumeSite,
    private readonly records: VolumeRecords,
    /** Whether a saved table stands on the device of this name. */
    private readonly isAwaited: (name: string) => boolean,
    private readonly onGone: () => void,
  ) {}

  owns(device: MappedDevice): boolean {
    return this.ours.has(device);
  }

  all(): Pursuit[] {
    return [...this.byName.values()].map(({ pursuit }) => pursuit);
  }

  indexWindow(name: string): number | undefined {
    const bytes = this.byName.get(name)?.spec.index_window;
    return bytes && bytes / BLOCK;
  }

  /** Whether a volume that is on its way out still needs the device. */
  isLeavingFrom(device: BlockDevice): boolean {
    return [...this.byName.values()].some(({ leaving }) => leaving?.has(device));
  }

  /** One that is no longer listed goes when its last user does. Nothing happens before `kick`. */
  describe(specs: readonly VolumeSpec[]): void {
    const moved = this.records.follow(specs);
    const listed = new Set(specs.map(({ name }) => name));
    for (const volume of this.byName.values()) {
      const storage = volume.running?.storage ?? volume.storage ?? volume.reservation.entry;
      if (!listed.has(volume.spec.name)) volume.leaving ??= new Set(storage ? everythingUnder(storage.device) : []);
    }
    for (const spec of specs) {
      const volume = this.byName.get(spec.name) ?? this.add(spec);
      Object.assign(volume, { spec, leaving: undefined, mayReturn: true });
      volume.startsAnew ||= moved.includes(spec.name) && !volume.running;
    }
  }

  kick(): void {
    for (const { pursuit } of this.byName.values()) pursuit.kick();
  }

  /** Those whose device has turned writable. */
  kickReadOnly(): void {
    for (const { running, pursuit } of this.byName.values())
      if (running?.device.readOnly && !running.storage.device.readOnly) pursuit.kick();
  }

  async accept(volume: ManagedVolume): Promise<void> {
    volume.startsAnew = true;
    await this.records.learn(volume.spec.name, undefined);
    volume.pursuit.kick();
  }

  checkReservations(): void {
    for (const { reservation, pursuit } of this.byName.values())
      void reservation.poll().then((isLost) => isLost && pursuit.kick());
  }

  /** These devices were evicted, not removed by their user. */
  expectBack(devices: readonly MappedDevice[]): void {
    for (const volume of devices.flatMap((device) => this.ours.get(device) ?? [])) volume.mayReturn = true;
  }

  async takeover(name: string, takeover: Takeover): Promise<void> {
    const volume = this.byName.get(name);
    if (!volume || volume.leaving)
      throw new StackError('ENXIO', `stack.ini has no volume "${name}"; "dmstack status" lists the names`);
    const { reservation, pursuit } = volume;
    const { clock } = this.site.mapper.environment;
    if (!(await settlesWithin(clock, LONGEST_TAKEOVER_MS, reservation.check())))
      throw new StackError('ETIMEDOUT', `${name}: not taken over: its storage does not answer`);
    [reservation.takeover, volume.mayReturn] = [takeover, true];
    pursuit.kick();
    await settlesWithin(clock, LONGEST_TAKEOVER_MS, pursuit.attempted());
    // One that was given up on must not fence anybody later.
    reservation.takeover = undefined;
    const isServed = volume.running?.device.removed === false && !reservation.isLost;
    const cause = takeover.failure ?? (isServed ? undefined : this.troubleOf(volume)!.cause);
    if (cause) throw new StackError('EIO', `${name}: not taken over: ${cause}`);
  }

  /** Call once every device has closed. */
  async release(): Promise<void> {
    await Promise.all([...this.byName.values()].map(({ reservation }) => reservation.end()));
  }

  /** Takes the keeper's part for a volume. Its name and its table are those of stack.ini. */
  async record(device: MappedDevice, change: Partial<Intent>, apply: () => void): Promise<void> {
    const { spec, running } = this.ours.get(device)!;
    const fix = `edit ${spec.place.file} instead, or a restart would undo it`;
    if (change.name) throw invalid(`${device.name} is a volume of stack.ini; ${fix}`);
    const types = change.inactive?.segments.map(({ type }) => type).join();
    if (types && types !== 'error' && !(types === 'vdo' && change.inactive!.dependencies.has(running!.storage.number)))
      throw invalid(`${device.name} is a volume of stack.ini; put this table on a device above it, or ${fix}`);
    const { uuid, staysSuspended } = { ...device, ...change };
    const isSame =
      uuid === device.uuid && staysSuspended === device.staysSuspended && !(change.removed && staysSuspended);
    if (isSame) return apply();
    await this.records.change(spec.name, { uuid, suspended: (staysSuspended && !change.removed) || undefined }, apply);
  }

  troubleOf({ spec, running, leaving, pursuit, reservation }: ManagedVolume): Trouble | undefined {
    if (reservation.isLost)
      return { state: 'fenced', cause: 'its storage is no longer ours', next: 'wait; it becomes a standby' };
    if (leaving) {
      const cause = running?.device.removed ? 'it is being flushed' : 'stack.ini no longer lists it, but it is in use';
      return { state: 'leaving', cause, next: 'disconnect its clients, and remove the devices on it' };
    }
    if (running?.device.removed)
      return { state: 'removed', cause: 'a command removed it', next: 'run "dmstack multipathd reconfigure"' };
    if (!running && pursuit.problem instanceof HeldElsewhere) {
      const next = `it is served here when that holder stops, or after "dmstack takeover ${spec.name}"`;
      return { state: 'standby', cause: pursuit.problem.message, next };
    }
    if (!running) return pursuit.trouble(spec.name, `take it out of ${spec.place.file}`);
    const next = `correct ${spec.place.file}:${spec.place.line}, or mend that`;
    return pursuit.problem && { state: 'out of date', cause: pursuit.problem.message, next };
  }

  report(): void {
    for (const volume of this.byName.values()) {
      if (!volume.pursuit.news()) continue;
      const next = volume.pursuit.problem instanceof NotYet ? '' : `; ${this.troubleOf(volume)!.next}`;
      this.site.mapper.environment.log.warn(this.describeProblem(volume) + next);
    }
  }

  /** The first that is more than a wait. */
  failure(): Error | undefined {
    const volume = [...this.byName.values()].find(
      ({ pursuit: { problem } }) => problem && !(problem instanceof NotYet || problem instanceof LeaseHeld),
    );
    return volume && reworded(volume.pursuit.problem, this.describeProblem(volume));
  }

  private describeProblem({ spec: { name, place }, pursuit }: ManagedVolume): string {
    return `${place.file}:${place.line}: volume ${name}: ${pursuit.problem!.message}`;
  }

  private add(spec: VolumeSpec): ManagedVolume {
    const obstacle = (): string | undefined => (volume.storage ?? volume.running?.storage)?.device.obstacle;
    const pursuit = new Pursuit(this.site.mapper.environment.clock, () => this.attempt(volume), obstacle);
    const volume: ManagedVolume = {
      spec,
      pursuit,
      reservation: new Reservation(this.site, spec.name),
      mayReturn: true,
      startsAnew: false,
    };
    this.byName.set(spec.name, volume);
    return volume;
  }

  private async attempt(volume: ManagedVolume): Promise<void> {
    const { mapper } = this.site;
    const { reservation } = volume;
    const device = volume.running?.device;
    // On storage that cannot fence, a volume that has met a second writer is only good for opening again.
    const isSpent = reservation.takeover?.holderIsOff && device?.live?.targets[0]?.trouble?.()?.state === 'read-only';
    if (device && !device.removed && (reservation.isLost || isSpent)) await this.site.evict(device);
    if (device && !device.removed && volume.leaving) await mapper.remove(device, true);
    else if (device && volume.mayReturn && device.removeWhenClosed)
      await device.control.run(() => mapper.message(device, 0, '@cancel_deferred_remove'));
    if (device?.removed) {
      await device.closed.promise;
      if (!volume.leaving && !volume.mayReturn) return reservation.end();
      volume.running = undefined;
    }
    if (!volume.running && (reservation.isLost || volume.leaving)) await reservation.end();
    if (volume.leaving) return volume.running ? undefined : this.drop(volume);
    volume.mayReturn = false;
    const { spec } = volume;
    const { entry, release } = await openStorage(this.site, spec.device, volume.running !== undefined);
    try {
      volume.storage = entry;
      if (!volume.running || volume.running.storage === entry)
        await reservation.secure(entry, volume.running !== undefined);
      await this.update(spec, entry, volume.running ?? (await this.create(volume, spec, entry)));
    } finally {
      volume.storage = undefined;
      await release();
    }
  }

  private drop({ spec, pursuit }: ManagedVolume): void {
    void pursuit.stop();
    this.byName.delete(spec.name);
    this.onGone();
  }

  private async update(spec: VolumeSpec, entry: Entry, running: Running): Promise<void> {
    const { mapper, folder } = this.site;
    const { device } = running;
    if (running.storage.number !== entry.number)
      throw invalid('it is running on another device; remove it with dmsetup, then reconfigure');
    if (!this.records.of(spec.name)) await this.remember(spec, running);
    const readOnly = device.readOnly && entry.device.readOnly;
    const sizes = {
      logicalBlocks: spec.size === undefined ? running.logicalBlocks : spec.size / BLOCK,
      physicalBlocks: readOnly
        ? running.physicalBlocks
        : Math.min(Math.floor(entry.device.size / BLOCK), running.maxPhysicalBlocks),
    };
    const wanted = summary(spec, sizes, readOnly);
    if (running.applied === wanted) return;
    if (device.staysSuspended) throw new NotYet('waiting for it to be resumed');
    await mapper.load(device, { lines: volumeTable(spec, entry, sizes), readOnly, folder });
    await mapper.resume(device, false);
    Object.assign(running, sizes, { applied: wanted });
  }

  /** With the sizes that the volume has; growing is a reload. */
  private async create(volume: ManagedVolume, spec: VolumeSpec, storage: Entry): Promise<Running> {
    const { mapper, folder } = this.site;
    const { name } = spec;
    const record = this.records.of(name);
    const isKnown = record !== undefined || (!volume.startsAnew && this.isAwaited(name));
    if (mapper.named(name)) throw new StackError('EBUSY', `the device ${name} already has that name`);
    const minor = mapper.freeMinor();
    mapper.reservedMinors.add(minor);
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
      const saved = { numbers: new Map(), identities: isKnown ? [record?.identity] : undefined };
      await mapper.bringUp(shape, { lines: volumeTable(spec, storage, sizes), readOnly, folder, saved }, (device) => {
        volume.running = { ...sizes, device, storage, maxPhysicalBlocks, applied: summary(spec, sizes, readOnly) };
        this.ours.set(device, volume);
      });
      mapper.environment.log.info(`${name}: ${stored ? 'opened' : 'formatted'} on ${spec.device}`);
    } finally {
      mapper.reservedMinors.delete(minor);
    }
    volume.startsAnew = false;
    await this.remember(spec, volume.running!);
    return volume.running!;
  }

  private async remember(spec: VolumeSpec, { device, storage }: Running): Promise<void> {
    const { uuid, identity, staysSuspended } = device;
    if (identity === undefined || this.byName.get(spec.name)?.spec.device !== spec.device) return;
    const record = { device: spec.device, source: storage.source(), identity, uuid };
    await this.records.learn(spec.name, { ...record, suspended: staysSuspended || undefined });
  }
}
