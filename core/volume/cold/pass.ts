// The walks of packing. Each calls `giveWay` between its steps, which rests, and throws if the walk must end.
import { CHUNKS_PER_LEAF, type Maps } from '../maps/maps.js';
import type { Page } from '../maps/page-cache.js';
import type { Tree } from '../maps/tree.js';
import { withChunks } from '../maps/with-chunks.js';
import { BLOCK, damaged } from '../records/layout.js';
import { GROUP_BLOCKS } from './group-packer.js';
import type { Repacker } from './repacker.js';

/** So many are read at once. */
const CHUNKS_PER_BATCH = 16 * GROUP_BLOCKS;
const LEAVES_PER_STEP = 16;

export type GiveWay = () => Promise<void>;

/** Gives what `pick` takes from each leaf, from row `from` on. No page is held in between. */
export async function* fromLeaves<T>(
  tree: Tree,
  pick: (leaf: Page) => T,
  giveWay: GiveWay,
  from = 0,
): AsyncGenerator<T> {
  const take = (page: Page): { picked: T; next: number } => {
    if (page.lost) throw damaged(`a page of its ${tree.spec.name}`);
    return { picked: pick(page), next: (page.index + 1) * tree.span(0) };
  };
  const end = Math.min(tree.span(tree.spec.height), Number.MAX_SAFE_INTEGER);
  for (let row = from, leaves = 1, leaf; (leaf = await tree.withNextLeaf(row, end, take)); row = leaf.next) {
    yield leaf.picked;
    if (leaves++ % LEAVES_PER_STEP === 0) await giveWay();
  }
}

/** The chunks of a leaf of the chunk table for which `isWanted` holds. */
export function chunksWhere({ index }: Page, isWanted: (chunk: number) => boolean): number[] {
  const chunks: number[] = [];
  for (let chunk = index * CHUNKS_PER_LEAF; chunk < (index + 1) * CHUNKS_PER_LEAF; chunk++)
    if (isWanted(chunk)) chunks.push(chunk);
  return chunks;
}

/** Sketches are stored with their chunks, so the index is never written, and is kept only during a walk. */
export async function fillIndex(maps: Maps, repacker: Repacker, giveWay: GiveWay): Promise<void> {
  if (maps.packed.packedChunks === 0) return;
  const absorb = (leaf: Page): void => {
    for (const chunk of chunksWhere(leaf, (chunk) => maps.isPacked(chunk))) repacker.learn(chunk);
  };
  const walk = fromLeaves(maps.chunks, absorb, giveWay);
  while (!(await walk.next()).done);
}

/** In logical order. A leaf that disks and snapshots share is met once. */
async function* batchesOf(maps: Maps, coldBefore: number, giveWay: GiveWay): AsyncGenerator<number[]> {
  const batch = new Set<number>();
  const coldIn = ({ cells }: Page): number[] => [...cells].filter((chunk) => chunk !== 0 && chunk < coldBefore);
  for (const tree of [maps.blocks, maps.nodes.leaves].filter((tree) => maps.trees.includes(tree))) {
    for await (const cold of fromLeaves(tree, coldIn, giveWay)) {
      const unpacked = await withChunks(maps, cold, () => cold.filter((chunk) => !maps.isPacked(chunk)));
      for (const chunk of new Set(unpacked)) {
        if (batch.add(chunk).size < CHUNKS_PER_BATCH) continue;
        yield [...batch];
        batch.clear();
      }
    }
  }
  if (batch.size > 0) yield [...batch];
}

/** Packs each chunk that is not packed yet and has a number below `coldBefore`. */
export async function packCold(maps: Maps, repacker: Repacker, coldBefore: number, giveWay: GiveWay): Promise<void> {
  for await (const batch of batchesOf(maps, coldBefore, giveWay)) {
    // A block that is mapped twice may have been in the batch before.
    const unpacked = await withChunks(maps, batch, () => batch.filter((chunk) => !maps.isPacked(chunk)));
    await repacker.withContent(unpacked, async (chunks, blocks) => {
      for (let first = 0; first < chunks.length; first += GROUP_BLOCKS) {
        const end = first + GROUP_BLOCKS;
        await repacker.repack(chunks.slice(first, end), blocks.subarray(first * BLOCK, end * BLOCK));
        await giveWay();
      }
    });
  }
}
