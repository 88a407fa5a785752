import { SECTOR } from '../../../../core/block/block-device.js';
import {
  hasBootSignature,
  type Partition,
  readPartitions,
} from '../../../../core/formats/partitions/partition-table.js';
import type { MappedDevice, Mapper } from '../../../../core/mapper/index.js';
import { ignore } from '../../../../core/runtime/async.js';
import { settlesWithin } from '../../../../core/runtime/environment.js';
import { messageOf, StackError } from '../../../../core/runtime/errors.js';
import { MAPPED_MAJOR } from '../../../../core/target-api/names.js';
import type { DeviceMapper } from '../../../ioctl/client/client.js';
import type { MultipathMap } from './map.js';

/** How long a deferred removal waits for the last flush of each partition. */
const FLUSH_MS = 250;

/** As kpartx gives them. */
function uuidOf(map: MultipathMap, number: number): string {
  return `part${number}-${map.ref.uuid}`;
}

/** What the names of a map's partitions have before their numbers. */
export function partitionPrefix(name: string, delimiter: string | undefined): string {
  return name + (delimiter ?? (/\d$/.test(name) ? 'p' : ''));
}

function nameOf({ name, settings }: MultipathMap, number: number): string {
  return partitionPrefix(name!, settings.text('partition_delimiter')) + number;
}

/**
 * The devices for the partitions of maps. Like the maps they are not saved, but made again at each start.
 * One that a user has made under the same UUID is left to that user.
 */
export class Partitions {
  /** By UUID, from just before each is made. */
  private readonly owners = new Map<string, MultipathMap>();
  /** For each table of a map, the name under which it was last reviewed. */
  private readonly reviewed = new WeakMap<object, string | undefined>();
  private readonly made = new WeakSet<MappedDevice>();

  constructor(
    private readonly mapper: Mapper,
    private readonly dm: DeviceMapper,
    /** Whether a saved device with this UUID has yet to come back. */
    private readonly isPending: (uuid: string) => boolean,
  ) {}

  owns(uuid: string): boolean {
    return this.owners.has(uuid);
  }

  /** Whether the device of a map has got its partitions, if it has any. */
  areKnown(whole: MappedDevice): boolean {
    return this.made.has(whole);
  }

  onRemoved(uuid: string): void {
    this.owners.delete(uuid);
  }

  of(map: MultipathMap): MappedDevice[] {
    return [...this.owners].flatMap(([uuid, owner]) => (owner === map && this.mapper.withUuid(uuid)) || []);
  }

  /** Whether the map has got another name since its partitions got theirs. */
  areMisnamed(map: MultipathMap): boolean {
    const live = map.device?.live;
    return (
      live !== undefined && this.reviewed.has(live) && this.reviewed.get(live) !== map.name && this.of(map).length > 0
    );
  }

  /** Its partitions are no users of a map, but their users are. */
  isInUse(map: MultipathMap): boolean {
    const parts = this.allOf(map);
    return (
      (this.mapper.withUuid(map.ref.uuid)?.openCount ?? 0) > parts.length ||
      parts.some(({ openCount }) => openCount > 0)
    );
  }

  /** "in use by", and who uses one of its partitions or else the map. */
  describeUse(map: MultipathMap): string {
    const parts = this.allOf(map);
    const open = parts.find(({ openCount }) => openCount > 0);
    return open ? this.mapper.describeUse(open) : this.mapper.describeUse(map.device!, parts);
  }

  /** Reads the table again if the map has been loaded or renamed since the last time. Call outside its turn. */
  async review(map: MultipathMap, device: MappedDevice, firstSector: Buffer): Promise<void> {
    const { live } = device;
    const { name } = map;
    if (!live || this.reviewed.get(live) === name) return;
    const isWanted = hasBootSignature(firstSector) && !map.settings.isOn('skip_kpartx');
    const found = isWanted ? await readPartitions(device) : [];
    this.reviewed.set(live, name);
    if (found.length === 0 && this.of(map).length === 0) return void this.made.add(device);
    await map.turn.run(async () => {
      if (!map.routing || map.isRemovalDeferred || device.removeWhenClosed) return;
      const warn = (error: unknown): void =>
        this.mapper.environment.log.warn(`${map.label}: a partition: ${messageOf(error)}`);
      for (const { uuid } of this.of(map))
        if (!found.some(({ number }) => uuidOf(map, number) === uuid)) await this.dm.remove({ uuid }).catch(warn);
      for (const partition of found) await this.realise(map, device, partition).catch(warn);
      this.made.add(device);
    });
  }

  /** Unless `deferred`, it removes none while the map is in use. */
  async remove(map: MultipathMap, deferred: boolean): Promise<void> {
    const parts = this.allOf(map);
    const open = parts.find(({ openCount }) => openCount > 0);
    if (!deferred && open)
      throw new StackError('EBUSY', `its partition ${open.name} is ${this.mapper.describeUse(open)}`);
    if (!deferred && parts.length > 0 && this.isInUse(map))
      throw new StackError('EBUSY', `${map.label} is ${this.describeUse(map)}`);
    for (const { uuid } of parts) {
      const removal = this.dm.remove({ uuid }, { deferred });
      // The flush may be queued until a path returns, and none can while the caller has the map's turn.
      const mayWait = !deferred || map.activeCount > 0;
      if (mayWait || (await settlesWithin(this.mapper.environment.clock, FLUSH_MS, removal))) await removal;
    }
  }

  /** Also those that somebody else has made. As on Linux, they have kpartx's UUID and are one linear line on the map. */
  private allOf(map: MultipathMap): MappedDevice[] {
    if (!map.device?.openCount) return this.of(map);
    const isPartition = ({ uuid, live }: MappedDevice): boolean =>
      /^part[1-9]\d*-(.*)/s.exec(uuid)?.[1] === map.ref.uuid &&
      live?.segments.length === 1 &&
      live.segments[0]!.type === 'linear' &&
      live.dependencies.has(`${MAPPED_MAJOR}:${map.minor}`);
    return [...new Set([...this.of(map), ...this.mapper.devices().filter(isPartition)])];
  }

  private async realise(map: MultipathMap, whole: MappedDevice, { number, start, length }: Partition): Promise<void> {
    const { dm } = this;
    const uuid = uuidOf(map, number);
    const name = nameOf(map, number);
    const { readOnly } = whole;
    const parameters = `${MAPPED_MAJOR}:${whole.minor} ${start / SECTOR}`;
    const table = `0 ${length / SECTOR} linear ${parameters}`;
    const device = this.mapper.withUuid(uuid);
    if (this.isPending(uuid) || (device && !this.owns(uuid))) return;
    if (!device) {
      this.owners.set(uuid, map);
      await dm.create(name, table, { uuid, readOnly }).catch((error: unknown) => {
        this.owners.delete(uuid);
        throw error;
      });
      return;
    }
    // If it has gone meanwhile, the next review makes it again.
    if (device.removeWhenClosed) await dm.message({ uuid }, '@cancel_deferred_remove').catch(ignore);
    if (device.name !== name) await dm.rename({ uuid }, name);
    const hasMoved = device.live?.targets[0]!.table() !== parameters;
    if (hasMoved && device.openCount > 0)
      throw new StackError(
        'EBUSY',
        `${name} has moved, but stays where it was, since it is ${this.mapper.describeUse(device)}`,
      );
    if (hasMoved || device.size !== length || device.readOnly !== readOnly)
      await dm.replace({ uuid }, table, { readOnly, noflush: true });
  }
}
