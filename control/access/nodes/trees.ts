// What the folders hold, worked out from the daemon's devices.
import type { DiskInfo } from '../../ioctl/codec/block-layer.js';
import type { DaemonView } from './daemon-view.js';
import type { ServerPlan } from './launch.js';
import { type Disks, folder, type Folder, freeLoop, link, type Node, type Tree } from './node.js';
import { LOOP_CONTROL, type OpenDisk } from './open-disks.js';
import { procFiles, sysFolders } from './sysfs.js';
import { DiskLinks, volumeGroups } from './udev-names.js';

const MAPPER_CONTROL = 0x0aec;
/** As Linux has them before any is used. */
const SPARE_LOOPS = 8;

const LASTING = /^\/(dev(\/(mapper|block|disk(\/by-(id|(part)?(uuid|label)))?))?|(sys|proc)(\/[^/]+)?)$/;
/** One that every disk has. Those of a partition begin with the name of its loop device. */
const ATTRIBUTE = /^\/sys\/block\/[^/]+\/(?!loop|vdo|holders\/|slaves\/)/;
/** These change while the devices stay as they are. */
const LIVE_ATTRIBUTE = /^\/sys\/block\/[^/]+\/(vdo\/statistics\/|loop\/backing_file)/;

function diskNode(number: string): Node {
  return { kind: 'disk', number };
}

/** A file that a table names has no node, or LVM would find each of its volumes twice. */
function devFolder(disks: Disks, diskLinks: DiskLinks, fixed: [string, Node][]): Folder {
  const all = [...disks.values()].filter(({ kind }) => kind !== 'image');
  const linksBy = (nameOf: (disk: DiskInfo) => string | undefined): [string, Node][] =>
    all.flatMap((disk) => (nameOf(disk) ? [[nameOf(disk)!, link(`../${disk.kernelName}`)]] : []));
  const control: Node = { kind: 'special', rdev: MAPPER_CONTROL };
  const spareLoop = (name: string): Node | undefined => {
    const number = freeLoop(disks, name);
    return number ? diskNode(number) : undefined;
  };
  const entries = (): [string, Node][] => [
    ['block', folder(() => linksBy(({ number }) => number))],
    ['disk', diskLinks.folder(disks)],
    ...volumeGroups(disks),
    ...Array.from({ length: SPARE_LOOPS }, (_, minor) => `loop${minor}`).flatMap((name): [string, Node][] => {
      const node = spareLoop(name);
      return node ? [[name, node]] : [];
    }),
    ...all.map(({ kernelName, number }): [string, Node] => [kernelName, diskNode(number)]),
    ['mapper', folder(() => [['control', control], ...linksBy(({ mapped }) => mapped?.name)])],
    ['loop-control', diskNode(LOOP_CONTROL)],
    ...fixed,
  ];
  return folder(entries, spareLoop);
}

/** The parts that "dmstack exec" mounts over /dev, /sys and /proc. */
export function systemFolders(placeholders: NonNullable<ServerPlan['placeholders']>, view: DaemonView): Tree {
  const fixed = placeholders.map(({ name, isFolder, linkTo }): [string, Node] => [
    name,
    linkTo ? link(linkTo) : isFolder ? folder(() => []) : { kind: 'text', text: '' },
  ]);
  const fixedPaths = new Set(fixed.map(([name]) => `/dev/${name}`));
  const diskLinks = new DiskLinks(view);
  return {
    // The kernel takes a mount away if what it covers seems to have changed. A disk's attributes last as long as its folder.
    isFixed: (path) => fixedPaths.has(path) || ATTRIBUTE.test(path) || LASTING.test(path),
    async prepare(path) {
      if (path.includes('@')) await view.want(path.replace(/^\/dev\/(mapper\/)?/, ''));
      await (LIVE_ATTRIBUTE.test(path) ? view.reread() : diskLinks.prepare(path));
    },
    rootOf(all) {
      const disks = new Map([...all].filter(([, { isBare }]) => !isBare));
      return folder(() => [
        ['dev', devFolder(disks, diskLinks, fixed)],
        ['sys', sysFolders(disks)],
        ['proc', procFiles(disks)],
      ]);
    },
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
