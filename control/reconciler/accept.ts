// `dmstack accept`: the operator's word that what lies on some disks now is right.
import { lastingName, nameOfDevice } from '../../core/mapper/index.js';
import { ignore } from '../../core/runtime/async.js';
import { StackError } from '../../core/runtime/errors.js';
import type { Path } from '../monitor/index.js';
import { type Host, pathsMeant, reinstatePath } from '../multipathd/actions.js';
import { describeLower, lowersOf, MAPPED_PREFIX, type SavedLower } from '../state/index.js';
import type { Records } from './records.js';
import type { Restorer } from './restorer.js';
import type { Volumes } from './volumes.js';

interface Site extends Host {
  records: Records;
  restorer: Restorer;
  volumes: Volumes;
}

/**
 * Other disks are about to be let in behind these lasting names. So nothing counts that lies on them, up to the first
 * array above, which rebuilds its member. That is recorded first, also for an array that is not back.
 */
async function blankAbove({ mapper, records }: Site, replaced: readonly string[]): Promise<void> {
  const names = new Set(replaced);
  const running = mapper.devices().map((device) => ({
    name: nameOfDevice(device),
    types: device.live?.segments.map(({ type }) => type) ?? [],
    lowers: [...(device.live?.dependencies.values() ?? [])].map((entry) => lastingName(describeLower(entry))),
  }));
  const waiting = [...records.tables.pending].flatMap(({ waiting: saved }) =>
    saved
      ? {
          name: nameOfDevice(saved),
          types: saved.lines.map(({ type }) => type),
          lowers: lowersOf(saved).map(lastingName),
        }
      : [],
  );
  const exposed = [...running, ...waiting].filter(
    ({ types }) => !types.every((type) => mapper.targetTypes.get(type)?.isRedundant),
  );
  // A set that is being walked also visits what is added to it.
  for (const lower of names) for (const { name, lowers } of exposed) if (lowers.includes(lower)) names.add(name);
  await mapper.contract.facts.blank(names);
}

async function acceptPaths(site: Site, paths: Path[]): Promise<void> {
  const { monitor } = site;
  // One at a time, so that the first decides which disk a WWID means.
  for (const path of paths) {
    const map = monitor.maps.of(path);
    if (map && !path.isRefused) continue;
    const isFirst = path.wwid !== undefined && !map?.activeCount;
    const maps = isFirst ? [lastingName({ source: '', uuid: `mpath-${path.wwid}` })] : [];
    await blankAbove(site, map ? maps : [...maps, path.name]);
    await monitor.maps.accept(path);
    await (map?.hasDevice ? reinstatePath(site, path).catch(ignore) : monitor.check(path));
  }
}

/** For the paths, maps and loop devices that a table names, and that are refused. */
async function acceptLowers(site: Site, lowers: readonly SavedLower[]): Promise<void> {
  for (const { source, uuid } of lowers) {
    if (await site.records.loops.accept(source)) continue;
    const wwid = uuid?.startsWith('mpath-') ? uuid.slice('mpath-'.length) : undefined;
    const paths = pathsMeant(site, wwid ?? source.replace(MAPPED_PREFIX, ''));
    // While another path could still show the right disk, nothing has to be given up.
    if (paths.every(({ isRefused }) => isRefused)) await acceptPaths(site, paths);
  }
}

/** `name` is that of a saved device, a volume, a map, a path, a loop device, or a device that has just been refused. */
export async function accept(site: Site, name: string): Promise<void> {
  const { mapper, records, restorer, volumes } = site;
  const { facts } = mapper.contract;
  const slot = records.tables.waitingNamed(name);
  const volume = volumes.byName.get(name);
  const device = mapper.named(name);
  const paths = pathsMeant(site, name).sort((one, other) => Number(other.name === name) - Number(one.name === name));
  const wasRefused = facts.hasRefused(name);
  await facts.accept(name);
  if (slot?.waiting) {
    const lowers = lowersOf(slot.waiting);
    const refused = lowers.filter((lower) => records.isRefused(lower));
    // Where all have gone back together, none is better than another.
    const replaced = refused.length < lowers.length ? refused.map(lastingName) : [];
    await blankAbove(site, [nameOfDevice(slot.waiting), ...replaced]);
    await records.tables.accept(slot);
    await records.forgetDisks(lowers.map(({ source }) => source));
    await acceptLowers(site, lowers);
  } else if (volume && !volume.life.device) {
    const { source, uuid = '' } = records.volumes.of(name) ?? {};
    await blankAbove(site, [nameOfDevice({ name, uuid })]);
    await records.forgetDisks(source ? [source] : []);
    await acceptLowers(site, [{ source: volume.spec.device }]);
    await volume.accept();
  } else if (paths.length > 0) await acceptPaths(site, paths);
  else if (device?.live) {
    const { targets, segments, standIns, dependencies } = device.live;
    const isRedundant = segments.every(({ type }) => mapper.targetTypes.get(type)?.isRedundant);
    if (!isRedundant && !wasRefused) await blankAbove(site, [nameOfDevice(device)]);
    for (const target of targets) await target.accept?.();
    await records.forgetDisks(standIns.map((standIn) => describeLower(standIn).source));
    for (const { disk } of dependencies.values()) disk?.landmarks?.clear();
    await acceptLowers(site, [...dependencies.values()].map(describeLower));
  } else if (!device && !wasRefused && !(await records.loops.accept(name)))
    throw new StackError('ENXIO', `nothing is called "${name}"; "dmstack status" lists the names`);
  restorer.kick();
}
