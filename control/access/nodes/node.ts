import { IMAGE_MAJOR } from '../../../core/target-api/names.js';
import type { DiskInfo } from '../../ioctl/codec/block-layer.js';
import type { OpenDisk } from './open-disks.js';

export type Disks = ReadonlyMap<string, DiskInfo>;

export interface Folder {
  kind: 'folder';
  entries(): ReadonlyMap<string, Node>;
  /** Finds what is there without being listed. */
  unlisted?: ((name: string) => Node | undefined) | undefined;
}

/** The preloaded library shows a `disk` as a block device, while a `file` stays one. A `special` cannot be opened. */
export type Node =
  | Folder
  | { kind: 'link'; target: string }
  | { kind: 'text'; text: string; takesWrites?: boolean }
  | { kind: 'special'; rdev: number }
  | { kind: 'disk'; number: string }
  | { kind: 'file'; disk: OpenDisk; readOnly: boolean };

export interface Tree {
  rootOf(disks: Disks): Folder;
  /** Whether the path is there whatever devices there are. */
  isFixed(path: string): boolean;
  /** Learns what the list of devices does not tell about the path. That of a folder to be listed ends with a slash. */
  prepare?(path: string): Promise<void>;
  /** The user and the group. */
  readonly owner: readonly number[];
}

/** `list` is called when it is first needed. */
export function folder(list: () => Iterable<readonly [string, Node]>, unlisted?: Folder['unlisted']): Folder {
  let entries: Map<string, Node> | undefined;
  return { kind: 'folder', entries: () => (entries ??= new Map(list())), unlisted };
}

/** As in Linux, the name of a loop device is there before it is attached. Returns its number. */
export function freeLoop(disks: Disks, name: string): string | undefined {
  const number = `${IMAGE_MAJOR}:${name.slice('loop'.length)}`;
  return /^loop(0|[1-9]\d{0,5})$/.test(name) && !disks.has(number) ? number : undefined;
}

export function link(target: string): Node {
  return { kind: 'link', target };
}

export function childOf(parent: Node | undefined, name: string): Node | undefined {
  return parent?.kind === 'folder' ? (parent.entries().get(name) ?? parent.unlisted?.(name)) : undefined;
}
