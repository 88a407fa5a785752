import { Traffic, type TrafficCounts } from '../block/traffic.js';
import type { Exports, OpenExport } from '../protocols/nbd/index.js';
import { allFinished } from '../runtime/async.js';
import type { Client } from '../runtime/client.js';
import { allEnded, reportedElsewhere, secondFailure } from '../runtime/dropped.js';
import { type Environment, settlesWithin } from '../runtime/environment.js';
import { LeaseHeld, messageOf, StackError } from '../runtime/errors.js';
import { invariant } from '../runtime/invariant.js';
import type { Peer } from '../runtime/peer.js';
import { deviceNameOf, isDiskDevice, splitDiskName } from '../target-api/disk-names.js';
import { mangle, MAPPED_MAJOR } from '../target-api/names.js';
import type { TargetType, Tuning } from '../target-api/target.js';
import { Clients, describeUsers, type OpenDevice } from './clients.js';
import { Contract, type Succession } from './devices/contract.js';
import { DeviceIndex, type Label } from './devices/device-index.js';
import { type Intent, MappedDevice } from './devices/mapped-device.js';
import type { SoleWriter } from './devices/sole-writer.js';
import { nextToClose, requireSoundStack } from './devices/stacking.js';
import { nameOfDevice } from './facts/index.js';
import { deliver } from './messages.js';
import { type Persistence, NO_PERSISTENCE } from './persistence.js';
import { type BuildServices, TableBuilder, type TableRequest } from './table-builder.js';
import { DeviceRegistry } from './tables/device-registry.js';
import { KeptStates } from './tables/kept-states.js';
import type { Table } from './tables/table.js';

export interface MapperEvent {
  action: 'add' | 'change' | 'remove';
  device: MappedDevice;
  /** `DM_*` variables that say more about a change. */
  variables: Record<string, string>;
}

/** Makes the devices of volumes' disks, some of which exist only once they are asked for. */
export interface DeviceProvider {
  /** All that it can make, as users call them. */
  names(): string[];
  /** Makes the device of that name, if that is one of them and is missing. */
  provide(name: string): Promise<unknown> | undefined;
  /** Removes those that would be all that keeps this device from being removed. */
  giveWay(device: MappedDevice, deferred: boolean): Promise<void> | undefined;
}

/** Longer than it takes a standby to try again. */
const STANDBY_MS = 15_000;
const GIVING_WAY_MS = 10_000;
const IN_PROCESS: Peer = { id: 'this process' };

export type DeviceShape = Pick<Intent, 'name' | 'uuid' | 'staysSuspended' | 'removeWhenClosed'> & { minor: number };

/** What a device keeps through a restart, although no record has it. */
export interface FormerDevice extends Pick<
  MappedDevice,
  'minor' | 'uuid' | 'eventNumber' | 'ueventCount' | 'geometry'
> {
  traffic: TrafficCounts;
}

/** All mapped devices: their names, numbers, life cycle and events. */
export class Mapper implements Exports, BuildServices {
  readonly registry: DeviceRegistry;
  readonly contract: Contract;
  /** Minors of devices that are still to be restored. Only a request for that very minor gets one. */
  readonly reservedMinors = new Set<number>();
  /** By name, the devices from before a restart that are not back yet. */
  readonly former = new Map<string, FormerDevice>();
  /** Devices that go from now on are being closed, not removed by their user. */
  isClosing = false;
  readonly shared = new KeptStates();
  persistence: Persistence = NO_PERSISTENCE;
  provider: DeviceProvider | undefined;
  readonly soleWriters = new WeakMap<MappedDevice, SoleWriter>();

  private readonly index: DeviceIndex;
  private readonly clients: Clients;
  private readonly listeners = new Set<(event: MapperEvent | undefined) => void>();
  /** By name, the attempts to bring a saved device up. They never reject. */
  private readonly attempts = new Map<string, Promise<void>>();
  private readonly removals = new Map<MappedDevice, Promise<unknown>>();

  constructor(
    readonly environment: Environment,
    readonly targetTypes: ReadonlyMap<string, TargetType>,
    readonly tuning: Tuning,
    succession?: Succession,
  ) {
    this.registry = new DeviceRegistry(environment, () => this.contract.guards);
    this.contract = new Contract(environment, this.registry, () => tuning.replayBytes, succession);
    this.index = new DeviceIndex(this.registry);
    this.clients = new Clients(this.registry, this.contract, this.soleWriters);
    this.registry.provide = (name) => this.provider?.provide(name);
  }

  /** Sorted by name. */
  devices(): MappedDevice[] {
    return [...this.index.byName.keys()].sort().map((name) => this.index.byName.get(name)!);
  }

  /** A disk is also found as `VOLUME/DISK`. */
  named(name: string): MappedDevice | undefined {
    const parts = name.includes('/') ? splitDiskName(name) : undefined;
    const device = this.index.byName.get(parts ? deviceNameOf(...parts) : name);
    return parts && device && !isDiskDevice(device) ? undefined : device;
  }

  withUuid(uuid: string): MappedDevice | undefined {
    return this.index.byUuid.get(uuid);
  }

  withMinor(minor: number): MappedDevice | undefined {
    return this.index.byMinor.get(minor)?.device;
  }

  /** `listener` hears of every event; those that have no uevent come as undefined. */
  subscribe(listener: (event: MapperEvent | undefined) => void): () => void {
    this.listeners.add(listener);
    return () => this.listeners.delete(listener);
  }

  create(name: string, uuid: string, wantedMinor?: number): MappedDevice {
    const device = this.newDevice(name, uuid, wantedMinor ?? this.freeMinor(name));
    this.list(device);
    this.announce('add', device);
    return device;
  }

  /** For the device of that name. */
  freeMinor(name: string): number {
    const isTaken = (minor: number): boolean => this.index.byMinor.has(minor) || this.reservedMinors.has(minor);
    const former = this.former.get(name);
    if (former && !isTaken(former.minor)) return former.minor;
    const spokenFor = new Set([...this.former.values()].map(({ minor }) => minor));
    let minor = 0;
    while (isTaken(minor) || spokenFor.has(minor)) minor++;
    return minor;
  }

  /**
   * Makes a whole device, which nobody sees before it is live. `persistence` is not told: the caller has its record, and
   * gets the device through `adopt` just before everybody else does.
   */
  bringUp(shape: DeviceShape, request: TableRequest, adopt: (device: MappedDevice) => void): Promise<void> {
    const attempt = this.attempt(shape, request, adopt);
    if (!this.attempts.has(shape.name))
      this.attempts.set(
        shape.name,
        attempt.catch(reportedElsewhere).then(() => void this.attempts.delete(shape.name)),
      );
    return attempt;
  }

  private async attempt(
    shape: DeviceShape,
    request: TableRequest,
    adopt: (device: MappedDevice) => void,
  ): Promise<void> {
    const { name, uuid, minor, staysSuspended, removeWhenClosed } = shape;
    const device = this.newDevice(name, uuid, minor);
    const { claims, clock } = this.contract;
    let table: Table | undefined;
    try {
      table = device.inactive = await this.build(device, request);
      await device.restore(NO_PERSISTENCE, staysSuspended);
      this.index.requireFree(name, uuid, minor);
      if (this.isClosing) throw new StackError('ESHUTDOWN', 'the daemon is stopping');
      adopt(Object.assign(device, { staysSuspended, removeWhenClosed }));
    } catch (error) {
      const until = clock.now() + STANDBY_MS;
      if (error instanceof LeaseHeld) claims.standBy(name, table, () => clock.now() < until);
      await device.destroy(true).catch(secondFailure);
      throw error;
    }
    claims.standBy(name);
    this.list(device);
    for (const action of ['add', 'change'] as const) this.announce(action, device);
  }

  rename(device: MappedDevice, name: string): Promise<void> {
    return this.relabel(device, { name });
  }

  setUuid(device: MappedDevice, uuid: string): Promise<void> {
    return this.relabel(device, { uuid });
  }

  /** With `isWanted`, the load happens only if that still holds when its turn comes. */
  load(device: MappedDevice, request: TableRequest, isWanted = () => true): Promise<void> {
    return this.exclusively(device, async () => {
      device.failStop.requireRunning();
      if (isWanted()) await this.setInactive(device, await this.build(device, request));
    });
  }

  clear(device: MappedDevice): Promise<void> {
    return this.exclusively(device, () => this.setInactive(device, undefined));
  }

  suspend(device: MappedDevice, noflush: boolean): Promise<void> {
    return this.exclusively(device, async () => {
      device.failStop.requireRunning();
      await this.change(device, { staysSuspended: true });
      await device.suspend(noflush);
    });
  }

  /** Resolves with whether anything changed. */
  resume(device: MappedDevice, noflush: boolean): Promise<boolean> {
    return this.exclusively(device, async () => {
      // `persistence` may know of a table that is not back yet.
      if (!device.inactive && !device.suspended)
        return this.change(device, { staysSuspended: false }).then(() => false);
      // A saved device whose name this one has taken may still hold its disks.
      const attempt = device.live ? undefined : this.attempts.get(device.name);
      if (attempt) await settlesWithin(this.environment.clock, GIVING_WAY_MS, attempt);
      await device.resume(noflush, this.persistence);
      this.announce('change', device);
      return true;
    });
  }

  message(device: MappedDevice, sector: number, text: string, room = Infinity): Promise<string | void> {
    return deliver(
      device,
      { sector, text, room },
      {
        clock: this.environment.clock,
        cancelRemoval: () => this.change(device, { removeWhenClosed: false }),
        save: () => this.persistence.save(device),
      },
    );
  }

  /** Resolves with false if the device is in use and its removal was deferred. */
  async remove(device: MappedDevice, deferred: boolean): Promise<boolean> {
    // A client that has just hung up may still be in the queue of events.
    if (device.openCount > 0) await this.environment.clock.yield();
    const givingWay = this.provider?.giveWay(device, deferred);
    if (givingWay) await givingWay;
    return this.exclusively(device, async () => {
      const { persistence } = this;
      let removal: Promise<void> | undefined;
      if (device.openCount === 0 && !(deferred && persistence.isAwaited(device))) {
        await persistence.record(device, { removed: true }, () => {
          if (device.openCount > 0) return;
          removal = this.destroy(device, false).catch((error: unknown) =>
            this.environment.log.warn(`${device.name}: ${messageOf(error)}`),
          );
        });
        if (device.removed) return removal!.then(() => true);
        await persistence.save(device); // It was opened meanwhile.
      }
      if (!deferred) throw new StackError('EBUSY', `${device.name} is ${this.describeUse(device)}`);
      await this.change(device, { removeWhenClosed: true });
      this.removeIfUnused(device);
      return false;
    });
  }

  /** Removes every device that nothing but other removed devices uses. */
  async removeAll(deferred: boolean): Promise<void> {
    const unlessInUse = (error: StackError): void => {
      if (error.code !== 'EBUSY' && error.code !== 'ENXIO') throw error;
    };
    await this.persistence.forget();
    for (let unused; (unused = this.devices().filter((device) => device.openCount === 0)).length > 0;)
      await allFinished(unused.map((device) => this.remove(device, false).catch(unlessInUse)));
    if (deferred) await allFinished(this.devices().map((device) => this.remove(device, true).catch(unlessInUse)));
  }

  /** Closes these devices in order, even if they are open. Their clients get errors, and `persistence` is not told. */
  async evict(devices: readonly MappedDevice[]): Promise<void> {
    for (const device of devices) device.stopWaiting();
    for (const device of devices)
      await device.control
        .run(async () => device.removed || this.destroy(device, true))
        .catch((error: unknown) => this.environment.log.warn(`${device.name}: could not flush: ${messageOf(error)}`));
  }

  /** Ends every wait, so that clients can be dropped. */
  stopWaiting(): void {
    this.contract.isStopping = true;
    this.registry.stopWaiting();
    for (const device of [...this.index.byName.values(), ...this.removals.keys()]) device.stopWaiting();
  }

  /**
   * Flushes and closes all devices from the top down. Resolves with whether everything was flushed.
   * `onSettled` is called once no command can change them any more.
   */
  async close(onSettled?: () => void): Promise<boolean> {
    this.listeners.clear();
    this.stopWaiting();
    await Promise.all(this.devices().map(({ control }) => control.run(async () => undefined)));
    await this.index.promisesSettled();
    this.isClosing = true;
    onSettled?.();
    await allEnded(this.removals.values());
    let flushed = true;
    while (this.index.byName.size > 0) {
      this.stopWaiting();
      const closing = nextToClose(this.devices()).map((device) =>
        device.control
          .run(async () => device.removed || this.destroy(device, true))
          .catch((error: unknown) => {
            flushed = false;
            this.environment.log.warn(`${device.name}: could not flush: ${messageOf(error)}`);
          }),
      );
      await Promise.all(closing);
    }
    this.contract.rings.close();
    await this.contract.facts.close();
    return flushed;
  }

  names(): string[] {
    return this.devices().flatMap((device) => (device.live ? [device.name] : []));
  }

  open(name: string, peer = IN_PROCESS): OpenDevice | undefined {
    const device = this.named(name) ?? this.named(mangle(name));
    return device?.live && this.openDevice(device, peer);
  }

  /** Any device that tables can name, also a mapped one that has no table yet. */
  openNumber(number: string, peer = IN_PROCESS): OpenExport | undefined {
    const entry = this.registry.withNumber(number);
    if (!entry) return undefined;
    if (entry.device instanceof MappedDevice) return this.openDevice(entry.device, peer);
    return this.clients.openDisk(entry, peer);
  }

  clientsOf(device: MappedDevice): Client[] {
    return this.clients.of(device);
  }

  /** For a refusal: "in use by", who that is, and how to end it. The devices in `ignored` do not count. */
  describeUse(device: MappedDevice, ignored: readonly MappedDevice[] = []): string {
    const number = `${MAPPED_MAJOR}:${device.minor}`;
    const above = this.devices().filter(
      (other) =>
        !ignored.includes(other) && [other.live, other.inactive].some((table) => table?.dependencies.has(number)),
    );
    return describeUsers(above, this.clientsOf(device));
  }

  raiseEvent(device: MappedDevice, variables: Record<string, string> | undefined): void {
    device.eventNumber++;
    device.wakeWaiters();
    if (variables) return this.announce('change', device, { ...variables, DM_SEQNUM: String(++device.ueventCount) });
    this.listeners.forEach((listener) => listener(undefined));
  }

  /** For those that had to wait for `persistence`. */
  finishDeferredRemovals(): void {
    for (const device of this.index.byName.values()) this.removeIfUnused(device);
  }

  /** Ends a deferred removal. Not awaited: the last user may be a table that closes under this very device's lock. */
  private removeIfUnused(device: MappedDevice): void {
    if (device.openCount > 0 || !device.removeWhenClosed || this.isClosing || this.persistence.isAwaited(device))
      return;
    this.remove(device, true).catch((error: unknown) => this.environment.log.debug(messageOf(error)));
  }

  private openDevice(device: MappedDevice, peer: Peer): OpenDevice {
    return this.clients.openDevice(device, peer, this.hold(device));
  }

  private newDevice(name: string, uuid: string, minor: number): MappedDevice {
    this.index.requireFree(name, uuid, minor);
    return new MappedDevice(name, uuid, minor, this.contract, new Traffic(this.environment.clock));
  }

  private async build(device: MappedDevice, request: TableRequest): Promise<Table> {
    const table = await new TableBuilder(device, request, this).build();
    try {
      requireSoundStack(this.index.byName.values(), device, table);
      return table;
    } catch (error) {
      await device.closeTable(table);
      throw error;
    }
  }

  private change(device: MappedDevice, change: Partial<Intent>): Promise<void> {
    return this.persistence.record(device, change, () => Object.assign(device, change));
  }

  private async setInactive(device: MappedDevice, inactive: Table | undefined): Promise<void> {
    let unused = device.inactive;
    try {
      await this.persistence.record(device, { inactive }, () => {
        // Another device may have been loaded on top of this one meanwhile.
        if (inactive) requireSoundStack(this.index.byName.values(), device, inactive);
        device.inactive = inactive;
      });
    } catch (error) {
      unused = inactive;
      throw error;
    } finally {
      if (unused) await device.closeTable(unused);
    }
  }

  private announce(action: MapperEvent['action'], device: MappedDevice, variables = {}): void {
    this.listeners.forEach((listener) => listener({ action, device, variables }));
  }

  private exclusively<T>(device: MappedDevice, task: () => Promise<T>): Promise<T> {
    return device.control.run(() => {
      if (device.removed) throw new StackError('ENXIO', `${device.name} was removed`);
      return task().finally(() => this.registry.changes++);
    });
  }

  private async destroy(device: MappedDevice, comesBack: boolean): Promise<void> {
    invariant(device.control.isLocked, 'a removal did not wait for its turn', device);
    device.removed = true;
    this.index.delete(device);
    device.wakeWaiters();
    this.announce('remove', device);
    const removal = device.destroy(comesBack);
    this.removals.set(device, removal);
    await removal.finally(() => this.contract.facts.flush()).finally(() => this.removals.delete(device));
  }

  private hold(device: MappedDevice): () => Promise<void> {
    device.openCount++;
    return async () => {
      device.openCount--;
      this.removeIfUnused(device);
    };
  }

  private list(device: MappedDevice): void {
    const former = this.former.get(device.name);
    this.former.delete(device.name);
    if (former?.minor === device.minor) {
      const { eventNumber, ueventCount, geometry, traffic } = former;
      Object.assign(device, { eventNumber, ueventCount, geometry });
      device.traffic.resume(traffic);
    }
    this.index.add(device, () => this.hold(device));
  }

  private relabel(device: MappedDevice, label: Label): Promise<void> {
    const apply = (): void => {
      if (device.removed) throw new StackError('ENXIO', `${device.name} was removed`);
      const formerName = nameOfDevice(device);
      this.index.delete(device);
      this.list(Object.assign(device, label));
      this.contract.facts.rename(formerName, nameOfDevice(device));
      if (device.live) this.raiseEvent(device, undefined);
      this.announce('change', device);
    };
    return this.index.promise(device, label, async () => {
      if ('name' in label) device.ring.rename(label.name);
      await this.persistence.record(device, label, apply).finally(() => device.ring.rename());
      // It has taken the place of any device that waited under that name.
      if ('name' in label && !device.isComingUp) this.contract.forgetWritesOf(device.name);
      device.reviewLosses();
      await this.contract.facts.flush();
    });
  }
}
