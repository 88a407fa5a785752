// What a stack hands on at a restart, beyond what its records and its disks say.
import { type FormerDevice, mappedBelow, type MappedDevice, type Mapper } from '../../../core/mapper/index.js';
import { messageOf } from '../../../core/runtime/errors.js';
import { exportNameOf, isDiskDevice, isStagedDevice } from '../../../core/target-api/disk-names.js';
import type { CarriedMonitor } from '../../multipath/monitor/index.js';
import {
  type CarriedKey,
  CarriedKeys,
  type CarriedRecords,
  describeTable,
  keysOf,
  requestFor,
  type SavedTable,
  type SavedTables,
} from '../../state/index.js';

/** A device that a command has begun to make. It has no record until a table goes live. */
interface Unfinished {
  name: string;
  uuid: string;
  isSuspended: boolean;
  inactive: SavedTable | undefined;
}

export interface CarriedStack {
  devices: [name: string, device: FormerDevice][];
  /** The arrays that were running without a member. */
  degraded: string[];
  /** What multipathd's commands have set. */
  multipathd: { monitor: CarriedMonitor; forceQueueing: boolean };
  records: CarriedRecords;
  unfinished: { devices: Unfinished[]; keys: CarriedKey[] };
}

export function notBack(name: string, cause: string): string {
  return `${name} would not come back: ${cause}`;
}

function whyLost(device: MappedDevice): string | undefined {
  if (isStagedDevice(device)) return 'it is a disk that is still being filled';
  const forms = [device.live, device.inactive].flatMap((table) => table?.targets.map((one) => one.saved?.()) ?? []);
  return forms.flatMap((form) => (typeof form === 'object' && !form.inMemory ? form.lostBecause : []))[0];
}

/** The devices that would not come back by themselves, each with the reason. */
export function lostAtRestart(mapper: Mapper): Map<MappedDevice, string> {
  const devices = mapper.devices();
  const lost = new Map<MappedDevice, string>();
  const add = (device: MappedDevice, why: string | undefined): void => {
    if (why && !lost.has(device)) lost.set(device, notBack(exportNameOf(device), why));
  };
  for (const device of devices) add(device, whyLost(device));
  // A map that is being walked also visits what is added to it.
  for (const lower of lost.keys())
    for (const upper of devices) if (mappedBelow([upper.live]).includes(lower)) add(upper, `it lies on ${lower.name}`);
  return lost;
}

function lacksMember({ live }: MappedDevice): boolean {
  const arrays = live?.targets.flatMap((target) => target.redundancy?.() ?? []) ?? [];
  return arrays.some(({ inSync, members, action }) => inSync < members && action === 'idle');
}

function inactiveTablesOf(devices: readonly Unfinished[]): SavedTable[] {
  return devices.flatMap(({ inactive }) => inactive ?? []);
}

/** Call before the devices close. */
export function carryStack(
  mapper: Mapper,
  tables: SavedTables,
  isAwaited: (name: string, uuid: string) => boolean,
): Omit<CarriedStack, 'multipathd'> {
  const lost = lostAtRestart(mapper);
  const kept = mapper.devices().filter((device) => !lost.has(device));
  const devices = kept
    .filter((device) => !device.live && !isDiskDevice(device) && !tables.has(device))
    .map(({ name, uuid, suspended, inactive }) => ({
      name,
      uuid,
      isSuspended: suspended,
      inactive: inactive && describeTable(inactive, 'memory'),
    }));
  // They are not back from the restart before, and nobody has given them up.
  const awaited = [...mapper.former].filter(([name, { uuid }]) => isAwaited(name, uuid));
  return {
    devices: [
      ...awaited,
      ...kept.map(({ name, minor, uuid, eventNumber, ueventCount, geometry, traffic }): [string, FormerDevice] => [
        name,
        { minor, uuid, eventNumber, ueventCount, geometry, traffic: { ...traffic.counts } },
      ]),
    ],
    degraded: kept.filter(lacksMember).map(({ name }) => name),
    records: tables.carry(),
    unfinished: { devices, keys: keysOf(inactiveTablesOf(devices)) },
  };
}

/** Call once the devices that they may lie on are back. It never rejects. */
export async function restoreUnfinished(mapper: Mapper, { devices, keys }: CarriedStack['unfinished']): Promise<void> {
  const carriedKeys = new CarriedKeys(inactiveTablesOf(devices), keys);
  const restore = async ({ name, uuid, isSuspended, inactive }: Unfinished): Promise<void> => {
    const device = mapper.create(name, uuid);
    if (isSuspended) await mapper.suspend(device, true);
    if (inactive) await mapper.load(device, requestFor(mapper, inactive));
  };
  await Promise.all(
    devices.map((device) =>
      restore(device).catch((error: unknown) =>
        mapper.environment.log.warn(`${device.name}: not restored: ${messageOf(error)}`),
      ),
    ),
  );
  carriedKeys.wipeExcept([]);
}
