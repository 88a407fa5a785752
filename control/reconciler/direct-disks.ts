import type { BlockDevice } from '../../core/block/block-device.js';
import type { Marked } from '../../core/block/landmarks.js';
import type { Entry, MappedDevice, Mapper } from '../../core/mapper/index.js';
import { type Connection, uniqueWwid } from '../../core/protocols/initiator/connection.js';
import { Mutex } from '../../core/runtime/async.js';
import { NotOurs, Outage } from '../../core/runtime/errors.js';
import { FileDevice, ReconnectingDevice, withoutSecrets } from '../../core/transports/index.js';
import { diskOfMap, type Monitor, type Path } from '../monitor/index.js';
import { type DiskMemory, type FollowedDisk, holdsLandmarks, isPathName } from '../state/index.js';

interface Use {
  users: number;
  followed?: FollowedDisk | undefined;
  readonly turn: Mutex;
}

export function diskOfSource(source: string): string {
  return isPathName(source) ? `path ${source}` : withoutSecrets(source);
}

/** Checks the files, URIs and paths that tables name against what is remembered of them, and keeps that up to date. */
export class DirectDisks {
  private readonly uses = new WeakMap<Marked, Use>();

  constructor(
    private readonly mapper: Mapper,
    private readonly monitor: Monitor,
    private readonly memory: DiskMemory,
    /** Whether a record relies on the disk. A table may take any other at its word. */
    private readonly isRelied: (disk: string) => boolean,
  ) {}

  async admit(owner: MappedDevice, entry: Entry): Promise<(() => Promise<void>) | undefined> {
    const { disk: marked } = entry;
    if (!marked) return undefined;
    const { lower } = marked;
    const disk = diskOfSource(entry.source());
    const link = lower instanceof ReconnectingDevice ? lower : undefined;
    const path = this.monitor.paths.withNumber(entry.number);
    if (path?.wwid !== undefined && !path.blacklisted) {
      const needsVetting = !path.gate.isTrusted && this.isRelied(disk);
      if (needsVetting) await this.memory.vet(diskOfMap(path.wwid), lower, link && uniqueWwid(link.identity));
      path.link.vet = (connection) => this.vetOutsideMap(path, connection);
      return undefined;
    }
    const twin = link && this.pathLike(link, disk);
    if (twin) return this.admitBeside(twin, marked, link);
    const use = this.uses.get(marked) ?? { users: 0, turn: new Mutex() };
    this.uses.set(marked, use);
    await use.turn.run(async () => {
      if (use.users === 0) {
        const token = lower instanceof FileDevice ? lower.facts.token : link && uniqueWwid(link.identity);
        const generation = link?.generation;
        const followed = await this.memory.follow(disk, lower, { token, mustVet: this.isRelied(disk) });
        if (link?.generation !== generation) {
          await followed.stop(followed.wasKnown);
          throw new Outage(`${disk} reconnected while it was being checked`);
        }
        [use.followed, marked.landmarks] = [followed, followed.landmarks];
        // An image that other hosts may lock and rewrite is known by its WWID alone.
        if (link && !link.lock) link.vet = (connection) => requireLandmarks(marked, connection, disk);
      }
      use.users++;
    });
    return () =>
      use.turn.run(async () => {
        if (--use.users > 0) return;
        // What a failed attempt to restore has seen proves nothing.
        const isWorthKeeping = owner.removed || use.followed!.wasKnown;
        const keepsRecord = isWorthKeeping && (this.mapper.isClosing || this.isRelied(disk));
        await use.followed!.stop(keepsRecord, link?.isConnected === false ? undefined : lower);
        marked.landmarks = undefined;
      });
  }

  /** A path of a map that leads to the same disk as the URI. */
  private pathLike(link: ReconnectingDevice, uri: string): Path | undefined {
    const wwid = uniqueWwid(link.identity);
    const isSame = (path: Path): boolean =>
      withoutSecrets(path.spec.uri) === uri || (wwid !== undefined && wwid === path.wwid);
    return this.monitor.paths.listed.find((path) => path.wwid !== undefined && !path.blacklisted && isSame(path));
  }

  /** A disk has one record. With two, each route would overwrite the other's landmarks. */
  private async admitBeside(path: Path, marked: Marked, link: ReconnectingDevice): Promise<undefined> {
    const disk = diskOfMap(path.wwid!);
    const vet = (device: BlockDevice): Promise<void> => this.memory.vet(disk, device, uniqueWwid(link.identity));
    marked.twin = path.gate.disk;
    link.vet = (connection) => vet(connection as Connection & BlockDevice);
    await vet(link);
    return undefined;
  }

  /** A map checks each new connection of its paths. A table on a path that has no map yet needs the same. */
  private async vetOutsideMap({ wwid, gate }: Path, connection: Connection): Promise<void> {
    if (wwid === undefined || gate.trustedGeneration !== undefined || gate.disk.tables === 0) return;
    await this.memory.vet(diskOfMap(wwid), connection as Connection & BlockDevice, uniqueWwid(connection.identity));
  }
}

async function requireLandmarks(marked: Marked, connection: Connection, disk: string): Promise<void> {
  if (!(await holdsLandmarks(connection, marked.landmarks?.present ?? [])))
    throw new NotOurs(`${disk} came back as another disk: it lacks what was written to it`);
}
