import type { Logger } from '../../../../core/runtime/environment.js';
import { messageOf } from '../../../../core/runtime/errors.js';
import { MAPPED_MAJOR } from '../../../../core/target-api/names.js';
import type { DeviceMapper } from '../../../ioctl/client/client.js';
import type { MultipathMap } from './map.js';

/** Reloads each table that uses a path of the map directly, so that it gains the map's other paths. */
export async function reassignTables(map: MultipathMap, dm: DeviceMapper, log: Logger): Promise<void> {
  const numbers = new Set(map.paths.map(({ number }) => number));
  const reworded = (parameters: string): string =>
    parameters.replace(/\S+/g, (word) => (numbers.has(word) ? `${MAPPED_MAJOR}:${map.minor}` : word));
  async function reassign(name: string): Promise<void> {
    // A table may hold a key, which must not become a string for nothing.
    if (!(await dm.deps(name)).some(({ major, minor }) => numbers.has(`${major}:${minor}`))) return;
    const lines = await dm.table(name);
    if (lines.some(({ type }) => type === 'multipath')) return;
    const changed = lines.map((line) => ({ ...line, parameters: reworded(line.parameters) }));
    if (changed.every(({ parameters }, index) => parameters === lines[index]!.parameters)) return;
    const { readOnly, suspended } = await dm.info(name);
    if (suspended) return log.warn(`${name}: it is suspended, and is not moved to ${map.label}`);
    await dm.replace(name, changed, { readOnly });
    log.info(`${name}: now uses ${map.label} in place of its path`);
  }
  for (const { name } of await dm.list())
    await reassign(name).catch((error: unknown) => log.warn(`${name}: not moved to ${map.label}: ${messageOf(error)}`));
}
