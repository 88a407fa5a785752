import { allEnded } from '../../runtime/dropped.js';
import { invalid, StackError } from '../../runtime/errors.js';
import { exportNameOf, isDiskDevice } from '../../target-api/disk-names.js';
import { MAPPED_MAJOR } from '../../target-api/names.js';
import type { DeviceRegistry } from '../tables/device-registry.js';
import type { MappedDevice } from './mapped-device.js';

export const MAX_DEVICES = 65_536;
const MAX_MINOR = 2 ** 20 - 1;

export type Label = { name: string } | { uuid: string };

/** Finds mapped devices by name, UUID and minor number, and keeps each of these unique. */
export class DeviceIndex {
  readonly byName = new Map<string, MappedDevice>();
  readonly byUuid = new Map<string, MappedDevice>();
  readonly byMinor = new Map<number, { device: MappedDevice; unregister: () => void }>();
  /** Names and UUIDs that a device gets once that is recorded. */
  private readonly promised = new Map<string, Promise<void>>();

  constructor(private readonly registry: DeviceRegistry) {}

  add(device: MappedDevice, hold: () => () => Promise<void>): void {
    const entry = {
      number: `${MAPPED_MAJOR}:${device.minor}`,
      device,
      kernelName: `dm-${device.minor}`,
      source: () => `/dev/mapper/${device.name}`,
      hold,
    };
    const asDisk = isDiskDevice(device)
      ? ['', '/dev/', '/dev/mapper/'].map((folder) => folder + exportNameOf(device))
      : [];
    const unregister = this.registry.register(entry, [entry.source(), `/dev/${entry.kernelName}`, ...asDisk]);
    this.byMinor.set(device.minor, { device, unregister });
    this.byName.set(device.name, device);
    if (device.uuid) this.byUuid.set(device.uuid, device);
  }

  delete(device: MappedDevice): void {
    this.byMinor.get(device.minor)!.unregister();
    this.byMinor.delete(device.minor);
    this.byName.delete(device.name);
    this.byUuid.delete(device.uuid);
  }

  requireFree(name: string, uuid: string, minor: number): void {
    requireValidName(name);
    if (minor > MAX_MINOR) throw invalid(`the largest minor number is ${MAX_MINOR}`);
    const rival = this.byName.get(name) ?? this.byUuid.get(uuid) ?? this.byMinor.get(minor)?.device;
    if (rival) {
      const shared = rival.name === name ? 'name' : uuid && rival.uuid === uuid ? 'UUID' : 'minor number';
      throw new StackError('EBUSY', `the device ${rival.name} already has that ${shared}`);
    }
    if (this.promised.has(keyOf({ name })) || this.promised.has(keyOf({ uuid })))
      throw new StackError('EBUSY', 'another device is being given that name or UUID');
    if (this.byName.size >= MAX_DEVICES)
      throw new StackError('ENOSPC', `there are ${MAX_DEVICES} devices, which is the limit`);
  }

  /** Keeps a free name or UUID for the device while `give` is under way. */
  async promise(device: MappedDevice, label: Label, give: () => Promise<void>): Promise<void> {
    const key = keyOf(label);
    if ('name' in label) {
      requireValidName(label.name);
      if (this.byName.has(label.name) || this.promised.has(key))
        throw new StackError('EBUSY', `a device named ${label.name} exists already`);
    } else {
      const rival = this.byUuid.get(label.uuid);
      if (rival || this.promised.has(key))
        throw new StackError('EBUSY', `the device ${rival?.name ?? 'being renamed'} already has that UUID`);
      if (device.uuid) throw invalid(`${device.name} has the UUID ${device.uuid}, and a UUID is set only once`);
    }
    const giving = give();
    this.promised.set(key, giving);
    await giving.finally(() => this.promised.delete(key));
  }

  async promisesSettled(): Promise<void> {
    await allEnded(this.promised.values());
  }
}

function keyOf(label: Label): string {
  return 'name' in label ? `name ${label.name}` : `UUID ${label.uuid}`;
}

function requireValidName(name: string): void {
  if (name === '' || /[/\p{Cc}\ufffd]/u.test(name) || ['control', '.', '..'].includes(name)) {
    throw invalid(
      `"${name}" cannot be a device name: it must not be empty, "control", "." or "..", or hold a "/" or a control character`,
    );
  }
}
