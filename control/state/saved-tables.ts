import { join } from 'node:path';
import { isInternal } from '../../core/formats/lvm/index.js';
import type { Intent, MappedDevice, Mapper } from '../../core/mapper/index.js';
import { savedLater } from '../../core/runtime/dropped.js';
import { Outage, StackError } from '../../core/runtime/errors.js';
import { MAPPED_MAJOR } from '../../core/target-api/names.js';
import type { StateFiles } from '../system/site/files.js';
import { asWritten, type CarriedKey, CarriedKeys, keysOf } from './carried-keys.js';
import { addCacheOrigins } from './earlier-records.js';
import { Life } from './life.js';
import { RecordFolder } from './record-folder.js';
import {
  awayLowers,
  describeDevice,
  digestOf,
  isNameReused,
  isSameLower,
  isSavedBare,
  isSound,
  lowersOf,
  MAPPED_PREFIX,
  type Medium,
  type Notes,
  NotYet,
  originsOf,
  type SavedDevice,
  type SavedLower,
  type SavedTable,
  tablesOf,
} from './saved-device.js';
import { withSeals } from './seals.js';
import { withSecretsApart } from './secrets-apart.js';

/** The records that have keys, whole. */
export interface CarriedRecords {
  devices: SavedDevice[];
  keys: CarriedKey[];
}

/** One file of `tables/`. */
export class Slot {
  readonly life = new Life<MappedDevice>('gone');
  /** Set while the device is back, and its inactive table is not. */
  waitingInactive: SavedTable | undefined;
  notes: Notes = {};
  /** LVM's metadata speaks against the record that waits. */
  isDisowned = false;
  /** How long the device waits for the client that was to be its last user, once it is back. */
  reconnectMs = 0;
  backAt = 0;
  private record: SavedDevice | undefined;

  constructor(readonly minor: number) {}

  get device(): MappedDevice | undefined {
    return this.life.device;
  }

  /** Set until the device is back. */
  get waiting(): SavedDevice | undefined {
    return this.life.is('awaited') ? this.record : undefined;
  }

  await(record: SavedDevice): void {
    this.record = record;
    this.waitingInactive = undefined;
    this.life.move('wanted', 'evicted', 'closed');
  }

  /** With nothing, it is given up. */
  hold(device: MappedDevice | undefined): void {
    this.record = undefined;
    this.isDisowned = false;
    if (!device) this.reconnectMs = 0;
    if (device) this.life.move('wanted', { arrived: device });
    else this.life.move('unwanted', 'removed', 'closed');
  }
}

/**
 * The records of the devices that users made.
 *
 * - A change is in its file before it takes effect.
 * - A change to several files counts from the first write. No other change is recorded until the rest has followed.
 */
export class SavedTables {
  readonly folder: RecordFolder<SavedDevice>;
  private readonly slots = new Map<number, Slot>();
  private readonly copies = new Map<string, boolean>();
  private readonly dropped = new WeakSet<SavedDevice>();
  private readonly firstNames = new WeakMap<MappedDevice, string>();
  /** By name, the digests of the tables that were given up while they waited. */
  private readonly formerTables = new Map<string, string>();
  private carriedKeys: CarriedKeys | undefined;
  /** The slots with something that is not back yet. */
  readonly pending = new Set<Slot>();
  /** The arrays that came back without a member. */
  readonly lacking = new Set<MappedDevice>();

  constructor(
    stateFolder: string,
    files: StateFiles,
    private readonly mapper: Mapper,
  ) {
    const apart = withSecretsApart(withSeals(files, this.copies), join(stateFolder, 'secrets'));
    this.folder = new RecordFolder(join(stateFolder, 'tables'), apart, mapper.environment, (key) =>
      asWritten(this.describe(this.slots.get(Number(key))!)),
    );
  }

  async load(reconnectMs: number, carried?: CarriedRecords): Promise<void> {
    const loaded = await this.folder.load(isSound);
    const keys = carried && new CarriedKeys(carried.devices.flatMap(tablesOf), carried.keys);
    for (const record of carried?.devices ?? []) loaded.set(String(record.minor), record);
    const records = [...loaded.values()].sort((one, other) => one.minor - other.minor);
    for (const key of this.folder.unreadable.keys()) this.mapper.reservedMinors.add(Number(key));
    for (const waiting of records) {
      const { minor, formerName, replaces } = waiting;
      if (this.copies.get(this.folder.fileOf(String(minor)))) waiting.isCopy = true;
      if (waiting.isCopy) this.folder.distrust(String(minor));
      addCacheOrigins(waiting.lines, waiting.devices);
      this.slotOf(minor).notes = { formerName, replaces };
      this.await(this.slotOf(minor), waiting);
    }
    for (const { minor, name, uuid, formerName, replaces = -1 } of records) {
      // A name is given again only once every record has followed its rename.
      if (formerName !== undefined && !this.waitingNamed(formerName)) this.followRename(minor, formerName, name);
      const replaced = this.slots.get(replaces);
      if (replaced?.waiting && (replaced.waiting.name === name || (uuid && replaced.waiting.uuid === uuid)))
        this.drop(replaced);
    }
    // A device that was to go with its last user is needed only by the devices above, or by a client that comes back.
    const isNeedless = ({ waiting }: Slot): boolean => Boolean(waiting?.deferredRemove) && !this.isAwaited(waiting!);
    const mustGo = (slot: Slot): boolean => isNeedless(slot) && (reconnectMs === 0 || !!slot.waiting!.lostBecause);
    for (let slot; (slot = [...this.pending].find(mustGo));) this.drop(slot);
    for (const slot of [...this.pending].filter(isNeedless)) slot.reconnectMs = reconnectMs;
    this.carriedKeys = keys;
    this.wipeSpentKeys();
  }

  carry(): CarriedRecords {
    const devices = [...this.slots.values()]
      .flatMap((slot) => (slot.device?.removed ? [] : (this.describe(slot, 'memory') ?? [])))
      .filter((record) => tablesOf(record).some(({ unsavedBecause }) => unsavedBecause));
    return { devices, keys: keysOf(devices.flatMap(tablesOf)) };
  }

  has(device: MappedDevice): boolean {
    return this.slots.get(device.minor)?.device === device;
  }

  awaitsClient(device: MappedDevice): boolean {
    const slot = this.slots.get(device.minor);
    if (slot?.device !== device) return false;
    return this.mapper.environment.clock.now() < slot.backAt + slot.reconnectMs;
  }

  stopAwaitingClient(source: string): void {
    for (const slot of this.slots.values())
      if (slot.reconnectMs > 0 && MAPPED_PREFIX + (slot.device ?? slot.waiting)?.name === source) slot.reconnectMs = 0;
  }

  /** What devices that are not back yet stand on, and the members that arrays came back without. */
  awaitedLowers(): SavedLower[] {
    return [
      ...[...this.pending].flatMap(({ waiting, waitingInactive }) =>
        [waiting, waiting?.inactive, waitingInactive].flatMap(lowersOf),
      ),
      ...[...this.lacking].flatMap(({ live }) => live?.standIns.map((standIn) => awayLowers.get(standIn)!) ?? []),
    ];
  }

  /** Whether a table that is not back stood on it, even one that only its user can bring back. */
  stoodOn(source: string): boolean {
    const lost = [...this.pending].flatMap(({ waiting }) => Object.values(waiting?.devices ?? {}));
    return [...lost, ...this.awaitedLowers()].some((lower) => lower.source === source);
  }

  isAwaited({ name, uuid }: { name: string; uuid: string }): boolean {
    return this.awaitedLowers().some((lower) => isSameLower(lower, { source: MAPPED_PREFIX + name, uuid }));
  }

  /** A client that reconnects may not have heard of a rename, so it knows a device by this name and its minor. */
  firstNameOf(device: MappedDevice): string {
    if (!this.firstNames.has(device)) this.firstNames.set(device, device.name);
    return this.firstNames.get(device)!;
  }

  /** A write to an origin would silently change each snapshot of it that is not back yet. */
  requireSnapshotsFirst(device: SavedDevice): void {
    const written = originsOf(device, ['snapshot-origin', 'snapshot-merge']);
    if (written.length === 0) return;
    for (const { waiting, isDisowned } of this.pending) {
      if (!waiting || isDisowned || waiting.name === device.name) continue;
      if (originsOf(waiting, ['snapshot']).some((origin) => written.some((other) => isSameLower(origin, other))))
        throw new NotYet(
          `its snapshot ${waiting.name} must come back first, or be given up with "dmstack dmsetup remove ${waiting.name}"`,
        );
    }
  }

  /** The device is back. What it has learned about its disks is saved when that is possible. */
  adopt(slot: Slot, device: MappedDevice): void {
    slot.waitingInactive = slot.waiting!.inactive;
    this.firstNames.set(device, slot.waiting!.firstName ?? device.name);
    slot.backAt = this.mapper.environment.clock.now();
    this.settle(slot, device);
  }

  /** The device takes whatever is on its disks. */
  accept(slot: Slot): Promise<void> {
    const upcoming = (): SavedDevice | undefined =>
      slot.waiting ? { ...slot.waiting, isAccepted: true } : this.describe(slot);
    return this.change(slot, upcoming, () => slot.waiting && slot.await(upcoming()!));
  }

  /** The device is about to close, and should come back as after a restart. */
  park(device: MappedDevice): void {
    const slot = this.slots.get(device.minor);
    if (slot?.device !== device) return;
    this.await(slot, this.describe(slot)!);
    this.lacking.delete(device);
  }

  async record(device: MappedDevice, change: Partial<Intent>, apply: () => void): Promise<void> {
    const isFirstRecord = change.live ?? (change.inactive && isSavedBare(device.uuid) && !this.replacedBy(device));
    if (!isFirstRecord && !this.has(device)) return apply();
    // Removing needs no space, and is how an operator makes some.
    await this.folder.saveStale().catch((error: Error) => change.removed || Promise.reject(error));
    if (!change.removed) await this.forgetFormerNames();
    const slot = this.slotOf(device.minor);
    const { name } = device;
    const isNewName = device.live ? !!change.name && device.openCount === 0 : !!change.live;
    const missed = change.removed && device.live && this.isAwaited(device) ? describeDevice(device) : undefined;
    let notes: Notes = {};
    const upcoming = (): SavedDevice | undefined => {
      if (device.removed) throw new StackError('ENXIO', `${name} was removed`);
      const saved = this.describeNamed(device, change);
      if (!saved) return undefined;
      const waitingInactive = 'inactive' in change ? undefined : slot.waitingInactive;
      if (waitingInactive && change.staysSuspended === false)
        throw new StackError('EBUSY', `the table that was loaded for ${name} is not back; load it again, or clear it`);
      if (change.live) this.requireSnapshotsFirst(saved);
      const replaced = change.live || change.name ? this.replacedBy(saved) : undefined;
      notes = { formerName: change.name && name, replaces: replaced === slot ? undefined : replaced?.minor };
      return { ...saved, inactive: saved.inactive ?? waitingInactive, ...notes };
    };
    await this.change(slot, upcoming, () => {
      apply();
      slot.notes = notes;
      if ('inactive' in change || device.removed) slot.waitingInactive = undefined;
      this.settle(slot, device.removed ? undefined : device);
      if (notes.replaces !== undefined) this.drop(this.slots.get(notes.replaces)!);
      if (change.name) this.followRename(slot.minor, name, change.name);
      if (isNewName) this.noteNamesake(device);
      if (missed && device.removed) this.giveUp(missed);
      if (change.name ?? change.uuid) for (const minor of this.slots.keys()) this.folder.markStale(String(minor));
    });
    await this.folder.saveStale().catch(savedLater);
  }

  /** With `apply`, the device becomes one that is made again without a record. */
  release(device: MappedDevice, apply: () => void): Promise<void> | void {
    const slot = this.slots.get(device.minor);
    if (slot?.device !== device) return apply();
    return this.change(
      slot,
      () => undefined,
      () => {
        apply();
        this.settle(slot, undefined);
      },
    );
  }

  async save(device: MappedDevice): Promise<void> {
    const slot = this.slots.get(device.minor);
    if (slot?.device !== device) return;
    if (device.removed) throw new Outage(`${device.name} has closed`);
    const key = String(slot.minor);
    await this.folder.save(key).catch(async (error: unknown) => {
      if (!this.describe(slot)?.lostBecause) throw error;
      await this.folder.withdraw(key);
    });
  }

  async forget(name: string | undefined): Promise<boolean> {
    const slots = [...this.pending].filter(({ waiting }) => waiting && (name ?? waiting.name) === waiting.name);
    let hasForgotten = false;
    for (const slot of slots) {
      const upcoming = (): SavedDevice | undefined => (slot.waiting ? undefined : this.describe(slot));
      await this.change(slot, upcoming, () => {
        // One that has just come back must be removed as any other.
        if (!slot.waiting) return this.folder.markStale(String(slot.minor));
        this.drop(slot);
        hasForgotten = true;
      });
    }
    if (hasForgotten) await this.folder.saveStale().catch(savedLater);
    return hasForgotten;
  }

  waitingNamed(name: string): Slot | undefined {
    return [...this.pending].find(({ waiting }) => waiting?.name === name);
  }

  /** A part of a volume that LVM no longer has in that form is of no use, once nothing waits for it. */
  dropLeftovers(): void {
    const isLeftover = ({ isDisowned, waiting }: Slot): boolean =>
      isDisowned && !!waiting && isInternal(waiting) && !this.isAwaited(waiting);
    const leftover = [...this.pending].find(isLeftover);
    if (leftover) this.drop(leftover);
  }

  /** Whether it was given up, or another device has taken its place. */
  isReplaced(record: SavedDevice): boolean {
    return this.dropped.has(record);
  }

  /** LVM makes a volume that was renamed elsewhere under its new name. */
  private replacedBy({ name, uuid }: { name: string; uuid: string }): Slot | undefined {
    return this.waitingNamed(name) ?? [...this.pending].find((slot) => slot.isDisowned && slot.waiting?.uuid === uuid);
  }

  private slotOf(minor: number): Slot {
    if (!this.slots.has(minor)) this.slots.set(minor, new Slot(minor));
    return this.slots.get(minor)!;
  }

  private change(slot: Slot, upcoming: () => SavedDevice | undefined, apply: () => void): Promise<void> {
    return this.folder.change(String(slot.minor), () => asWritten(upcoming()), apply);
  }

  private wipeSpentKeys(): void {
    if (this.carriedKeys?.isEmpty !== false) return;
    const tablesIn = ({ waiting, waitingInactive }: Slot): SavedTable[] =>
      waiting ? tablesOf(waiting) : [waitingInactive!];
    this.carriedKeys.wipeExcept([...this.pending].flatMap(tablesIn));
  }

  private describe(slot: Slot, medium?: Medium): SavedDevice | undefined {
    const { device, waiting, waitingInactive, notes } = slot;
    if (!device) return waiting;
    const saved = this.describeNamed(device, {}, medium);
    if (!saved) throw new Outage(`${device.name} has closed`);
    return { ...saved, inactive: saved.inactive ?? waitingInactive, ...notes };
  }

  private describeNamed(device: MappedDevice, change: Partial<Intent>, medium?: Medium): SavedDevice | undefined {
    const saved = describeDevice(device, change, medium);
    const firstName = this.firstNameOf(device);
    return saved && saved.name !== firstName ? { ...saved, firstName } : saved;
  }

  private await(slot: Slot, record: SavedDevice): void {
    slot.await(record);
    this.pending.add(slot);
    this.mapper.reservedMinors.add(slot.minor);
    this.mapper.registry.changes++;
  }

  private settle(slot: Slot, device: MappedDevice | undefined): void {
    slot.hold(device);
    if (!slot.waitingInactive) this.pending.delete(slot);
    this.wipeSpentKeys();
    this.mapper.reservedMinors.delete(slot.minor);
    this.mapper.registry.changes++;
  }

  private drop(slot: Slot): void {
    if (slot.waiting) this.giveUp(slot.waiting);
    this.settle(slot, undefined);
    this.folder.markStale(String(slot.minor));
    this.dropLeftovers();
  }

  /** Call before a table may come to mean another device by such a name. The next start would rename that too. */
  private async forgetFormerNames(): Promise<void> {
    const renamed = [...this.slots.values()].flatMap((slot) =>
      slot.notes.formerName === undefined ? [] : { slot, notes: slot.notes },
    );
    if (renamed.length === 0) return;
    await this.folder.idle();
    await this.folder.saveStale();
    for (const { slot, notes } of renamed) {
      notes.formerName = undefined;
      if (slot.waiting && slot.notes === notes) slot.waiting.formerName = undefined;
      await this.folder.save(String(slot.minor));
    }
  }

  /** Its name is free from now on, and nothing that stood on it may take other data for its own. */
  private giveUp(record: SavedDevice): void {
    const { minor, name, uuid, lostBecause, unsavedBecause, isCopy } = record;
    this.dropped.add(record);
    // These are known by a UUID, or are meant to be made anew.
    if (uuid || lostBecause || unsavedBecause || isCopy) return;
    const digest = digestOf(record);
    if (!this.formerTables.has(name)) this.formerTables.set(name, digest);
    this.changeLowers(minor, name, (lower) => (lower.formerTable = digest));
  }

  /** The clients that come back to its name may have had other data there. */
  private noteNamesake(device: MappedDevice): void {
    const lower = { source: MAPPED_PREFIX + device.name, formerTable: this.formerTables.get(device.name) };
    if (isNameReused(this.mapper, lower)) this.mapper.contract.handovers.noteOtherData(device);
  }

  private followRename(minor: number, from: string, to: string): void {
    this.changeLowers(minor, from, (lower) => (lower.source = MAPPED_PREFIX + to));
  }

  /** Changes what the tables that wait for that device say of it. Those that waited for an earlier one of its name stay. */
  private changeLowers(minor: number, name: string, change: (lower: SavedLower) => void): void {
    const visit = (lower: SavedLower, upper: number): void => {
      if (lower.source !== MAPPED_PREFIX + name || lower.formerTable !== undefined) return;
      change(lower);
      this.folder.markStale(String(upper));
    };
    for (const { waiting, waitingInactive, minor: upper } of this.pending) {
      for (const { devices } of waiting ? tablesOf(waiting) : [waitingInactive!]) {
        // A member that was away when the record was written has no minor in it.
        for (const [number, lower] of Object.entries(devices))
          if (number === `${MAPPED_MAJOR}:${minor}` || number.startsWith('0:')) visit(lower, upper);
      }
    }
    for (const { live, minor: upper } of this.lacking)
      for (const standIn of live?.standIns ?? []) visit(awayLowers.get(standIn)!, upper);
  }
}
