import type { BlockDevice } from '../../block/block-device.js';
import { invalid } from '../../runtime/errors.js';
import type { Target } from '../../target-api/target.js';
import type { Table } from '../tables/table.js';
import { MappedDevice } from './mapped-device.js';

const MAX_STACK_DEPTH = 32;

/** Also through a loop device. */
export function mappedBelow(tables: (Table | undefined)[]): MappedDevice[] {
  const entries = tables.flatMap((table) => [...(table?.dependencies.values() ?? [])]);
  return entries.map((entry) => entry.beneath?.() ?? entry.device).filter((device) => device instanceof MappedDevice);
}

export function standsOn(device: BlockDevice, lower: MappedDevice): boolean {
  if (!(device instanceof MappedDevice)) return false;
  return device === lower || mappedBelow([device.live, device.inactive]).some((below) => standsOn(below, lower));
}

/** Refuses a table for `owner` that would close a cycle, or make any stack too deep. Inactive tables count. */
export function requireSoundStack(devices: Iterable<MappedDevice>, owner: MappedDevice, table: Table): void {
  if (mappedBelow([table]).length === 0) return;
  const depths = new Map<MappedDevice, number | 'visiting'>();
  function depthOf(device: MappedDevice): number {
    const known = depths.get(device);
    if (known === 'visiting') throw invalid(`${owner.name} would end up on top of itself; a stack cannot be a cycle`);
    if (known !== undefined) return known;
    depths.set(device, 'visiting');
    const below = mappedBelow([device.live, device === owner ? table : device.inactive]);
    const depth = 1 + below.reduce((deepest, lower) => Math.max(deepest, depthOf(lower)), 0);
    if (depth > MAX_STACK_DEPTH)
      throw invalid(`${device.name} would be ${depth} devices deep; the limit is ${MAX_STACK_DEPTH}`);
    depths.set(device, depth);
    return depth;
  }
  depthOf(owner);
  if (owner.openCount > 0) for (const device of devices) depthOf(device);
}

/** The devices that can close now: nothing stands on them, and nothing that is still open writes for them to see. */
export function nextToClose(devices: MappedDevice[]): MappedDevice[] {
  const targetsOf = (device: MappedDevice): Target[] => device.live?.targets ?? [];
  const feeders = devices.filter((device) => targetsOf(device).some(({ feeds }) => feeds));
  const isFed = (device: MappedDevice): boolean =>
    targetsOf(device).some(
      ({ fedBy }) =>
        fedBy && feeders.some((other) => other !== device && targetsOf(other).some(({ feeds }) => feeds === fedBy)),
    );
  const unused = devices.filter((device) => device.openCount === 0);
  const lowers = new Set(mappedBelow(devices.flatMap(({ live, inactive }) => [live, inactive])));
  const tops = devices.filter((device) => !lowers.has(device));
  return [unused.filter((device) => !isFed(device)), unused, tops].find(({ length }) => length > 0)!;
}
