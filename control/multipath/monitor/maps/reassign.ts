import type { TableLine } from '../../../../core/mapper/index.js';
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
  function moved(lines: TableLine[]): TableLine[] | undefined {
    if (lines.some(({ type }) => type === 'multipath')) return undefined;
    const changed = lines.map((line) => ({ ...line, parameters: reworded(line.parameters) }));
    return changed.some(({ parameters }, index) => parameters !== lines[index]!.parameters) ? changed : undefined;
  }
  async function reassign(name: string): Promise<void> {
    if (!(await dm.deps(name)).some(({ major, minor }) => numbers.has(`${major}:${minor}`))) return;
    const { suspended } = await dm.info(name);
    const hasMoved = await dm.rewrite(name, (lines) => {
      const changed = moved(lines);
      if (changed && suspended) log.warn(`${name}: it is suspended, and is not moved to ${map.label}`);
      return suspended ? undefined : changed;
    });
    if (hasMoved) log.info(`${name}: now uses ${map.label} in place of its path`);
  }
  for (const { name } of await dm.list())
    await reassign(name).catch((error: unknown) => log.warn(`${name}: not moved to ${map.label}: ${messageOf(error)}`));
}
