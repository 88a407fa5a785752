// The links that udev and LVM would keep in /dev.
import { coalesced } from '../../../core/runtime/async.js';
import { isDiskDevice, splitDiskName } from '../../../core/target-api/disk-names.js';
import type { DiskInfo, DiskLabels } from '../../ioctl/codec/block-layer.js';
import type { DaemonView } from './daemon-view.js';
import { type Disks, folder, type Folder, link, type Node } from './node.js';

/** The paths for which the devices must be read. */
const NEEDS_LABELS = /^\/dev\/disk\/(by-(part)?(uuid|label)\/|by-id\/($|lvm-pv-))/;
const MAP_UUID = /^(?:part(\d+)-)?mpath-(.+)/s;

type Names = (disk: DiskInfo) => (string | undefined)[];

function lowersOf(disks: Disks): Set<string> {
  return new Set([...disks.values()].flatMap(({ lowers }) => lowers));
}

function isOfLvm({ mapped }: DiskInfo): boolean {
  return mapped?.uuid.startsWith('LVM-') ?? false;
}

/** LVM joins the names of group, volume and layer with a dash, and doubles the dashes in each. */
function lvmNames(disk: DiskInfo, used: ReadonlySet<string>): string[] | undefined {
  const { mapped, number } = disk;
  const parts = isOfLvm(disk) ? mapped!.name.match(/(?:[^-]|--)+/g) : undefined;
  if (parts?.length !== 2) return undefined;
  // A part of another volume gets a link only while it is active by itself. Other inner devices have a longer UUID.
  const isPart = /_(tmeta|tdata|vdata|cmeta|cdata|corig|pmspare|mlog|[mr](image|meta)_\d+)$/.test(parts[1]!);
  const isHidden = isPart ? used.has(number) : mapped!.uuid.includes('-', 'LVM-'.length);
  return isHidden ? undefined : parts.map((part) => part.replaceAll('--', '-'));
}

/** A volume's disks lie in a folder, as a group's volumes do. */
export function volumeGroups(disks: Disks): [string, Node][] {
  const groups = new Map<string, Map<string, Node>>();
  const used = lowersOf(disks);
  for (const disk of disks.values()) {
    const { mapped } = disk;
    const [group, volume] = (mapped && isDiskDevice(mapped) ? splitDiskName(mapped.name) : lvmNames(disk, used)) ?? [];
    if (!group) continue;
    if (!groups.has(group)) groups.set(group, new Map());
    groups.get(group)!.set(volume!, link(`/dev/mapper/${disk.mapped!.name}`));
  }
  return [...groups].map(([name, volumes]) => [name, folder(() => volumes)]);
}

/**
 * Those that may have a name in /dev/disk, with the first claim to it first. LVM's inner devices and the paths of a map
 * show another device's bytes, and so may any device that a table uses.
 */
function named(disks: Disks): DiskInfo[] {
  const all = [...disks.values()];
  const used = lowersOf(disks);
  const paths = new Set(all.flatMap(({ mapped, lowers }) => (mapped?.uuid.startsWith('mpath-') ? lowers : [])));
  return all
    .filter((disk) => disk.kind !== 'image' && !paths.has(disk.number) && (!isOfLvm(disk) || lvmNames(disk, used)))
    .sort((one, other) => Number(used.has(one.number)) - Number(used.has(other.number)));
}

/** udev keeps UTF-8, and spells the other signs that a name should not have as \xNN. */
function encode(text: string): string {
  return text.replace(/[^\w#+.:=@\u0080-\uffff-]/g, (sign) => `\\x${sign.charCodeAt(0).toString(16).padStart(2, '0')}`);
}

function idsOf({ mapped }: DiskInfo): string[] {
  if (!mapped) return [];
  const [, partition, wwid] = MAP_UUID.exec(mapped.uuid) ?? [];
  // The WWID of a SCSI disk begins with the type of its designator, which is 3 for a world wide name.
  const ofDisk = wwid ? [`scsi-${wwid}`, ...(/^3[\da-f]+$/.test(wwid) ? [`wwn-0x${wwid.slice(1)}`] : [])] : [];
  return [
    `dm-name-${mapped.name}`,
    ...(mapped.uuid ? [`dm-uuid-${mapped.uuid}`] : []),
    ...ofDisk.map((id) => (partition ? `${id}-part${partition}` : id)),
  ].filter((id) => !id.includes('/'));
}

/** /dev/disk. */
export class DiskLinks {
  private labels: Record<string, DiskLabels | undefined> = {};

  constructor(private readonly view: DaemonView) {}

  async prepare(path: string): Promise<void> {
    if (NEEDS_LABELS.test(path)) await this.readLabels();
  }

  folder(disks: Disks): Folder {
    const linksBy = (namesOf: Names): Folder => ({
      kind: 'folder',
      entries: () => {
        const links = named(disks).flatMap((disk) =>
          namesOf(disk).flatMap((name) => (name ? [[name, link(`../../${disk.kernelName}`)] as const] : [])),
        );
        return new Map(links.reverse());
      },
    });
    const linksByText = (textOf: (disk: DiskInfo) => string | undefined): Folder =>
      linksBy((disk) => [encode(textOf(disk) ?? '').replace(/^\.\.?$/, '')]);
    return folder(() => [
      ['by-id', linksBy((disk) => [...idsOf(disk), this.physicalVolumeId(disk)])],
      ['by-uuid', linksByText(({ number }) => this.labels[number]?.uuid)],
      ['by-label', linksByText(({ number }) => this.labels[number]?.label)],
      ['by-partuuid', linksByText((disk) => this.entryOf(disk)?.uuid)],
      ['by-partlabel', linksByText((disk) => this.entryOf(disk)?.label)],
    ]);
  }

  /** One at a time, so that an older reading never takes the place of a newer. */
  private readonly readLabels = coalesced(async () => {
    await this.view.refresh();
    const numbers = named(this.view.disks).map(({ number }) => number);
    this.labels = (await this.view.labelsOf(numbers)) ?? this.labels;
  });

  private physicalVolumeId({ number }: DiskInfo): string | undefined {
    const id = this.labels[number]?.physicalVolume;
    return id && `lvm-pv-uuid-${encode(id)}`;
  }

  /** What the partition table says of a partition, whether a loop device has it or kpartx has mapped it. */
  private entryOf({ partition, mapped, lowers }: DiskInfo): DiskLabels['partitions'][number] | undefined {
    const number = partition?.number ?? Number(/^part(\d+)-/.exec(mapped?.uuid ?? '')?.[1]);
    return this.labels[partition?.whole ?? lowers[0] ?? '']?.partitions.find((entry) => entry.number === number);
  }
}
