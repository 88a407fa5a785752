// Whether the kernel builds on a block device. Opening it with O_EXCL would tell, but needs root, and could make a mount fail.
import { existsSync, readdirSync, readFileSync, readlinkSync } from 'node:fs';
import { basename } from 'node:path';

/** Processes end, and hide from other users. */
function orNothing<T>(read: () => T): T | undefined {
  try {
    return read();
  } catch {
    return undefined;
  }
}

function list(folder: string): string[] {
  return orNothing(() => readdirSync(folder)) ?? [];
}

function text(file: string): string {
  return orNothing(() => readFileSync(file, 'latin1')) ?? '';
}

/** The device numbers that are mounted in any namespace that we can see. */
function mountedNumbers(): Set<string> {
  const namespaces = new Map<string, string>();
  for (const pid of list('/proc').filter((name) => /^\d+$/.test(name)))
    namespaces.set(orNothing(() => readlinkSync(`/proc/${pid}/ns/mnt`)) ?? pid, pid);
  const lines = [...namespaces.values()].flatMap((pid) => text(`/proc/${pid}/mountinfo`).split('\n'));
  return new Set(lines.map((line) => line.split(' ')[2]!));
}

/** True if it or one of its partitions is mounted, swapped to, or part of another device. */
export function isMounted(node: string): boolean {
  const disk = basename(node);
  const names = [disk, ...list(`/sys/block/${disk}`).filter((name) => name.startsWith(disk))];
  // Most file systems list their devices here, whichever namespace has the mount.
  const folders = [
    ...list('/sys/fs').map((type) => `/sys/fs/${type}`),
    ...list('/sys/fs/btrfs').map((id) => `/sys/fs/btrfs/${id}/devices`),
  ];
  const isHeld = (name: string): boolean =>
    list(`/sys/class/block/${name}/holders`).length > 0 ||
    folders.some((folder) => existsSync(`${folder}/${name}`)) ||
    text('/proc/swaps').includes(`/dev/${name} `);
  if (names.some(isHeld)) return true;
  const mounted = mountedNumbers();
  return names.some((name) => mounted.has(text(`/sys/class/block/${name}/dev`).trim()));
}
