import { resolveSettings } from '../../../../conf/settings/resolve.js';
import { diskOfMap } from '../../../../core/guard/index.js';
import { uniqueWwid } from '../../../../core/protocols/initiator/connection.js';
import { ignore } from '../../../../core/runtime/async.js';
import { savedLater } from '../../../../core/runtime/dropped.js';
import { settlesWithin } from '../../../../core/runtime/environment.js';
import { messageOf, NotOurs, OlderCopy, TryAgain, StackError, Standby } from '../../../../core/runtime/errors.js';
import { invariant } from '../../../../core/runtime/invariant.js';
import { differenceBetween, type DiskMemory, survey } from '../../../state/index.js';
import { handlerFor } from '../paths/array-kind.js';
import type { Path } from '../paths/path.js';
import { UNCHECKED } from '../paths/path-gate.js';
import { type MapServices, MultipathMap } from './map.js';
import { MapNames } from './map-names.js';
import type { Partitions } from './partitions.js';
import type { Policy } from './policy.js';
import { reassignTables } from './reassign.js';

/** How long the first path of a map waits for another, to compare their disks. */
const RIVAL_MS = 1000;
const PEER_POLL_MS = 250;

export function stranger(reason: string): StackError {
  return new NotOurs(`stays out, as another disk: ${reason}`);
}

/** A key says that other hosts write to the disk, so its content tells less than any WWID does. */
function tokenOf({ link }: Path, { registration }: MultipathMap): string | undefined {
  return (registration.key && link.reservations && link.identity.wwid) || uniqueWwid(link.identity);
}

function release(path: Path): void {
  path.membership = undefined;
  path.gate.trustedGeneration = undefined;
  path.gate.disk.landmarks = undefined;
}

/** Gives paths and maps what they had before a restart. */
interface Restoring {
  onJoined(path: Path): void;
  onPlanned(map: MultipathMap): void;
  onCreated(map: MultipathMap): Promise<void>;
}

/** All maps: who may join one, and when it goes. */
export class Maps {
  policy!: Policy;
  readonly names: MapNames;
  /** Has a path checked now. */
  onUnproven: (path: Path) => void = ignore;
  /** The connection on which each path was last asked for what its map has written, and on which it showed that. */
  private readonly askedOn = new WeakMap<Path, number>();
  private readonly shownOn = new WeakMap<Path, number>();
  private readonly byWwid = new Map<string, MultipathMap>();
  private readonly byPath = new Map<Path, MultipathMap>();
  /** Their user took every path away. */
  private readonly givenUp = new WeakSet<MultipathMap>();
  private readonly askedForSize = new WeakMap<Path, number>();

  constructor(
    private readonly services: MapServices,
    private readonly memory: DiskMemory,
    private readonly partitions: Partitions,
    private readonly former: Restoring,
    /** The UUID of the device that has this name, if one has. */
    ownerOf: (name: string) => string | undefined,
  ) {
    this.names = new MapNames(this, ownerOf, services.environment.log);
  }

  /** Those that have a device and have not been replaced, in the order in which they got it. */
  list(): MultipathMap[] {
    return [...this.byWwid.values()]
      .filter(({ routing }) => routing !== undefined)
      .sort((one, other) => one.minor - other.minor);
  }

  all(): MultipathMap[] {
    return [...this.byWwid.values()];
  }

  of(path: Path): MultipathMap | undefined {
    return this.byPath.get(path);
  }

  /** By alias, WWID or kernel name. */
  find(text: string): MultipathMap | undefined {
    const name = text.replace(/^\/dev\/(mapper\/)?/, '');
    const map =
      this.list().find((candidate) => candidate.name === name || `dm-${candidate.minor}` === name) ??
      this.byWwid.get(text);
    return map?.routing ? map : undefined;
  }

  withUuid(uuid: string): MultipathMap | undefined {
    return uuid.startsWith('mpath-') ? this.byWwid.get(uuid.slice('mpath-'.length)) : undefined;
  }

  /** The map that a path with a WWID would join. */
  destinationOf(path: Path): MultipathMap {
    const map = this.byWwid.get(path.wwid!) ?? new MultipathMap(path.wwid!, this.services);
    if (!this.byWwid.has(map.wwid)) this.former.onPlanned(map);
    map.settings ??= path.settings;
    this.byWwid.set(map.wwid, map);
    return map;
  }

  /** The map that these paths of one disk would get, for a dry run. */
  plan(paths: Path[], policy: string | undefined): MultipathMap {
    const { wwid, settings, link } = paths[0]!;
    const map = new MultipathMap(wwid!, this.services);
    map.paths = paths;
    map.settings = settings;
    map.size = link.size;
    map.forcedPolicy = policy;
    map.plannedName = this.names.nameFor(map).name;
    return map;
  }

  /** Shows that the path's present connection leads to the map's disk, or throws. Call under the map's turn. */
  async verify(path: Path, map: MultipathMap, isOnStandby: boolean): Promise<void> {
    const { link } = path;
    const { generation } = link;
    const isFirst = map.name === undefined && map.paths.length === 0;
    if (!isFirst && !(await this.fitsSize(path, map)))
      throw stranger(`it has ${link.size} bytes, and ${map.label} has ${map.size}`);
    if (link.size === 0) throw new StackError('ENODEV', 'its size is 0');
    const token = tokenOf(path, map);
    if (isFirst) {
      const handler = isOnStandby && handlerFor([path], path.settings);
      if (handler) await link.activate(handler);
      await map.disk?.stop(map.disk.wasKnown ? 'kept' : 'dropped');
      map.size = link.size;
      map.disk = undefined;
      await this.requireNoRival(path, diskOfMap(map.wwid));
      map.disk = await this.memory.follow(diskOfMap(map.wwid), link, { token, size: () => map.size }, true);
      map.disk.onFlushed = () => this.askForProofs(map);
    } else if (!isOnStandby) {
      await this.compareContent(path, map).catch((error: unknown) => {
        // A port on standby shows no content.
        if (!(error instanceof Standby)) throw error;
      });
    }
    await map.registration.admit(path);
    map.provenUris.add(path.spec.uri);
    path.gate.trustedGeneration = generation;
  }

  /** Two disks that were alike when their paths joined differ after the first write, so each path is compared once more. */
  async prove(path: Path, map: MultipathMap): Promise<void> {
    const { link, gate } = path;
    const { generation } = link;
    if (!map.disk?.newest || map.paths.length < 2 || this.shownOn.get(path) === generation) return;
    const sightings = await map.disk
      .look(link)
      .catch((error: Error) => (error instanceof Standby ? [] : Promise.reject(error)));
    if (sightings.length === 0) return;
    if (sightings.every(({ shows }) => shows === 'it')) return void this.shownOn.set(path, generation);
    // The path that took the writes shows them, unless another host has written there since.
    for (const peer of map.paths.filter((other) => other !== path && other.gate.isTrusted)) {
      // A peer that cannot be read is no witness.
      const theirs = await map.disk.look(peer.link).catch(() => undefined);
      if (!theirs?.every(({ shows }) => shows === 'it')) continue;
      gate.trustedGeneration = UNCHECKED;
      await this.verify(path, map, false);
      break;
    }
    this.shownOn.set(path, generation);
  }

  join(path: Path, map: MultipathMap): void {
    invariant(!this.of(path), 'a path was to join a second map');
    // The map that it was in before may have let go of it only now.
    path.gate.trustedGeneration ??= UNCHECKED;
    this.byPath.set(path, map);
    this.givenUp.delete(map);
    this.byWwid.set(map.wwid, map);
    map.paths.push(path);
    path.membership = map;
    path.gate.disk.landmarks = map.disk?.landmarks;
    this.refresh(map);
    this.former.onJoined(path);
  }

  /** Call under the map's turn. A map that loses its last path goes too, unless it is in use. */
  async leave(path: Path, map: MultipathMap, hasSuccessor = false): Promise<void> {
    invariant(map.turn.isLocked, 'a path was to leave outside the turn of its map');
    if (this.of(path) !== map) return;
    map.paths = map.paths.filter((member) => member !== path);
    this.byPath.delete(path);
    map.noPathRetry.awaitsSuccessor = hasSuccessor && !map.paths.some((member) => member.isUsable);
    if (map.paths.length === 0 && !hasSuccessor) {
      const mayReturn = this.policy.order.some((other) => other.isMonitored && other.wwid === map.wwid);
      if (!mayReturn) this.givenUp.add(map);
      if (['yes', 'always'].includes(map.settings.text('flush_on_last_del')!)) map.noPathRetry.queueingDisabled = true;
      await map.noPathRetry.sync();
      if (map.settings.isOn('deferred_remove')) map.life.move('dismissed');
      if (!map.isReplaced)
        await this.remove(map, map.isRemovalDeferred).catch((error: unknown) =>
          this.services.environment.log.info(messageOf(error)),
        );
    }
    await map.update();
    // While this map was being removed, the path may have joined its successor.
    if (this.of(path)) return;
    path.link.isFenced = false;
    release(path);
  }

  async remove(map: MultipathMap, deferred = false): Promise<void> {
    if (map.name === undefined) return this.forget(map);
    // Each partition is flushed as it goes, which must not wait for a path that nobody needs any more.
    const hasOnlyPartitions = map.device!.openCount > 0 && !this.partitions.isInUse(map);
    const stopsQueueing = hasOnlyPartitions && map.activeCount === 0 && !map.noPathRetry.queueingDisabled;
    if (stopsQueueing) {
      map.noPathRetry.queueingDisabled = true;
      await map.noPathRetry.sync();
    }
    try {
      await this.partitions.remove(map, deferred);
      await this.services.dm.remove(map.ref, { deferred });
    } finally {
      if (stopsQueueing) map.noPathRetry.queueingDisabled = false;
    }
  }

  /** Its device is gone. Its paths get no new one until they are asked to. */
  forget(map: MultipathMap): void {
    if (map.name !== undefined) this.services.environment.log.info(`${map.name}: removed`);
    // A disk whose paths were only lost is expected back.
    void map.disk?.stop(map.paths.length === 0 && !this.givenUp.has(map) ? 'kept' : 'released');
    for (const path of map.paths) {
      this.byPath.delete(path);
      path.removal ??= 'parked';
      release(path);
    }
    map.paths = [];
    map.disk = undefined;
    map.life.move('unwanted', 'removed', 'closed');
    this.byWwid.delete(map.wwid);
  }

  refresh(map: MultipathMap): void {
    const { configuration, order } = this.policy;
    map.paths.sort((one, other) => order.indexOf(one) - order.indexOf(other));
    map.settings = map.paths[0]?.settings ?? resolveSettings(configuration, { wwid: map.wwid });
  }

  /** Makes the device if there is none, and brings its name and table up to date. Call under the map's turn. */
  async realise(map: MultipathMap, force = false): Promise<void> {
    if (map.isReplaced || (map.name === undefined && map.paths.length === 0)) return;
    const name = await this.names.reserveName(map);
    if (map.name === undefined) {
      await map.create(name);
      await this.former.onCreated(map);
      if (map.settings.isOn('reassign_maps')) await this.reassign(map);
      void this.policy.wwids
        .add(map.wwid)
        .catch((error: unknown) => this.services.environment.log.warn(messageOf(error)));
      return;
    }
    const former = map.name;
    if (name !== former) {
      await this.services.dm.rename(map.ref, name);
      this.services.environment.log.info(`${former}: renamed to ${name}`);
    }
    await map.update(force || map.isLoadedByHand);
  }

  /** Points the tables that use a path of the map at the map. */
  reassign(map: MultipathMap): Promise<void> {
    return reassignTables(map, this.services.dm, this.services.environment.log);
  }

  /** Whatever disk the path leads to is taken for its WWID, unless another path serves that. */
  async accept(path: Path): Promise<void> {
    const map = path.wwid === undefined ? undefined : this.byWwid.get(path.wwid);
    if (path.wwid !== undefined && !map?.device) await this.memory.forget(diskOfMap(path.wwid));
    if (map?.activeCount) return;
    // A new path is in no map yet.
    (path.gate.landmarks ?? (map?.device ? map.disk?.landmarks : undefined))?.clear();
    map?.provenUris.add(path.spec.uri);
    if (path.isRefused) path.move({ why: 'unusable', problem: path.problem! });
  }

  /** Forgets the disks that no path can lead to any more. */
  async forgetAllBut(wwids: readonly string[]): Promise<void> {
    const kept = new Set([...wwids, ...this.byWwid.keys()].map(diskOfMap));
    for (const disk of this.memory.disks())
      if (disk.startsWith(diskOfMap('')) && !kept.has(disk)) await this.memory.forget(disk).catch(savedLater);
  }

  async close(): Promise<void> {
    const readerOf = ({ paths }: MultipathMap): Path | undefined =>
      paths.find(({ gate, link }) => gate.isTrusted && link.isConnected);
    await Promise.all(this.all().map(async (map) => map.disk?.stop('kept', readerOf(map)?.link)));
  }

  /** A path may be larger than its map, which is resized after its paths. A new one must agree with those that are there. */
  private async fitsSize(path: Path, map: MultipathMap): Promise<boolean> {
    const { size } = path.link;
    if (size <= map.size || this.of(path) || map.provenUris.has(path.spec.uri)) return size >= map.size;
    const hasThatSize = (): boolean => map.paths.some((peer) => peer.link.size === size);
    const peer = map.paths.find((other) => other.isServing);
    if (peer && map.hasDevice && !hasThatSize() && this.askedForSize.get(peer) !== size) {
      this.askedForSize.set(peer, size);
      // If the peer cannot tell its size, the new path stays out.
      await peer.link.rescan().catch(ignore);
    }
    return hasThatSize();
  }

  private askForProofs({ paths }: MultipathMap): void {
    if (paths.length < 2) return;
    for (const path of paths) {
      const { generation } = path.link;
      if (this.askedOn.get(path) === generation || !path.isServing) continue;
      this.askedOn.set(path, generation);
      this.onUnproven(path);
    }
  }

  /** Two paths may differ although each would pass for the disk. Nothing says then which is the newer, so neither is taken. */
  private async requireNoRival(path: Path, disk: string): Promise<void> {
    const isRival = (other: Path): boolean =>
      other !== path && other.wwid === path.wwid && other.isMonitored && !other.removal && other.link.isConnected;
    const rivals = this.policy.order.filter(isRival);
    let refusal: StackError | undefined;
    const compare = async ({ name, link }: Path): Promise<void> => {
      const landmarks = await this.memory.couldBe(disk, link);
      const offset = landmarks && (await differenceBetween(link, path.link, landmarks));
      if (offset === undefined) return;
      refusal = new NotOurs(`it differs from ${name} near byte ${offset}, and nothing says which of them is the newer`);
    };
    if (rivals.length === 0) return;
    await settlesWithin(this.services.environment.clock, RIVAL_MS, Promise.allSettled(rivals.map(compare)));
    if (!refusal) return;
    // Its own fault is the better reason, if it has one.
    await this.memory.vet(disk, path.link, uniqueWwid(path.link.identity));
    throw refusal;
  }

  /** A peer that hangs is about to fail, and the map would then have no path while the new one still waits for it. */
  private async hangsBefore(peer: Path, work: Promise<unknown>): Promise<boolean> {
    const ending = work.catch(ignore); // The caller meets the failure, unless it has stopped waiting.
    while (!(await settlesWithin(this.services.environment.clock, PEER_POLL_MS, ending)))
      if (peer.link.obstacle) return true;
    return false;
  }

  private async compareContent(path: Path, map: MultipathMap): Promise<void> {
    const { disk } = map;
    const landmarks = [...(disk?.landmarks.present ?? [])];
    const peers = map.paths.filter(
      (peer) => peer !== path && peer.gate.isTrusted && peer.link.isConnected && peer.state !== 'ghost',
    );
    for (const peer of peers.sort((one, other) => one.link.stalledMs - other.link.stalledMs)) {
      const comparing = differenceBetween(peer.gate, path.link, landmarks).catch((error: unknown) => {
        if (peer.isServing && !(error instanceof TryAgain)) throw error;
        return null; // It was the peer that failed.
      });
      const offset = (await this.hangsBefore(peer, comparing)) ? null : await comparing;
      if (offset === undefined) return;
      if (offset === null) continue;
      await disk?.distrustToken();
      const difference = `its content differs from that of ${peer.name}, near byte ${offset}`;
      const sightings = (await disk?.look(path.link)) ?? [];
      const isOlder = disk?.isOlder(sightings) && sightings.some(({ shows }) => shows === 'it' || shows === 'former');
      throw isOlder ? new OlderCopy(`stays out, as an older copy: ${difference}`) : stranger(difference);
    }
    const isProven = map.provenUris.has(path.spec.uri);
    if (landmarks.length === 0 && !isProven && (await survey(path.link)).length > 0)
      throw stranger(`it holds data, and ${map.label} is known as blank`);
    // Another host may have rewritten a shared disk, so a unique WWID counts where it has been right before.
    await disk?.vet(path.link, isProven ? tokenOf(path, map) : undefined);
  }
}
