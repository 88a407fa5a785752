// Finds the physical volumes of a group among the daemon's devices, and the newest metadata on them.
import type { BlockDevice } from '../../../core/block/block-device.js';
import { type Group, parseUuid, type PhysicalVolume, readPhysicalVolume } from '../../../core/formats/lvm/index.js';
import { type Entry, MappedDevice, type Mapper } from '../../../core/mapper/index.js';
import { settlesWithin } from '../../../core/runtime/environment.js';
import { messageOf } from '../../../core/runtime/errors.js';
import { withoutSecrets } from '../../../core/transports/index.js';
import { NotYet, openLower, presentName, type SavedLower } from '../../state/index.js';

const SILENT_MS = 5000;

/** An error leaves it unknown what the device is. With nothing, it is no physical volume. */
export type Reading = PhysicalVolume | Error | undefined;

export interface GroupOnDisks {
  /** By the source of each device that the group's tables name. */
  readings: Map<string, Reading>;
  /** The newest that is committed, and then what was about to follow it. */
  versions: Group[];
  /** Whether every physical volume that may have a newer one was read. */
  isComplete: boolean;
}

export function isRead(reading: Reading): reading is PhysicalVolume {
  return reading !== undefined && !(reading instanceof Error);
}

function versionsOn(volumes: PhysicalVolume[], id: string): Group[] {
  const newest = (groups: Group[]): Group | undefined =>
    groups.filter((group) => group.id === id).sort((one, other) => other.seqno - one.seqno)[0];
  const committed = newest(volumes.flatMap((volume) => volume.committed));
  const next = newest(volumes.flatMap((volume) => volume.precommitted));
  if (!committed) return [];
  return next && next.seqno > committed.seqno ? [committed, next] : [committed];
}

export class LvmDisks {
  /** A device that hangs has one read waiting, however often it is asked. */
  private readonly reads = new Map<BlockDevice, Promise<Reading>>();

  constructor(private readonly mapper: Mapper) {}

  async read(id: string, lowers: SavedLower[]): Promise<GroupOnDisks> {
    const bySource = new Map(lowers.map((lower) => [lower.source, lower]));
    const readings = new Map(
      await Promise.all([...bySource].map(async ([source, lower]) => [source, await this.readLower(lower)] as const)),
    );
    const volumes = [...readings.values()].filter(isRead);
    const isSeen = (volumeId: string): boolean => volumes.some((volume) => volume.id === volumeId);
    const unseen = (): string[] | undefined => {
      const [newest] = versionsOn(volumes, id);
      return (
        newest &&
        [...newest.physical.values()].flatMap((volume) => (volume.isMissing || isSeen(volume.id) ? [] : volume.id))
      );
    };
    const wanted = unseen();
    if (volumes.length > 0 && wanted?.length !== 0) {
      const others = await Promise.all(this.unused(id).map(({ device }) => this.readDevice(device)));
      // A second device with the same id is a copy, which may have gone its own way.
      volumes.push(
        ...others.filter(isRead).filter((other) => !isSeen(other.id) && (wanted?.includes(other.id) ?? true)),
      );
    }
    return { readings, versions: versionsOn(volumes, id), isComplete: unseen()?.length === 0 };
  }

  /** Where a physical volume may be that none of the group's tables names. */
  private unused(id: string): Entry[] {
    const { mapper } = this;
    const used = new Set(mapper.devices().flatMap(({ live }) => [...(live?.dependencies.values() ?? [])]));
    const isOfGroup = (device: BlockDevice): boolean =>
      device instanceof MappedDevice && parseUuid(device.uuid)?.group === id;
    return mapper.registry.entries().filter((entry) => !used.has(entry) && !isOfGroup(entry.device));
  }

  private async readLower(lower: SavedLower): Promise<Reading> {
    const { mapper } = this;
    const read = async (device: BlockDevice): Promise<Reading> => {
      const reading = await this.readDevice(device);
      if (!(reading instanceof Error)) return reading;
      return new NotYet(`LVM's metadata on ${withoutSecrets(lower.source)} cannot be read: ${messageOf(reading)}`);
    };
    try {
      const name = presentName(mapper, lower, false);
      const open = openLower(mapper, lower);
      if (open) return await read(open.device);
      const { entry, release } = await mapper.registry.open(name, '/', undefined, true);
      return await read(entry.device).finally(release);
    } catch (error) {
      return error as Error;
    }
  }

  private async readDevice(device: BlockDevice): Promise<Reading> {
    if (device.obstacle) return new NotYet(device.obstacle);
    if (device.size === 0) return new NotYet('it has no size yet');
    if (!this.reads.has(device)) {
      const read = readPhysicalVolume(device)
        .catch((error: Error) => error)
        .finally(() => this.reads.delete(device));
      const answers = settlesWithin(this.mapper.environment.clock, SILENT_MS, read);
      this.reads.set(
        device,
        answers.then((isInTime) => (isInTime ? read : new NotYet('it does not answer'))),
      );
    }
    return this.reads.get(device);
  }
}
