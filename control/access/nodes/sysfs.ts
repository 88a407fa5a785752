// The parts of /sys and /proc that describe block devices.
import { GiB, KiB, SECTOR } from '../../../core/runtime/units.js';
import type { DiskInfo } from '../../ioctl/codec/block-layer.js';
import { type Disks, folder, type Folder, link, type Node } from './node.js';

type Value = string | number | boolean | Node | undefined;

const DEVICES =
  'Character devices:\n 10 misc\n\nBlock devices:\n  7 loop\n  8 sd\n 65 sd\n 66 sd\n 67 sd\n253 device-mapper';

function attributes(values: Record<string, Value>): Folder {
  const nodeOf = (value: Value): Node =>
    typeof value === 'object'
      ? value
      : { kind: 'text', text: `${typeof value === 'boolean' ? Number(value) : value}\n` };
  return folder(() =>
    Object.entries(values).flatMap(([name, value]) => (value === undefined ? [] : [[name, nodeOf(value)] as const])),
  );
}

function linksTo(disks: DiskInfo[], up: string, nameOf = ({ kernelName }: DiskInfo) => kernelName): Folder {
  return folder(() => disks.map((disk) => [nameOf(disk), link(up + disk.kernelName)]));
}

function diskFolder(disk: DiskInfo, disks: Disks): Folder {
  const { number, kernelName, size, sectorSize, readOnly, discards, mapped, loop } = disk;
  const [major, minor] = number.split(':');
  const backing =
    loop ?? (disk.kind === 'image' ? { file: disk.source, offset: 0, sizeLimit: 0, autoclear: true } : undefined);
  // Nothing is read ahead, but LVM and libdevmapper always set it.
  const readAhead: Node = { kind: 'text', text: '0\n', takesWrites: true };
  return attributes({
    dev: number,
    size: size / SECTOR,
    ro: readOnly,
    removable: 0,
    hidden: 0,
    range: 1,
    ext_range: 1,
    alignment_offset: 0,
    discard_alignment: 0,
    uevent: `MAJOR=${major}\nMINOR=${minor}\nDEVNAME=${kernelName}\nDEVTYPE=disk`,
    holders: linksTo(
      [...disks.values()].filter(({ lowers }) => lowers.includes(number)),
      '../../../',
    ),
    slaves: linksTo(
      disk.lowers.flatMap((lower) => disks.get(lower) ?? []),
      '../../../',
    ),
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
    loop:
      backing &&
      attributes({
        backing_file: backing.file,
        offset: backing.offset,
        sizelimit: backing.sizeLimit,
        autoclear: backing.autoclear,
        partscan: 0,
        dio: 0,
      }),
  });
}

/** Each is mounted where its name says. */
export function sysFolders(disks: Disks): Folder {
  const all = [...disks.values()];
  const described = (disk: DiskInfo): Folder => folder(() => diskFolder(disk, disks).entries());
  return attributes({
    block: folder(() => all.map((disk) => [disk.kernelName, described(disk)])),
    'dev-block': linksTo(all, '../../block/', ({ number }) => number),
    'class-block': linksTo(all, '../../block/'),
    empty: folder(() => []),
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
    misc: '236 device-mapper\n237 loop-control',
    partitions: ['major minor  #blocks  name', '', ...lines].join('\n'),
  });
}
