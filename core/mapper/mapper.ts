import { SECTOR } from '../block-device.js';
import type { Environment } from '../environment.js';
import { invalid, messageOf, StackError } from '../errors.js';
import type { Exports, OpenExport } from '../nbd/exports.js';
import { Traffic } from '../traffic.js';
import { Arguments, splitWords } from './arguments.js';
import { DeviceRegistry } from './device-registry.js';
import { KeptStates } from './kept-states.js';
import { MappedDevice } from './mapped-device.js';
import { mangle, MAPPED_MAJOR } from './names.js';
import { requireSoundStack } from './stacking.js';
import { STATISTICS_MESSAGES, statisticsMessage } from './statistics/messages.js';
import { Statistics } from './statistics/statistics.js';
import { type BuildServices, TableBuilder, type TableRequest } from './table-builder.js';
import type { TargetType, Tuning } from './target.js';

export const MAX_DEVICES = 65_536;
const MAX_MINOR = 2 ** 20 - 1;

export interface MapperEvent {
  action: 'add' | 'change' | 'remove';
  device: MappedDevice;
  /** `DM_*` variables that say more about a change. */
  variables: Record<string, string>;
}

/** All mapped devices: their names, numbers, life cycle and events. */
export class Mapper implements Exports, BuildServices {
  readonly registry: DeviceRegistry;
  /** Minors of devices that are still to be restored. Only a request for that very minor gets one. */
  readonly reservedMinors = new Set<number>();
  /** Devices that go from now on are being closed, not removed by their user. */
  isClosing = false;
  readonly shared = new KeptStates();
  /** Set by whoever keeps tables across restarts. */
  save: (device: MappedDevice) => Promise<void> = async () => {};

  private readonly byName = new Map<string, MappedDevice>();
  private readonly byUuid = new Map<string, MappedDevice>();
  private readonly byMinor = new Map<number, { device: MappedDevice; unregister: () => void }>();
  private readonly listeners = new Set<(event: MapperEvent | undefined) => void>();
  private readonly removals = new Set<Promise<unknown>>();

  constructor(
    readonly environment: Environment,
    readonly targetTypes: ReadonlyMap<string, TargetType>,
    readonly tuning: Tuning,
  ) {
    this.registry = new DeviceRegistry(environment);
  }

  /** Sorted by name. */
  devices(): MappedDevice[] {
    return [...this.byName.keys()].sort().map((name) => this.byName.get(name)!);
  }

  named(name: string): MappedDevice | undefined {
    return this.byName.get(name);
  }

  withUuid(uuid: string): MappedDevice | undefined {
    return this.byUuid.get(uuid);
  }

  withMinor(minor: number): MappedDevice | undefined {
    return this.byMinor.get(minor)?.device;
  }

  /** `listener` hears of every event; those that have no uevent come as undefined. */
  subscribe(listener: (event: MapperEvent | undefined) => void): () => void {
    this.listeners.add(listener);
    return () => this.listeners.delete(listener);
  }

  create(name: string, uuid: string, wantedMinor?: number): MappedDevice {
    requireValidName(name);
    if (wantedMinor !== undefined && wantedMinor > MAX_MINOR) throw invalid(`the largest minor number is ${MAX_MINOR}`);
    const rival = this.named(name) ?? this.withUuid(uuid) ?? this.withMinor(wantedMinor ?? -1);
    if (rival) {
      const shared = rival.name === name ? 'name' : uuid && rival.uuid === uuid ? 'UUID' : 'minor number';
      throw new StackError('EBUSY', `the device ${rival.name} already has that ${shared}`);
    }
    if (this.byName.size >= MAX_DEVICES)
      throw new StackError('ENOSPC', `there are ${MAX_DEVICES} devices, which is the limit`);
    let minor = wantedMinor ?? 0;
    while (wantedMinor === undefined && (this.byMinor.has(minor) || this.reservedMinors.has(minor))) minor++;
    const device = new MappedDevice(name, uuid, minor, this.environment.log, new Traffic(this.environment.clock));
    this.index(device);
    this.announce('add', device);
    return device;
  }

  rename(device: MappedDevice, name: string): void {
    requireValidName(name);
    if (this.named(name)) throw new StackError('EBUSY', `a device named ${name} exists already`);
    this.reindex(device, { name });
  }

  setUuid(device: MappedDevice, uuid: string): void {
    if (this.withUuid(uuid))
      throw new StackError('EBUSY', `the device ${this.withUuid(uuid)!.name} already has that UUID`);
    if (device.uuid) throw invalid(`${device.name} has the UUID ${device.uuid}, and a UUID is set only once`);
    this.reindex(device, { uuid });
  }

  load(device: MappedDevice, request: TableRequest): Promise<void> {
    return this.exclusively(device, async () => {
      const table = await new TableBuilder(device, request, this).build();
      try {
        requireSoundStack(this.byName.values(), device, table);
      } catch (error) {
        await device.closeTable(table);
        throw error;
      }
      const replaced = device.inactive;
      device.inactive = table;
      if (replaced) await device.closeTable(replaced);
    });
  }

  clear(device: MappedDevice): Promise<void> {
    return this.exclusively(device, async () => {
      const table = device.inactive;
      device.inactive = undefined;
      if (table) await device.closeTable(table);
    });
  }

  suspend(device: MappedDevice, noflush: boolean): Promise<void> {
    return this.exclusively(device, () => device.suspend(noflush));
  }

  /** Resolves with whether anything changed. */
  resume(device: MappedDevice, noflush: boolean): Promise<boolean> {
    return this.exclusively(device, async () => {
      if (!device.inactive && !device.suspended) return false;
      await device.resume(noflush);
      this.announce('change', device);
      return true;
    });
  }

  /** An answer over `room` bytes will not reach the caller, who then asks again. */
  async message(device: MappedDevice, sector: number, text: string, room = Infinity): Promise<string | void> {
    const words = splitWords(text);
    if (words.length === 0) throw invalid('the message is empty');
    if (words[0]!.startsWith('@')) {
      const args = new Arguments(words);
      const name = args.choice('message', ['@cancel_deferred_remove', ...STATISTICS_MESSAGES]);
      if (name !== '@cancel_deferred_remove') {
        const statistics = (device.statistics ??= new Statistics(this.environment.clock));
        return statisticsMessage(name, { args, statistics, sectors: device.size / SECTOR, room });
      }
      args.finish();
      return void (device.removeWhenClosed = false);
    }
    if (!device.live) throw invalid(`${device.name} has no live table`);
    if (sector * SECTOR >= device.size)
      throw invalid(`sector ${sector} is outside the device, which has ${device.size / SECTOR}`);
    const { target, type } = device.live.segmentAt(sector * SECTOR);
    if (!target.message) throw invalid(`the ${type} target takes no messages`);
    return target.message(new Arguments(words));
  }

  /** Resolves with false if the device is in use and its removal was deferred. */
  async remove(device: MappedDevice, deferred: boolean): Promise<boolean> {
    // A client that has just hung up may still be in the queue of events.
    if (device.openCount > 0) await this.environment.clock.yield();
    return this.exclusively(device, async () => {
      if (device.openCount > 0) {
        if (!deferred) throw new StackError('EBUSY', `${device.name} is in use by ${this.usersOf(device)}`);
        device.removeWhenClosed = true;
        return false;
      }
      await this.destroy(device).catch((error: unknown) =>
        this.environment.log.warn(`${device.name}: ${messageOf(error)}`),
      );
      return true;
    });
  }

  /** Removes every device that nothing but other removed devices uses. */
  async removeAll(deferred: boolean): Promise<void> {
    for (let unused; (unused = this.devices().filter((device) => device.openCount === 0)).length > 0;) {
      await Promise.allSettled(unused.map((device) => this.remove(device, deferred)));
    }
    if (deferred) for (const device of this.byName.values()) device.removeWhenClosed = true;
  }

  /** Ends every wait, so that clients can be dropped. */
  stopWaiting(): void {
    for (const device of this.byName.values()) device.stopWaiting();
  }

  /** Flushes and closes all devices from the top down. Resolves with whether everything was flushed. */
  async close(): Promise<boolean> {
    this.isClosing = true;
    this.listeners.clear();
    let flushed = true;
    while (this.byName.size > 0) {
      this.stopWaiting();
      const unused = this.devices().filter((device) => device.openCount === 0);
      const closing = (unused.length > 0 ? unused : this.devices()).map((device) =>
        device.control
          .run(async () => device.removed || this.destroy(device))
          .catch((error: unknown) => {
            flushed = false;
            this.environment.log.warn(`${device.name}: could not flush: ${messageOf(error)}`);
          }),
      );
      await Promise.all(closing);
    }
    await Promise.allSettled(this.removals);
    return flushed;
  }

  names(): string[] {
    return this.devices().flatMap((device) => (device.live ? [device.name] : []));
  }

  open(name: string): (OpenExport & { device: MappedDevice }) | undefined {
    const device = this.named(name) ?? this.named(mangle(name));
    if (!device?.live) return undefined;
    const release = this.hold(device);
    return { device, close: () => void release() };
  }

  raiseEvent(device: MappedDevice, variables: Record<string, string> | undefined): void {
    device.eventNumber++;
    device.wakeWaiters();
    if (variables) return this.announce('change', device, { ...variables, DM_SEQNUM: String(++device.ueventCount) });
    this.listeners.forEach((listener) => listener(undefined));
  }

  private announce(action: MapperEvent['action'], device: MappedDevice, variables = {}): void {
    this.listeners.forEach((listener) => listener({ action, device, variables }));
  }

  private exclusively<T>(device: MappedDevice, task: () => Promise<T>): Promise<T> {
    return device.control.run(() => {
      if (device.removed) throw new StackError('ENXIO', `${device.name} was removed`);
      return task();
    });
  }

  private async destroy(device: MappedDevice): Promise<void> {
    device.removed = true;
    this.unindex(device);
    device.wakeWaiters();
    this.announce('remove', device);
    const removal = device.destroy();
    this.removals.add(removal);
    await removal.finally(() => this.removals.delete(removal));
  }

  private hold(device: MappedDevice): () => Promise<void> {
    device.openCount++;
    return async () => {
      if (--device.openCount > 0 || !device.removeWhenClosed) return;
      // Not awaited: the holder may be a table that is closed under this very device's lock.
      this.remove(device, true).catch((error: unknown) => this.environment.log.debug(messageOf(error)));
    };
  }

  private usersOf(device: MappedDevice): string {
    const number = `${MAPPED_MAJOR}:${device.minor}`;
    const above = this.devices().filter(
      ({ live, inactive }) => live?.dependencies.has(number) || inactive?.dependencies.has(number),
    );
    return above.length > 0
      ? `${above.map(({ name }) => name).join(', ')}; remove that first`
      : 'an NBD client; disconnect it first';
  }

  private index(device: MappedDevice): void {
    const entry = {
      number: `${MAPPED_MAJOR}:${device.minor}`,
      device,
      kernelName: `dm-${device.minor}`,
      source: () => `/dev/mapper/${device.name}`,
      hold: () => this.hold(device),
    };
    const unregister = this.registry.register(entry, [entry.source(), `/dev/${entry.kernelName}`]);
    this.byMinor.set(device.minor, { device, unregister });
    this.byName.set(device.name, device);
    if (device.uuid) this.byUuid.set(device.uuid, device);
  }

  private unindex(device: MappedDevice): void {
    this.byMinor.get(device.minor)!.unregister();
    this.byMinor.delete(device.minor);
    this.byName.delete(device.name);
    this.byUuid.delete(device.uuid);
  }

  private reindex(device: MappedDevice, change: { name: string } | { uuid: string }): void {
    this.unindex(device);
    this.index(Object.assign(device, change));
    if (device.live) this.raiseEvent(device, undefined);
    this.announce('change', device);
  }
}

function requireValidName(name: string): void {
  if (name === '' || /[/\p{Cc}\ufffd]/u.test(name) || ['control', '.', '..'].includes(name)) {
    throw invalid(
      `"${name}" cannot be a device name: it must not be empty, "control", "." or "..", or hold a "/" or a control character`,
    );
  }
}
