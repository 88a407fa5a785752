// The memory limit of a container or a service. `process.constrainedMemory` looks only at the process's own control group.
// But a limit binds all groups below it, and those of a systemd slice or a pod are set further up.
import { readFileSync } from 'node:fs';
import { join, relative } from 'node:path';
import { attempt } from '../../../core/runtime/async.js';

type ReadFile = (path: string) => string | undefined;

interface Version {
  /** Finds our group in /proc/self/cgroup. */
  group: RegExp;
  /** Matches the end of its line in /proc/self/mountinfo. */
  mount: RegExp;
  limitsIn(folder: string, read: ReadFile): (string | undefined)[];
}

const VERSIONS: Version[] = [
  {
    group: /^\d+:(?:[^:\n]*,)?memory(?:,[^:\n]*)?:(.*)$/m,
    mount: / - cgroup \S+ (?:\S*,)?memory(?:,|$)/,
    // This also covers the groups above that a container cannot see. The soft limit binds nobody while the host has room.
    limitsIn: (folder, read) => [
      /^hierarchical_memory_limit (\d+)$/m.exec(read(join(folder, 'memory.stat')) ?? '')?.[1],
      read(join(folder, 'memory.limit_in_bytes')),
    ],
  },
  {
    group: /^0::(.*)$/m,
    mount: / - cgroup2 /,
    // Above `memory.high`, the kernel slows the process down until it is useless.
    limitsIn: (folder, read) => ['memory.max', 'memory.high'].map((name) => read(join(folder, name))),
  },
];

function readIfThere(path: string): string | undefined {
  return attempt(() => readFileSync(path, 'utf8'));
}

function unescaped(path: string): string {
  return path.replace(/\\([0-7]{3})/g, (_, octal: string) => String.fromCharCode(parseInt(octal, 8)));
}

/** The folders of the group and of those above it, as far as that mount shows them. A container's mount begins at its own. */
function foldersOf(group: string, mount: string): string[] {
  const [root, mountPoint] = mount.split(' ').slice(3, 5).map(unescaped) as [string, string];
  const names = relative(root, group).split('/').filter(Boolean);
  // A group outside the namespace of its process has ".." in its name.
  if (names[0] === '..' || group.split('/').includes('..')) return [];
  return [mountPoint, ...names.map((_, last) => join(mountPoint, ...names.slice(0, last + 1)))];
}

/** In bytes. Infinity if there is none, or none can be seen. */
export function cgroupMemoryLimit(read: ReadFile = readIfThere): number {
  const groups = read('/proc/self/cgroup') ?? '';
  const mounts = (read('/proc/self/mountinfo') ?? '').split('\n');
  const limits = VERSIONS.flatMap((version) => {
    const group = version.group.exec(groups)?.[1];
    if (group === undefined) return [];
    const folders = mounts.filter((mount) => version.mount.test(mount)).flatMap((mount) => foldersOf(group, mount));
    return folders.flatMap((folder) => version.limitsIn(folder, read));
  });
  // "max" is no number, and version 1 has nearly 2^63 in its place.
  return Math.min(...limits.map((limit) => parseInt(limit ?? '')).filter(Number.isSafeInteger));
}
