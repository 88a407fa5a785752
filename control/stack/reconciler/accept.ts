// `dmstack accept`: the operator's word that what lies on some disks now is right.
import { lastingName, nameOfDevice, placesOf } from '../../../core/mapper/index.js';
import { retriedLater } from '../../../core/runtime/dropped.js';
import { OlderCopy, StackError } from '../../../core/runtime/errors.js';
import { diskOfMap, type Path } from '../../multipath/monitor/index.js';
import { type Host, pathsMeant, reinstatePath } from '../../multipath/multipathd/actions.js';
import { describeLower, isNameReused, lowersOf, MAPPED_PREFIX, type SavedLower } from '../../state/index.js';
import type { Records } from './records.js';
import type { Restorer } from './restorer.js';
import type { Volumes } from './volumes.js';

interface Site extends Host {
  records: Records;
  restorer: Restorer;
  volumes: Volumes;
}

type Lines = readonly { type: string }[];

function isRedundant({ mapper }: Site, lines: Lines): boolean {
  return lines.every(({ type }) => mapper.targetTypes.get(type)?.isRedundant);
}

/** The devices that run or wait, by lasting names. */
function usersIn({ mapper, records }: Site): { name: string; lines: Lines; lowers: string[]; isCopy?: boolean }[] {
  const running = mapper.devices().map((device) => ({
    name: nameOfDevice(device),
    lines: device.live?.segments ?? [],
    lowers: [...(device.live?.dependencies.values() ?? [])].map((entry) => lastingName(describeLower(entry))),
  }));
  const waiting = [...records.tables.pending].flatMap(({ waiting: saved }) =>
    saved
      ? {
          name: nameOfDevice(saved),
          lines: saved.lines,
          lowers: lowersOf(saved).map(lastingName),
          isCopy: !!saved.isCopy && !saved.isAccepted,
        }
      : [],
  );
  return [...running, ...waiting];
}

/**
 * Other disks are about to be let in behind these lasting names. So nothing counts that lies on them, up to the first
 * array above, which rebuilds its member. That is recorded first, also for an array that is not back.
 */
async function blankAbove(site: Site, replaced: readonly string[]): Promise<void> {
  const { mapper, records } = site;
  const names = new Set(replaced);
  const exposed = usersIn(site).filter(({ lines }) => !isRedundant(site, lines));
  // A set that is being walked also visits what is added to it.
  for (const lower of names) for (const { name, lowers } of exposed) if (lowers.includes(lower)) names.add(name);
  for (const { waiting } of records.tables.pending)
    if (waiting && names.has(nameOfDevice(waiting))) mapper.contract.overtakeWritesOf(waiting.name);
  await mapper.contract.facts.blank(names);
}

/** Whether a device other than `owner` stands on it. */
function isShared(site: Site, lower: SavedLower, owner: string | undefined): boolean {
  return usersIn(site).some(({ name, lowers }) => name !== owner && lowers.includes(lastingName(lower)));
}

/**
 * Resolves with those of a device's lowers behind which any disk may be taken. One that others stand on too is given up
 * only if it is refused, and is then blank for them.
 */
async function giveUp(site: Site, lowers: readonly SavedLower[], owner: string): Promise<SavedLower[]> {
  const own = lowers.filter((lower) => !isShared(site, lower, owner));
  const refused = lowers.filter((lower) => !own.includes(lower) && site.records.isRefused(lower));
  await blankAbove(site, refused.map(lastingName));
  return [...own, ...refused];
}

function acceptLoop(site: Site, source: string, owner?: string): Promise<boolean> {
  return site.records.loops.accept(source, async () => {
    if (isShared(site, { source }, owner)) await blankAbove(site, [source]);
  });
}

function mapOf({ wwid }: Path): string {
  return lastingName({ source: '', uuid: `mpath-${wwid}` });
}

/** Whether a table waits above it whose record was copied or restored. The disk may then be newer than all that we know. */
function isUnderCopy(site: Site, lower: string): boolean {
  const names = new Set([lower]);
  const users = usersIn(site);
  for (const below of names) for (const { name, lowers } of users) if (lowers.includes(below)) names.add(name);
  return users.some(({ name, isCopy }) => isCopy && names.has(name));
}

async function acceptPaths(site: Site, paths: Path[]): Promise<void> {
  const { monitor } = site;
  // One at a time, so that the first decides which disk a WWID means.
  for (const path of paths) {
    const map = monitor.maps.of(path);
    if (map && !path.isRefused) continue;
    // A new path that is refused is in no map, though its WWID may be served.
    const isFirst = path.wwid !== undefined && !monitor.maps.withUuid(`mpath-${path.wwid}`)?.activeCount;
    const maps = isFirst ? [mapOf(path)] : [];
    // An array would rebuild what may be its newest member. Such tables become outdated instead.
    const mayBeNewer = !map && !(path.refusal instanceof OlderCopy) && maps.some((name) => isUnderCopy(site, name));
    if (!mayBeNewer) await blankAbove(site, map ? maps : [...maps, path.name]);
    if (isFirst) site.mapper.contract.guards.named(diskOfMap(path.wwid!))?.accept();
    await monitor.maps.accept(path);
    if (mayBeNewer) site.records.disks.noteChanged(diskOfMap(path.wwid!));
    await (map?.hasDevice ? reinstatePath(site, path).catch(retriedLater) : monitor.check(path));
  }
}

/** For the paths, maps and loop devices that a table names, and that are refused. */
async function acceptLowers(site: Site, lowers: readonly SavedLower[], owner: string): Promise<void> {
  for (const { source, uuid } of lowers) {
    if (await acceptLoop(site, source, owner)) continue;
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
    const refused = lowers.filter((lower) => records.isRefused(lower) || isNameReused(mapper, lower));
    // Where all have gone back together, none is better than another.
    const replaced = refused.length < lowers.length ? refused.map(lastingName) : [];
    const owner = nameOfDevice(slot.waiting);
    await blankAbove(site, [owner, ...replaced]);
    const given = await giveUp(site, lowers, owner);
    await records.tables.accept(slot);
    await records.forgetDisks(given.map(({ source }) => source));
    await acceptLowers(site, lowers, owner);
  } else if (volume && !volume.life.device) {
    const { source, uuid = '' } = records.volumes.of(name) ?? {};
    const owner = nameOfDevice({ name, uuid });
    await blankAbove(site, [owner]);
    await records.forgetDisks(source ? [source] : []);
    await acceptLowers(site, [{ source: volume.spec.device }], owner);
    await volume.accept();
  } else if (paths.length > 0) await acceptPaths(site, paths);
  else if (device?.live) {
    const { targets, segments, standIns, dependencies } = device.live;
    const owner = nameOfDevice(device);
    if (!isRedundant(site, segments) && !wasRefused) await blankAbove(site, [owner]);
    const lowers = [...dependencies.values()].map(describeLower);
    const given = new Set((await giveUp(site, lowers, owner)).map(({ source }) => source));
    for (const target of targets) await target.accept?.();
    for (const lower of lowers) if (isNameReused(mapper, lower)) lower.formerTable = undefined;
    const away = standIns.map((standIn) => describeLower(standIn).source);
    await records.forgetDisks(away.filter((source) => given.has(source)));
    for (const entry of dependencies.values()) {
      const lower = describeLower(entry);
      if (!given.has(lower.source)) continue;
      if (records.isRefused(lower))
        for (const { disk } of placesOf(entry)) mapper.contract.guards.named(disk)?.accept();
      entry.disk?.landmarks?.clear();
    }
    await acceptLowers(site, lowers, owner);
  } else if (!device && !wasRefused && !(await acceptLoop(site, name)))
    throw new StackError('ENXIO', `nothing is called "${name}"; "dmstack status" lists the names`);
  restorer.kick();
}
