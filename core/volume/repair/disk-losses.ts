import type { Disk } from '../maps/disk.js';
import type { Maps } from '../maps/maps.js';
import { blocksUnder, ROOT_LEVEL } from '../maps/nodes.js';
import { MAX_LOGICAL_BLOCKS } from '../records/layout.js';
import type { Findings } from './findings.js';

const MAX_REMEMBERED_NODES = 2 ** 21;

/**
 * Notes the ranges of each disk and snapshot that lie under a lost page or map to a lost chunk, and resolves with those
 * that have any. A sound node is looked at once, however many share it. It is safe on a volume in use.
 */
export async function findLossesByDisk(
  { catalog, nodes }: Maps,
  findings: Findings,
  isLost: (chunk: number) => boolean,
  giveWay?: () => Promise<void>,
): Promise<Disk[]> {
  const sound = new Set<number>();

  async function isSound(disk: Disk, node: number, level: number, first: number): Promise<boolean> {
    const lose = (block: number, count: number): void => findings.lose(block, count, disk.name, disk.row.blocks);
    const { slots, lost } = await nodes.read(node, level);
    if (level === 1) await giveWay?.();
    let isWhole = !lost;
    if (lost) lose(first, blocksUnder(level));
    for (const [slot, child] of slots.entries()) {
      if (child === 0 || (level > 0 ? sound.has(child) : !isLost(child))) continue;
      if (level > 0 && (await isSound(disk, child, level - 1, first + slot * blocksUnder(level - 1)))) continue;
      if (level === 0) lose(first + slot, 1);
      isWhole = false;
    }
    if (sound.size >= MAX_REMEMBERED_NODES) sound.clear();
    if (isWhole) sound.add(node);
    return isWhole;
  }

  for (const { first, end } of catalog.lost)
    findings.lose(0, MAX_LOGICAL_BLOCKS, `(any disks numbered ${first} to ${end - 1})`, MAX_LOGICAL_BLOCKS);
  const damaged: Disk[] = [];
  for (const disk of [...catalog.byId.values()]) {
    if (disk.row.kind === 'staged' || sound.has(disk.root)) continue;
    if (!(await isSound(disk, disk.root, ROOT_LEVEL, 0))) damaged.push(disk);
  }
  return damaged;
}
