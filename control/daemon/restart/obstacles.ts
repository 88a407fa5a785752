// What the running daemon serves, and the next one would not find again. Each is a line for the operator.
import type { PathSpec } from '../../../conf/stack-ini.js';
import { messageOf } from '../../../core/runtime/errors.js';
import { filesOutOfReach, ReconnectingDevice } from '../../../core/transports/index.js';
import { lostAtRestart, notBack, type Stack } from '../../stack/reconciler/index.js';
import type { Successor } from './check.js';

/** The images and keys that are no longer where they were found. */
export async function missingSources(stack: Stack, successor: Successor): Promise<string[]> {
  const { mapper } = stack;
  const keys = { keyNamed: (name: string, bytes: number) => stack.keyAmong(successor.keys, name, bytes) };
  const checks = mapper.devices().map((device) =>
    Promise.all(device.live?.targets.map(async (target) => target.checkSaved?.(keys)) ?? []).then(
      () => [],
      (error: unknown) => [notBack(device.name, messageOf(error))],
    ),
  );
  const files = await filesOutOfReach(mapper.environment.clock);
  return [...files.map(({ path, cause }) => notBack(path, cause)), ...(await Promise.all(checks)).flat()];
}

function unlistedVolumes({ volumes }: Stack, successor: Successor): string[] {
  return [...volumes.byName].flatMap(([name, { running }]) => {
    const listed = successor.volumes.find((volume) => volume.name === name);
    if (!running || listed?.device === running.storageName) return [];
    return notBack(name, listed ? 'stack.ini now gives it another device' : 'stack.ini no longer lists it');
  });
}

function unlistedMaps({ monitor }: Stack, { paths, arrays }: Successor): string[] {
  const isListed = ({ name, uri, array }: PathSpec): boolean =>
    array === undefined ? paths.some((path) => path.name === name || path.uri === uri) : arrays.includes(array);
  return monitor.maps
    .list()
    .filter((map) => map.device?.openCount && map.paths.length > 0 && !map.paths.some(({ spec }) => isListed(spec)))
    .map(({ label }) => notBack(label, 'stack.ini no longer lists any of its paths'));
}

/** A map that was loaded by hand comes back only with all its paths, although it now serves with fewer. */
function degradedMaps({ mapper, monitor }: Stack): string[] {
  const isDown = ({ number }: { number: string }): boolean => {
    const link = mapper.registry.withNumber(number)?.disk?.lower;
    return link instanceof ReconnectingDevice && (!link.isConnected || link.obstacle !== undefined);
  };
  return mapper.devices().flatMap(({ name, uuid, live }) => {
    if (monitor.maps.withUuid(uuid)?.hasDevice) return [];
    const paths = live?.segments.flatMap(({ uses }) => uses.flatMap(({ use, lower }) => (use === 'path' ? lower : [])));
    const down = paths?.find(isDown);
    if (!down || paths!.every(isDown)) return [];
    return notBack(name, `its path ${down.label} is down; bring that back, or reload the map without it`);
  });
}

export function lostDevices(stack: Stack, successor: Successor): string[] {
  const lost = lostAtRestart(stack.mapper).values();
  return [...lost, ...unlistedVolumes(stack, successor), ...unlistedMaps(stack, successor), ...degradedMaps(stack)];
}
