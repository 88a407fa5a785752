// The table line of a volume's named disk or snapshot. Only the daemon makes one, so it is in no registry.
import { Forwarder, type IoKind, type Operation } from '../../block/forwarder.js';
import { Outage } from '../../runtime/errors.js';
import type { LeaseGate } from '../../runtime/lease-gate.js';
import type { DirtyBitmaps, Stretch, Target, TargetType } from '../../target-api/target.js';
import { BLOCK, changesOf, type Disk, type Volume, volumeIdentity, RunBuilder } from '../../volume/index.js';

export const DISK_TARGET = 'vdo-disk';
const LISTED_BITMAPS = 16;

/** The mapped device whose table has the volume. */
export interface VolumeDevice {
  /** `MAJOR:MINOR`. */
  readonly number: string;
  readonly volume: Volume | undefined;
  readonly leaseGate: LeaseGate | undefined;
  /** Runs `work` as a request to that device, so that a suspend holds it and waits for it. */
  serve<T>(kind: IoKind, work: () => Promise<T>): Promise<T>;
}

interface Open {
  volume: Volume;
  disk: Disk;
}

class DiskTarget extends Forwarder implements Target, DirtyBitmaps {
  /** The volume writes again what its device loses. */
  readonly lossCount = 0;
  readonly refusesDiscard = false;
  readonly contentKey: string;
  readonly leaseGate: LeaseGate | undefined;
  private readonly tag: string;

  constructor(
    private readonly below: VolumeDevice,
    private readonly first: Open,
    private readonly readOnly: boolean,
  ) {
    super();
    this.tag = first.disk.row.tag;
    this.contentKey = `disk ${first.disk.id} ${this.tag} of the ${volumeIdentity(first.volume.state.log)}`;
    this.leaseGate = below.leaseGate;
  }

  get bitmaps(): DirtyBitmaps {
    return this;
  }

  table(): string {
    return `${this.below.number} ${this.first.disk.id}`;
  }

  /** The sectors that are mapped, as for a thin device. */
  status(): string {
    return String(this.first.disk.mappedBlocks * 8);
  }

  writeOut(): Promise<void> {
    return this.below.serve('write', () => this.present().volume.writeOut());
  }

  /** Each snapshot of the disk names a bitmap of what differs from it. The newest are listed. */
  names(): string[] {
    const { disk } = this.first;
    const others = [...(disk.owner ?? disk).snapshots.values()].filter(({ id }) => !disk.owner || id < disk.id);
    return others
      .sort((one, other) => other.id - one.id)
      .slice(0, LISTED_BITMAPS)
      .map(({ row }) => row.name);
  }

  has(name: string): boolean {
    return baseOf(this.first.disk, name) !== undefined;
  }

  describe(name: string, offset: number, length: number): Promise<Stretch[]> {
    return this.below.serve('extents', async () => {
      const { disk } = this.present();
      const base = baseOf(disk, name);
      if (!base) return [{ length, isChanged: true }];
      const end = offset + length;
      const changes = await changesOf(disk, base, Math.floor(offset / BLOCK), Math.ceil(end / BLOCK));
      const stretches: Stretch[] = [];
      const { extendTo } = new RunBuilder(stretches, 'isChanged', offset, end);
      for (const [first, count] of changes.runs) {
        extendTo(first, false);
        extendTo(first + count, true);
      }
      extendTo(changes.end, false);
      return stretches;
    });
  }

  protected forward<T>(kind: IoKind, offset: number, _length: number, operation: Operation<T>): Promise<T> {
    return this.below.serve(kind, () => {
      const { volume, disk } = this.present();
      return operation(volume.disks.ioOf(disk), offset);
    });
  }

  /** A volume that was opened anew may lack unflushed writes, so only a reader goes on with it. */
  private present(): Open {
    const { volume } = this.below;
    const isSame = volume === this.first.volume;
    const disk = isSame || this.readOnly ? volume?.disks.catalog.byId.get(this.first.disk.id) : undefined;
    if (disk?.row.tag !== this.tag) throw new Outage('its volume has been closed, or no longer holds it');
    return { volume: volume!, disk };
  }
}

function baseOf(disk: Disk, name: string): Disk | undefined {
  return (disk.owner ?? disk).snapshots.get(name.replace(/^@/, ''));
}

/** The type of a line for that one disk. */
export function diskTarget(below: VolumeDevice, volume: Volume, disk: Disk): TargetType {
  return {
    name: DISK_TARGET,
    version: [1, 0, 0],
    usage: '',
    async create(_args, context) {
      // What is staged ends with the daemon, so no ring need keep its writes.
      await context.open(below.number, 0, disk.row.kind === 'disk' ? 'inside' : 'read only');
      return new DiskTarget(below, { volume, disk }, context.readOnly);
    },
  };
}
