import type { BlockDevice } from '../../../core/block/block-device.js';
import type { Marked } from '../../../core/block/landmarks.js';
import { type Entry, MappedDevice, type Mapper } from '../../../core/mapper/index.js';
import { type Connection, uniqueWwid } from '../../../core/protocols/initiator/connection.js';
import { Mutex } from '../../../core/runtime/async.js';
import { NotOurs, Outage } from '../../../core/runtime/errors.js';
import { retriedLater } from '../../../core/runtime/dropped.js';
import { FileDevice, ReconnectingDevice, withoutSecrets } from '../../../core/transports/index.js';
import { diskOfMap, type Monitor, type Path } from '../../multipath/monitor/index.js';
import { differenceBetween, type DiskMemory, type FollowedDisk, isPathName, NotYet } from '../../state/index.js';

/** One way to a disk. The paths of a hand-made map share one `followed`. */
interface Use {
  readonly marked: Marked;
  readonly name: string;
  readonly link: ReconnectingDevice | undefined;
  users: number;
  followed?: FollowedDisk | undefined;
  /** The connection on which it was last looked at for what the other paths have written. */
  shownOn?: number | undefined;
  readonly turn: Mutex;
}

function tokenOf({ marked: { lower }, link }: Use): string | undefined {
  return lower instanceof FileDevice ? lower.facts.token : link && uniqueWwid(link.identity);
}

function requireStatedWwid({ name, spec }: Path, reported: string | undefined): void {
  if (reported && spec.wwid && reported !== spec.wwid)
    throw new NotOurs(`${name} reports the WWID ${reported}, and stack.ini says ${spec.wwid}`);
}

/** Its map is about to follow the disk. A write before that would make the disk look like an older copy. */
function requireChecked({ name, gate, state, isMonitored, disabled, removal }: Path): void {
  const isDue = isMonitored && !disabled && !removal && (state === 'unchecked' || state === 'down');
  if (isDue && !gate.landmarks) throw new NotYet(`the path ${name} has yet to pass its check`);
}

export function diskOfSource(source: string): string {
  return isPathName(source) ? `path ${source}` : withoutSecrets(source);
}

/** Checks the files, URIs and paths that tables name against what is remembered of them, and keeps that up to date. */
export class DirectDisks {
  private readonly uses = new WeakMap<Marked, Use>();
  private readonly ways = new WeakMap<FollowedDisk, Set<Use>>();

  constructor(
    private readonly mapper: Mapper,
    private readonly monitor: Monitor,
    private readonly memory: DiskMemory,
    /** Whether a record relies on the disk. A table may take any other at its word. */
    private readonly isRelied: (disk: string) => boolean,
  ) {}

  async admit(owner: MappedDevice, entry: Entry, peers: readonly Entry[]): Promise<(() => Promise<void>) | undefined> {
    const { disk: marked } = entry;
    if (!marked) return undefined;
    const { lower } = marked;
    const disk = diskOfSource(entry.source());
    const link = lower instanceof ReconnectingDevice ? lower : undefined;
    const path = this.monitor.paths.withNumber(entry.number);
    if (path?.wwid !== undefined && !path.blacklisted) {
      requireStatedWwid(path, link?.identity.wwid);
      const needsVetting = !path.gate.isTrusted && this.isRelied(disk);
      if (needsVetting) await this.memory.vet(diskOfMap(path.wwid), lower, link && uniqueWwid(link.identity));
      else if (!path.gate.isTrusted) await this.memory.forgetIfReleased(diskOfMap(path.wwid));
      if (needsVetting) requireChecked(path);
      path.link.vet = (connection) => this.vetOutsideMap(path, connection);
      return undefined;
    }
    const alias = link && this.pathLike(link, disk);
    if (alias) {
      await this.admitBeside(alias, marked, link);
      if (this.isRelied(disk) && withoutSecrets(alias.spec.uri) === disk) requireChecked(alias);
      return undefined;
    }
    const use = this.uses.get(marked) ?? { marked, name: disk, link, users: 0, turn: new Mutex() };
    this.uses.set(marked, use);
    // What is written down one path shows through the others, unless they are files.
    const peer = link && peers.map((other) => other.disk && this.uses.get(other.disk)).find((other) => other?.link);
    await use.turn.run(async () => {
      if (use.users === 0) await this.begin(use, peer?.followed && peer);
      else if (peer?.followed && peer.followed !== use.followed) await this.merge(peer.followed, use.followed!);
      use.users++;
    });
    return () => use.turn.run(async () => (--use.users > 0 ? undefined : this.end(use, owner)));
  }

  /** The name of a disk at or under the entry that lacked some of its landmarks. */
  changedUnder(entry: Entry): string | undefined {
    const { device } = entry;
    if (device instanceof MappedDevice)
      return [...(device.live?.dependencies.values() ?? [])].map((lower) => this.changedUnder(lower)).find(Boolean);
    const link = entry.disk?.lower;
    const name = diskOfSource(entry.source());
    const path = link instanceof ReconnectingDevice ? this.pathLike(link, name) : undefined;
    const wwid = this.monitor.paths.withNumber(entry.number)?.wwid ?? path?.wwid;
    return [name, ...(wwid === undefined ? [] : [diskOfMap(wwid)])].find((disk) => this.memory.hasChanged(disk));
  }

  countedAt(disk: string, offset: number): string | undefined {
    const paths = this.monitor.paths.listed.filter(({ name }) => diskOfSource(name) === disk);
    const names = [disk, ...paths.map(({ spec }) => withoutSecrets(spec.uri))];
    return names.map((name) => this.mapper.contract.facts.countedAt(name, offset)).find((id) => id !== undefined);
  }

  private async begin(use: Use, peer: Use | undefined): Promise<void> {
    const { name, link } = use;
    const { lower } = use.marked;
    const generation = link?.generation;
    const mustVet = this.isRelied(name);
    if (peer && mustVet) await this.requireSame(use, peer);
    const terms = { token: tokenOf(use), size: () => lower.size };
    const followed = peer?.followed ?? (await this.memory.follow(name, lower, terms, mustVet));
    if (link?.generation !== generation) {
      if (!peer) await followed.stop(followed.wasKnown ? 'kept' : 'dropped');
      throw new Outage(`${name} reconnected while it was being checked`);
    }
    this.attach(use, followed);
    if (link)
      link.vet = async (connection) =>
        use.followed?.vet(connection as Connection & BlockDevice, uniqueWwid(connection.identity), name);
    if (peer) await followed.addName(name, tokenOf(use));
  }

  private async requireSame(use: Use, peer: Use): Promise<void> {
    const { lower } = use.marked;
    await this.memory.vet(use.name, lower, tokenOf(use));
    const offset = await differenceBetween(peer.marked.lower, lower, peer.followed!.landmarks.present);
    if (offset !== undefined)
      throw new NotOurs(`${use.name} and ${peer.name} were one disk, and differ near byte ${offset}`);
  }

  private attach(use: Use, followed: FollowedDisk): void {
    const ways = this.ways.get(followed) ?? new Set();
    this.ways.set(followed, ways.add(use));
    use.followed = followed;
    use.marked.landmarks = followed.landmarks;
    if (ways.size > 1) followed.onFlushed = () => ways.forEach((way) => void this.prove(way).catch(retriedLater));
  }

  /** Two disks that were alike when the table was loaded differ after its first write. A new connection is then refused. */
  private async prove(use: Use): Promise<void> {
    const { link, followed, shownOn } = use;
    if (!link?.isConnected || shownOn === link.generation) return;
    use.shownOn = link.generation;
    const sightings = await followed!.look(link).catch((error: unknown) => {
      use.shownOn = shownOn;
      throw error;
    });
    if (sightings.some(({ shows }) => shows !== 'it')) link.abandon('it lacks what another path has written');
  }

  /** A reload has put a new path before one whose disk is known already. */
  private async merge(newer: FollowedDisk, older: FollowedDisk): Promise<void> {
    const ways = [...this.ways.get(newer)!];
    for (const way of ways) this.attach(way, older);
    await newer.stop('dropped');
    for (const way of ways) await older.addName(way.name, tokenOf(way));
  }

  private async end(use: Use, owner: MappedDevice): Promise<void> {
    const { name, marked, link } = use;
    const followed = use.followed!;
    const ways = this.ways.get(followed)!;
    // What a failed attempt to restore has seen proves nothing.
    const isWorthKeeping = owner.removed || followed.wasKnown;
    const keepsRecord = isWorthKeeping && (this.mapper.isClosing || this.isRelied(name));
    ways.delete(use);
    if (ways.size === 0)
      await followed.stop(keepsRecord ? 'kept' : 'dropped', link?.isConnected === false ? undefined : marked.lower);
    else if (!keepsRecord) await followed.dropName(name);
    marked.landmarks = use.followed = undefined;
  }

  /** A path of a map that leads to the same disk as the URI. */
  private pathLike(link: ReconnectingDevice, uri: string): Path | undefined {
    const wwid = uniqueWwid(link.identity);
    const isSame = (path: Path): boolean =>
      withoutSecrets(path.spec.uri) === uri ||
      (wwid !== undefined && [path.wwid, path.link.identity.standardWwid].includes(wwid));
    return this.monitor.paths.listed.find((path) => path.wwid !== undefined && !path.blacklisted && isSame(path));
  }

  /** A disk has one record. With two, each route would overwrite the other's landmarks. */
  private async admitBeside(path: Path, marked: Marked, link: ReconnectingDevice): Promise<void> {
    const disk = diskOfMap(path.wwid!);
    const vet = (device: BlockDevice): Promise<void> => {
      const token = uniqueWwid(link.identity);
      return this.monitor.maps.of(path)?.disk?.vet(device, token) ?? this.memory.vet(disk, device, token);
    };
    marked.alias = path.gate.disk;
    marked.aliasName = disk;
    link.vet = (connection) => vet(connection as Connection & BlockDevice);
    await vet(link);
    await this.memory.forgetIfReleased(disk);
  }

  /** A map checks each new connection of its paths. A table on a path that has no map yet needs the same. */
  private async vetOutsideMap(path: Path, connection: Connection): Promise<void> {
    const { wwid, gate } = path;
    if (wwid === undefined || gate.trustedGeneration !== undefined || gate.disk.tables === 0) return;
    requireStatedWwid(path, connection.identity.wwid);
    await this.memory.vet(diskOfMap(wwid), connection as Connection & BlockDevice, uniqueWwid(connection.identity));
  }
}
