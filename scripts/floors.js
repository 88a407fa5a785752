// The floors of each folder, bottom first, and the ESLint rule that holds them.
import { existsSync } from 'node:fs';
import { dirname, join, relative, resolve } from 'node:path';
import { fileURLToPath } from 'node:url';

const ROOT = fileURLToPath(new URL('..', import.meta.url));

/**
 * A room may import the rooms on lower floors, and none on its own. The files that lie directly in a folder stand above
 * all its rooms. In a folder that has `'*'`, any other room stands there.
 */
export const FLOORS = {
  '.': ['selectors', 'core conf', 'control'],
  conf: ['text', 'keywords', 'document', 'settings', 'checks review'],
  core: ['runtime', 'block', 'guard', 'protocols formats target-api', 'transports volume', 'mapper targets'],
  'core/guard': ['ring'],
  'core/protocols': ['wire initiator', 'nbd nvme scsi rbd', 'iscsi'],
  'core/protocols/scsi': ['commands', 'vendors'],
  'core/protocols/nbd': ['codec', 'server client'],
  'core/formats': [
    'ownership partitions',
    'persistent-data',
    'cache dm-vdo era integrity log-writes lvm raid snapshot thin writecache zoned',
  ],
  'core/formats/persistent-data': ['blocks', 'transactions', 'btree', 'arrays space-maps', 'stores'],
  'core/volume': ['records', 'packing log', 'maps', 'locality upkeep', 'io', 'ahead recovery', 'cold repair', 'disks'],
  'core/transports': ['file reconnecting'],
  'core/mapper': ['tables statistics', 'facts', 'devices'],
  'core/targets': ['*'],
  'core/targets/cache': ['tiers', 'blocks writes'],
  'core/targets/cache/blocks': ['policies'],
  'core/targets/raid': ['array', 'levels mirror'],
  control: ['system', 'ioctl state', 'multipath access', 'stack', 'daemon drills', 'cli'],
  'control/system': ['text', 'host', 'site'],
  'control/multipath': ['monitor', 'multipathd'],
  'control/access': ['nodes', 'attach mounts'],
  'control/stack': ['arrays fencing', 'reconciler'],
  'control/cli': ['terminal', 'metadata', 'tools'],
  'control/ioctl': ['codec', 'client server'],
  'control/multipath/monitor': ['paths', 'maps'],
  'control/cli/tools': ['*'],
  'control/daemon': ['restart'],
  'control/drills': ['storage'],
};

/** The lower floors that a room must do without. */
const APART = { conf: ['selectors'] };

function floorOf(folder, room) {
  const floors = (FLOORS[folder] ?? []).map((rooms) => rooms.split(' '));
  if (room === undefined) return floors.length;
  return [room, '*'].map((name) => floors.findIndex((rooms) => rooms.includes(name))).find((floor) => floor >= 0);
}

/** Both are paths from the root. Returns what is wrong with the import, if anything is. */
export function breachOf(importer, imported) {
  const [from, to] = [importer, imported].map((file) =>
    dirname(file)
      .split('/')
      .filter((name) => name !== '.'),
  );
  let depth = 0;
  while (depth < from.length && from[depth] === to[depth]) depth++;
  const folder = from.slice(0, depth).join('/') || '.';
  const ours = from[depth];
  const theirs = to[depth];
  if (ours === undefined && theirs === undefined) return undefined;
  const unplaced = [ours, theirs].find((room) => floorOf(folder, room) === undefined);
  if (unplaced) return `${join(folder, unplaced)} has no floor; give it one in scripts/floors.js`;
  if (floorOf(folder, theirs) >= floorOf(folder, ours) || APART[join(folder, ours ?? '')]?.includes(theirs))
    return `${join(folder, ours ?? '')} may not use ${theirs ? join(folder, theirs) : imported}, which is not below it`;
  for (let end = depth + 1; end <= to.length; end++) {
    const entry = join(...to.slice(0, end), 'index');
    if (existsSync(join(ROOT, `${entry}.ts`)))
      return imported === `${entry}.js` ? undefined : `use ${to.slice(0, end).join('/')} through its index.ts`;
  }
  return undefined;
}

export const floors = {
  create(context) {
    const check = ({ source }) => {
      if (!source?.value?.startsWith('.')) return;
      const imported = resolve(dirname(context.filename), source.value);
      const message = breachOf(relative(ROOT, context.filename), relative(ROOT, imported));
      if (message) context.report({ node: source, message });
    };
    return {
      ImportDeclaration: check,
      ImportExpression: check,
      ExportNamedDeclaration: check,
      ExportAllDeclaration: check,
    };
  },
};
