// The parts of /sys and /proc that describe block devices.
import { GiB, KiB, SECTOR } from '../../../core/runtime/units.js';
import { IMAGE_MAJOR, PARTITION_MINORS } from '../../../core/target-api/names.js';
import type { DiskInfo } from '../../ioctl/codec/block-layer.js';
import { type Disks, folder, type Folder, freeLoop, link, type Node } from './node.js';

type Value = string | number | boolean | Node | undefined;

const DEVICES =
  'Character devices:\n 10 misc\n\nBlock devices:\n  7 loop\n  8 sd\n 65 sd\n 66 sd\n 67 sd\n253 device-mapper\n259 blkext';

const FREE_LOOP: Omit<DiskInfo, 'number' | 'kernelName'> = {
  kind: 'loop',
  source: '',
  size: 0,
  sectorSize: SECTOR,
  readOnly: false,
  discards: false,
  lowers: [],
};

function attributes(values: Record<string, Value>): Folder {
  const nodeOf = (value: Value): Node =>
    typeof value === 'object'
      ? value
      : { kind: 'text', text: `${typeof value === 'boolean' ? Number(value) : value}\n` };
  return folder(() =>
    Object.entries(values).flatMap(([name, value]) => (value === undefined ? [] : [[name, nodeOf(value)] as const])),
  );
}

/** Below /sys/block. */
function pathOf({ kernelName, partition }: DiskInfo, disks: Disks): string {
  return partition ? `${disks.get(partition.whole)!.kernelName}/${kernelName}` : kernelName;
}

function linksTo(targets: DiskInfo[], disks: Disks, up: string): Folder {
  return folder(() => targets.map((disk) => [disk.kernelName, link(up + pathOf(disk, disks))]));
}

/** What both a whole disk and a partition have. */
function commonValues(
  { number, kernelName, size, readOnly, partition }: DiskInfo,
  disks: Disks,
): Record<string, Value> {
  const [major, minor] = number.split(':');
  const type = partition ? `partition\nPARTN=${partition.number}` : 'disk';
  const holders = [...disks.values()].filter(({ lowers }) => lowers.includes(number));
  return {
    dev: number,
    size: size / SECTOR,
    ro: readOnly,
    alignment_offset: 0,
    discard_alignment: 0,
    subsystem: link('/sys/class/block'),
    uevent: `MAJOR=${major}\nMINOR=${minor}\nDEVNAME=${kernelName}\nDEVTYPE=${type}`,
    holders: linksTo(holders, disks, partition ? '../../../' : '../../'),
  };
}

function partitionsOf({ number }: DiskInfo, disks: Disks): Record<string, Value> {
  const folders = [...disks.values()].flatMap((disk) => {
    const { partition, kernelName } = disk;
    if (partition?.whole !== number) return [];
    const values = { ...commonValues(disk, disks), partition: partition.number, start: partition.start / SECTOR };
    return [[kernelName, attributes(values)] as const];
  });
  return Object.fromEntries(folders);
}

function diskFolder(disk: DiskInfo, disks: Disks): Folder {
  const { kind, sectorSize, discards, mapped, loop, usage } = disk;
  const backing =
    loop ?? (kind === 'image' ? { file: disk.source, offset: 0, sizeLimit: 0, autoclear: true } : undefined);
  const partscan = loop?.partscan ?? false;
  // Nothing is read ahead, but LVM and libdevmapper always set it.
  const readAhead: Node = { kind: 'text', text: '0\n', takesWrites: true };
  const slaves = disk.lowers.flatMap((lower) => disks.get(lower) ?? []);
  return attributes({
    ...commonValues(disk, disks),
    ...partitionsOf(disk, disks),
    removable: 0,
    hidden: 0,
    range: 1,
    ext_range: kind === 'loop' ? PARTITION_MINORS : 1,
    partscan,
    slaves: linksTo(slaves, disks, '../../'),
    bdi: attributes({ read_ahead_kb: readAhead }),
    queue: attributes({
      logical_block_size: sectorSize,
      physical_block_size: sectorSize,
      hw_sector_size: sectorSize,
      minimum_io_size: sectorSize,
      optimal_io_size: 0,
      rotational: 0,
      dax: 0,
      zoned: 'none',
      discard_granularity: discards ? sectorSize : 0,
      discard_max_bytes: discards ? GiB : 0,
      discard_zeroes_data: 0,
      max_sectors_kb: KiB,
      read_ahead_kb: readAhead,
      write_cache: 'write back',
    }),
    dm: mapped && attributes({ ...mapped }),
    vdo:
      usage &&
      attributes({ statistics: attributes({ data_blocks_used: usage.data, logical_blocks_used: usage.logical }) }),
    loop:
      backing &&
      attributes({
        backing_file: backing.file,
        offset: backing.offset,
        sizelimit: backing.sizeLimit,
        autoclear: backing.autoclear,
        partscan,
        dio: 0,
      }),
  });
}

/** Each is mounted where its name says. Free loop devices are not listed, but systemd looks at one before it attaches it. */
export function sysFolders(disks: Disks): Folder {
  const all = [...disks.values()];
  const described = (disk: DiskInfo): Folder => folder(() => diskFolder(disk, disks).entries());
  const free = (kernelName: string): Node | undefined => {
    const number = freeLoop(disks, kernelName);
    return number ? described({ ...FREE_LOOP, number, kernelName }) : undefined;
  };
  const linkToFree = (name: string): Node | undefined => free(name) && link(`../../block/${name}`);
  const linksBy = (key: 'number' | 'kernelName'): [string, Node][] =>
    all.map((disk) => [disk[key], link(`../../block/${pathOf(disk, disks)}`)]);
  return attributes({
    block: folder(() => all.flatMap((disk) => (disk.partition ? [] : [[disk.kernelName, described(disk)]])), free),
    'dev-block': folder(
      () => linksBy('number'),
      (number) => linkToFree(number.replace(`${IMAGE_MAJOR}:`, 'loop')),
    ),
    'class-block': folder(() => linksBy('kernelName'), linkToFree),
  });
}

export function procFiles(disks: Disks): Folder {
  const lines = [...disks.values()].flatMap(({ number, size, kernelName, kind }) => {
    const [major = '', minor = ''] = number.split(':');
    const columns = [major.padStart(4), minor.padStart(7), String(Math.floor(size / KiB)).padStart(10), kernelName];
    return size === 0 || kind === 'image' ? [] : columns.join(' ');
  });
  return attributes({
    devices: DEVICES,
    // Scripts ask for this to be sure of reading the disk, and no node of ours is cached.
    drop_caches: { kind: 'text', text: '', takesWrites: true },
    misc: '236 device-mapper\n237 loop-control',
    partitions: ['major minor  #blocks  name', '', ...lines].join('\n'),
  });
}
