import { createHash } from 'node:crypto';
import type { IoKind } from '../../../core/block/forwarder.js';
import {
  type Intent,
  type MappedDevice,
  type Mapper,
  ringNameOf,
  SoleWriter,
  type TableRequest,
} from '../../../core/mapper/index.js';
import { Mutex } from '../../../core/runtime/async.js';
import { at, invalid, StackError } from '../../../core/runtime/errors.js';
import type { LeaseGate } from '../../../core/runtime/lease-gate.js';
import { SECTOR } from '../../../core/runtime/units.js';
import { deviceNameOf, DISK_UUID_PREFIX, exportNameOf } from '../../../core/target-api/disk-names.js';
import { MAPPED_MAJOR } from '../../../core/target-api/names.js';
import { DISK_TARGET, diskTarget, type VolumeDevice, volumeOf } from '../../../core/targets/index.js';
import { BLOCK, type Disk, type Volume } from '../../../core/volume/index.js';
import { NotYet } from '../../state/index.js';
import { RetryLoop } from './retry-loop.js';

const MAX_IDLE_SNAPSHOTS = 16;
/** A disk that is being filled is given up once nobody has had it open for so long. */
const STAGED_IDLE_MS = 10_000;

export interface DiskSite {
  mapper: Mapper;
  /** The UUIDs of what saved tables stand on that are not back yet. */
  awaitedUuids(): string[];
  /** Closes a device and all that stands on it, which then wait for it as after a restart. */
  evict(device: MappedDevice): Promise<void>;
  /** Whether several processes may write to it. */
  isShared(device: MappedDevice): boolean;
  /** Whether stack.ini sets the access to the device of that name. */
  hasSection(name: string): boolean;
  /** The names of those that stack.ini lists. */
  listedVolumes(): string[];
}

interface Served {
  readonly device: MappedDevice;
  /** As they were when its table was made. */
  volume: Volume;
  disk: Disk;
  usedAt: number;
}

/**
 * The mapped devices of one volume's disks. The volume says what should exist, so the state folder has no record of them.
 *
 * - Each disk has a device. A snapshot gets one when it is asked for, and so does a disk whose device a command has removed.
 * - A device's UUID names the content: it outlasts a rename, and changes with a rollback. Saved tables, facts and mounts
 *   go by that, so none of them meets other data under an old name.
 */
export class DiskDevices implements VolumeDevice {
  readonly retryLoop: RetryLoop;
  /** For all that makes or removes its devices. */
  readonly turn = new Mutex();
  /** By the disk's number. */
  private readonly served = new Map<number, Served>();
  /** The numbers of those that a command has removed. */
  private readonly dismissed = new Set<number>();
  /** Set while we change a device, which no other command may. */
  private changing: MappedDevice | undefined;
  private hashed: { name: string; hash: string } | undefined;

  constructor(
    readonly device: MappedDevice,
    private readonly site: DiskSite,
  ) {
    const attempt = (): Promise<void> => this.turn.run(() => this.converge());
    this.retryLoop = new RetryLoop(site.mapper.environment.clock, attempt, () => device.obstacle);
  }

  get number(): string {
    return `${MAPPED_MAJOR}:${this.device.minor}`;
  }

  get volume(): Volume | undefined {
    const segments = this.device.live?.segments;
    return segments?.length === 1 ? volumeOf(segments[0]!.target) : undefined;
  }

  get leaseGate(): LeaseGate | undefined {
    return this.device.live?.segments[0]!.gate;
  }

  serve<T>(kind: IoKind, work: () => Promise<T>): Promise<T> {
    return this.device.serve(
      { kind, offset: 0, length: 0, turn: undefined, isOrphan: false, refusal: undefined },
      work,
    );
  }

  all(): MappedDevice[] {
    return [...this.served.values()].flatMap(({ device }) => (device.removed ? [] : device));
  }

  deviceOf({ id }: Disk): MappedDevice | undefined {
    const device = this.served.get(id)?.device;
    return device?.removed ? undefined : device;
  }

  has(device: MappedDevice): boolean {
    return this.idOf(device) !== undefined;
  }

  /** Call in its turn. A disk's device has first been given the writes that a kill has left. */
  async provide(disk: Disk): Promise<MappedDevice> {
    const { volume, device, site } = this;
    if (device.removeWhenClosed || !volume) throw new StackError('EBUSY', 'the volume is being removed');
    if (device.staysSuspended) throw new NotYet(`${device.name} is suspended; resume it first`);
    this.dismissed.delete(disk.id);
    await this.update(disk.id);
    if (!this.deviceOf(disk)) {
      if (disk.owner) await this.dropIdleSnapshots();
      await this.bringUp(volume, disk);
    }
    const served = this.served.get(disk.id)!;
    served.usedAt = site.mapper.environment.clock.now();
    return served.device;
  }

  /** Call in its turn, before a rename. A section of stack.ini follows only what has had a device under its name. */
  async provideWithSections(disk: Disk): Promise<void> {
    for (const snapshot of disk.owner ? [disk] : [...disk.snapshots.values()])
      if (this.site.hasSection(deviceNameOf(this.device.name, snapshot.name))) await this.provide(snapshot);
  }

  /** For a name that a disk or a snapshot is to get. */
  requireNoNamesake(name: string): void {
    const rival = this.site.mapper.named(deviceNameOf(this.device.name, name));
    if (rival && !this.has(rival))
      throw new StackError('EEXIST', `the device ${rival.name} has that name; give another, or rename that device`);
  }

  requireUnused(disk: Disk): void {
    const device = this.deviceOf(disk);
    if (device?.openCount) throw new StackError('EBUSY', `${disk.name} is ${this.site.mapper.describeUse(device)}`);
    if (this.site.awaitedUuids().includes(this.uuidOf(disk)))
      throw new StackError(
        'EBUSY',
        `${disk.name} is under a device that is not back yet; "dmstack status" names that, and says how to give it up`,
      );
  }

  /** Call in its turn, before the disk's content goes. Nothing that was written to it is then left in a ring. */
  async close(disk: Disk): Promise<void> {
    // A client that has just hung up may still be in the queue of events.
    if (this.deviceOf(disk)?.openCount) await this.site.mapper.environment.clock.yield();
    this.requireUnused(disk);
    const device = disk.row.kind === 'disk' ? await this.provide(disk) : this.deviceOf(disk);
    if (!device) return;
    await device.flush();
    await this.change(device, () => this.site.mapper.remove(device, false));
  }

  /** Call in its turn. Its client is cut off. */
  async closeStaged(disk: Disk): Promise<void> {
    const device = this.deviceOf(disk);
    if (device) await this.site.mapper.evict([device]);
  }

  /** Takes the part of `Persistence` for one of its devices. */
  record(device: MappedDevice, change: Partial<Intent>): void {
    if (this.changing === device) return;
    const isRemoval = change.removed ?? change.removeWhenClosed;
    if (isRemoval) this.dismissed.add(this.idOf(device)!);
    if (isRemoval !== undefined || (change.staysSuspended === false && !change.live)) return;
    throw invalid(
      `${exportNameOf(device)} is a disk of a volume; change it with "dmstack disk", or put a device above it and change that`,
    );
  }

  /** Takes the same part for the volume's own device. */
  recordVolume(change: Partial<Intent>): void {
    const user = change.name && this.all().find(({ openCount }) => openCount > 0);
    if (user) throw new StackError('EBUSY', `its disk ${exportNameOf(user)} is ${this.site.mapper.describeUse(user)}`);
    if (change.removeWhenClosed === false) this.dismissed.clear();
  }

  /** The volume's device is to be removed, and the devices of its idle disks must not be in the way. */
  async giveWay(deferred: boolean): Promise<void> {
    const devices = this.all();
    const isFree = this.device.openCount === devices.length && devices.every(({ openCount }) => openCount === 0);
    if (deferred || isFree) for (const device of devices) await this.dismiss(device);
  }

  /** Call now and then. */
  dropAbandoned(): void {
    const now = this.site.mapper.environment.clock.now();
    for (const served of this.served.values()) {
      if (served.disk.row.kind !== 'staged') continue;
      if (served.device.openCount > 0) served.usedAt = now;
      else if (now - served.usedAt > STAGED_IDLE_MS) void this.turn.run(() => this.abandon(served.disk));
    }
  }

  /** Call in its turn. It never rejects. */
  async abandon(staged: Disk): Promise<void> {
    const served = this.served.get(staged.id);
    await this.closeStaged(staged);
    this.served.delete(staged.id);
    (served?.volume ?? this.volume)?.disks.abandon(staged);
  }

  /** Call in its turn. One disk that fails keeps no other down. */
  async converge(): Promise<void> {
    const { volume, device, site } = this;
    if (device.removed || site.mapper.contract.isStopping) return;
    if (device.staysSuspended) return this.bringBack();
    if (device.removeWhenClosed) return this.giveWay(true);
    let failure: Error | undefined;
    for (const id of [...this.served.keys()]) await this.update(id).catch((error: Error) => (failure ??= error));
    if (!volume) return;
    const awaited = new Set(site.awaitedUuids());
    const { byName, byId } = volume.disks.catalog;
    const isAwaited = (disk: Disk): boolean => awaited.size > 0 && awaited.has(this.uuidOf(disk));
    for (const disk of [...(awaited.size > 0 ? byId : byName).values()]) {
      const isWanted = (disk.row.kind === 'disk' && !this.dismissed.has(disk.id)) || isAwaited(disk);
      if (!isWanted || this.deviceOf(disk)) continue;
      await this.bringUp(volume, disk).catch((error: unknown) => (failure ??= at(disk.name, error)));
    }
    if (failure) throw failure;
  }

  /** A suspended volume gets no new device, but has those again that it had before a restart. */
  private async bringBack(): Promise<void> {
    const { volume, device, site } = this;
    if (!volume || site.mapper.former.size === 0) return;
    for (const disk of volume.disks.all())
      if (site.mapper.former.has(deviceNameOf(device.name, disk.name))) await this.bringUp(volume, disk);
  }

  private idOf(device: MappedDevice): number | undefined {
    const id = Number(device.uuid.split('-').at(-2));
    return this.served.get(id)?.device === device ? id : undefined;
  }

  /** A copy of a volume has the same numbers and tags, so the volume's name is part of it. */
  uuidOf({ id, row }: Disk): string {
    const { name } = this.device;
    if (this.hashed?.name !== name)
      this.hashed = { name, hash: createHash('sha256').update(name).digest('hex').slice(0, 12) };
    return `${DISK_UUID_PREFIX}${this.hashed.hash}-${id}-${row.tag}`;
  }

  private tableOf(volume: Volume, disk: Disk): TableRequest {
    return {
      lines: [{ start: 0, length: (disk.row.blocks * BLOCK) / SECTOR, type: DISK_TARGET, parameters: '' }],
      readOnly: this.device.readOnly || !disk.isWritable,
      folder: '/',
      ownType: diskTarget(this, volume, disk),
    };
  }

  private async bringUp(volume: Volume, disk: Disk): Promise<void> {
    const { mapper } = this.site;
    const name = deviceNameOf(this.device.name, disk.name);
    const minor = mapper.freeMinor(name);
    // It stays dormant until the volume can take the writes in its ring.
    const staysSuspended = this.device.staysSuspended && mapper.contract.rings.hasWritesFor(ringNameOf({ name }));
    const shape = { name, uuid: this.uuidOf(disk), minor, staysSuspended, removeWhenClosed: false };
    const adopt = (device: MappedDevice): void => {
      mapper.soleWriters.set(
        device,
        new SoleWriter(
          () => exportNameOf(device),
          () => this.site.isShared(device),
        ),
      );
      this.served.set(disk.id, { device, volume, disk, usedAt: mapper.environment.clock.now() });
    };
    mapper.reservedMinors.add(minor);
    await mapper.bringUp(shape, this.tableOf(volume, disk), adopt).finally(() => mapper.reservedMinors.delete(minor));
  }

  /** Makes the device of that number what the volume now says. */
  private async update(id: number): Promise<void> {
    const { volume, site } = this;
    const { mapper } = site;
    const served = this.served.get(id);
    if (!served || served.device.removed) return void this.served.delete(id);
    const { device } = served;
    // It is being opened anew, to be written.
    if (!volume && this.device.live?.segments[0]!.type === 'vdo') return;
    const disk = volume?.disks.catalog.byId.get(id);
    // A writer may have lost writes with the volume that was closed.
    if (!volume || !disk || device.uuid !== this.uuidOf(disk) || (served.volume !== volume && !device.readOnly)) {
      this.served.delete(id);
      return site.evict(device);
    }
    if (device.isDormant) await this.change(device, () => mapper.resume(device, false));
    if (device.removeWhenClosed && !this.dismissed.has(id)) await mapper.message(device, 0, '@cancel_deferred_remove');
    const name = deviceNameOf(this.device.name, disk.name);
    if (device.name !== name) await this.change(device, () => mapper.rename(device, name));
    const readOnly = this.device.readOnly || !disk.isWritable;
    if (device.size === disk.row.blocks * BLOCK && device.readOnly === readOnly && served.volume === volume) return;
    await this.change(device, async () => {
      await mapper.load(device, this.tableOf(volume, disk));
      await mapper.resume(device, false);
    });
    Object.assign(served, { volume, disk });
  }

  private async change(device: MappedDevice, work: () => Promise<unknown>): Promise<void> {
    this.changing = device;
    await work().finally(() => (this.changing = undefined));
  }

  /** It goes with its last user. */
  private async dismiss(device: MappedDevice): Promise<void> {
    await this.site.mapper.remove(device, true).catch((error: Error) => device.removed || Promise.reject(error));
  }

  private async dropIdleSnapshots(): Promise<void> {
    const idle = [...this.served.values()].filter(
      ({ disk, device }) => disk.owner && !device.removed && device.openCount === 0,
    );
    idle.sort((one, other) => other.usedAt - one.usedAt);
    for (const { device } of idle.slice(MAX_IDLE_SNAPSHOTS)) await this.dismiss(device);
  }
}
