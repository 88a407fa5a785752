// What the folders hold, worked out from the daemon's devices.
import { isDiskDevice, splitDiskName } from '../../../core/target-api/disk-names.js';
import { IMAGE_MAJOR } from '../../../core/target-api/names.js';
import type { DiskInfo } from '../../ioctl/codec/block-layer.js';
import type { ServerPlan } from './launch.js';
import { type Disks, folder, type Folder, link, type Node, type Tree } from './node.js';
import { LOOP_CONTROL, type OpenDisk } from './open-disks.js';
import { procFiles, sysFolders } from './sysfs.js';

const MAPPER_CONTROL = 0x0aec;
/** As Linux has them before any is used. */
const SPARE_LOOPS = 8;

const ATTRIBUTE = /^\/sys\/block\/[^/]+\/(?!loop|holders\/|slaves\/)/;

function diskNode(number: string): Node {
  return { kind: 'disk', number };
}

/** LVM joins the names of group, volume and layer with a dash, and doubles the dashes in each. */
function lvmNames({ mapped, number }: DiskInfo, used: ReadonlySet<string>): string[] | undefined {
  const parts = mapped?.uuid.startsWith('LVM-') ? mapped.name.match(/(?:[^-]|--)+/g) : undefined;
  if (parts?.length !== 2) return undefined;
  // A part of another volume gets a link only while it is active by itself. Other inner devices have a longer UUID.
  const isPart = /_(tmeta|tdata|cmeta|cdata|corig|pmspare|mlog|[mr](image|meta)_\d+)$/.test(parts[1]!);
  const isHidden = isPart ? used.has(number) : mapped!.uuid.includes('-', 'LVM-'.length);
  return isHidden ? undefined : parts.map((part) => part.replaceAll('--', '-'));
}

/** A volume's disks lie in a folder, as a group's volumes do. */
function volumeGroups(disks: Disks): [string, Node][] {
  const groups = new Map<string, Map<string, Node>>();
  const used = new Set([...disks.values()].flatMap(({ lowers }) => lowers));
  for (const disk of disks.values()) {
    const { mapped } = disk;
    const [group, volume] = (mapped && isDiskDevice(mapped) ? splitDiskName(mapped.name) : lvmNames(disk, used)) ?? [];
    if (!group) continue;
    if (!groups.has(group)) groups.set(group, new Map());
    groups.get(group)!.set(volume!, link(`/dev/mapper/${disk.mapped!.name}`));
  }
  return [...groups].map(([name, volumes]) => [name, folder(() => volumes)]);
}

/** A file that a table names has no node, or LVM would find each of its volumes twice. */
function devFolder(disks: Disks, fixed: [string, Node][]): Folder {
  const all = [...disks.values()];
  const mapper = folder(() => [
    ['control', { kind: 'special', rdev: MAPPER_CONTROL }],
    ...all.flatMap(({ mapped, number }): [string, Node][] => (mapped ? [[mapped.name, diskNode(number)]] : [])),
  ]);
  const spareLoop = (name: string): Node | undefined => {
    const number = `${IMAGE_MAJOR}:${name.slice('loop'.length)}`;
    return /^loop(0|[1-9]\d{0,5})$/.test(name) && !disks.has(number) ? diskNode(number) : undefined;
  };
  const entries = (): [string, Node][] => [
    ...volumeGroups(disks),
    ...Array.from({ length: SPARE_LOOPS }, (_, minor) => `loop${minor}`).flatMap((name): [string, Node][] => {
      const node = spareLoop(name);
      return node ? [[name, node]] : [];
    }),
    ...all.flatMap(({ kind, kernelName, number }): [string, Node][] =>
      kind === 'image' ? [] : [[kernelName, diskNode(number)]],
    ),
    ['mapper', mapper],
    ['loop-control', diskNode(LOOP_CONTROL)],
    ...fixed,
  ];
  return folder(entries, spareLoop);
}

/** The parts that "dmstack exec" mounts over /dev, /sys and /proc. */
export function systemFolders(placeholders: NonNullable<ServerPlan['placeholders']>): Tree {
  const fixed = placeholders.map(({ name, isFolder, linkTo }): [string, Node] => [
    name,
    linkTo ? link(linkTo) : isFolder ? folder(() => []) : { kind: 'text', text: '' },
  ]);
  const fixedPaths = new Set(fixed.map(([name]) => `/dev/${name}`));
  return {
    // The kernel takes a mount away if what it covers seems to have changed. A disk's attributes last as long as its folder.
    isFixed: (path) =>
      fixedPaths.has(path) || ATTRIBUTE.test(path) || /^\/(dev(\/mapper)?|(sys|proc)(\/[^/]+)?)$/.test(path),
    rootOf: (disks) =>
      folder(() => [
        ['dev', devFolder(disks, fixed)],
        ['sys', sysFolders(disks)],
        ['proc', procFiles(disks)],
      ]),
    owner: [0, 0],
  };
}

export function singleFile(name: string, disk: OpenDisk, readOnly: boolean): Tree {
  return {
    isFixed: () => false,
    rootOf: () => folder(() => [[name, { kind: 'file', disk, readOnly }]]),
    owner: [process.getuid!(), process.getgid!()],
  };
}
