import type { Extent } from '../../block/block-device.js';
import type { BlockMap, MapPart, Reached } from '../maps/block-map.js';
import type { Maps } from '../maps/maps.js';
import { Hold } from '../maps/page-cache.js';
import { BLOCK } from '../records/layout.js';
import type { FrameReader } from './frame-reader.js';
import type { Wanted } from './wanted.js';

const MAX_LEAVES_PER_QUERY = 256;

/** Reads whole blocks. It takes no lock: each block is one version, old or new. */
export async function readBlocks(
  maps: Maps,
  frames: FrameReader,
  map: BlockMap,
  first: number,
  into: Buffer,
): Promise<void> {
  const count = into.length / BLOCK;
  const peeked = count === 1 && maps.peekBlock(first, map);
  if (peeked) return await fetchInto(into, [{ location: peeked, tag: 0 }], frames);
  const wanted: Wanted[] = [];
  const hold = new Hold(maps.cache);
  try {
    const pages = new Array<Reached | undefined>(count);
    for (;;) {
      for (let tag = 0; tag < count; tag++) pages[tag] = maps.reachBlock(map, first + tag, hold);
      if (!hold.isLoading) break;
      await hold.loaded();
    }
    for (let tag = 0; tag < count; tag++) {
      const location = maps.locateBlock(first + tag, pages[tag]!);
      if (location) wanted.push({ location, tag });
      else into.fill(0, tag * BLOCK, (tag + 1) * BLOCK);
    }
  } finally {
    hold.release();
  }
  await fetchInto(into, wanted, frames);
}

async function fetchInto(into: Buffer, wanted: Wanted[], frames: FrameReader): Promise<void> {
  let failure: Error | undefined;
  const receiver = {
    found: (tag: number, blocks: Buffer, start: number) => void blocks.copy(into, tag * BLOCK, start, start + BLOCK),
    failed: (_tag: number, error: unknown) => void (failure ??= error as Error),
  };
  const fetching = frames.fetch(wanted, receiver, false);
  if (fetching) await fetching;
  if (failure) throw failure;
}

/** Fills `runs` with the bytes from `position` to `end`, in order. Neighbours with the same `flag` are joined. */
export class RunBuilder<Flag extends string> {
  constructor(
    private readonly runs: ({ length: number } & Record<Flag, boolean>)[],
    private readonly flag: Flag,
    public position: number,
    private readonly end: number,
  ) {}

  readonly extendTo = (block: number, value: boolean): void => {
    const { runs, flag } = this;
    const added = Math.min(block * BLOCK, this.end) - this.position;
    if (added <= 0) return;
    const last = runs.at(-1);
    if (last?.[flag] === value) last.length += added;
    else runs.push({ length: added, [flag]: value } as (typeof runs)[number]);
    this.position += added;
  };
}

/** Costs what is mapped in the range, not its size. */
export async function mappedExtents(map: BlockMap, offset: number, length: number): Promise<Extent[]> {
  const extents: Extent[] = [];
  const end = offset + length;
  const builder = new RunBuilder(extents, 'hole', offset, end);
  const { extendTo } = builder;
  const describe = ({ first, end: last, page }: MapPart): true => {
    extendTo(first, true);
    if (page.level > 0 || page.lost) extendTo(last, !page.lost);
    for (let block = Math.floor(builder.position / BLOCK); block < last && builder.position < end; block++)
      extendTo(block + 1, page.cells[block - first] === 0);
    return true;
  };
  for (let leaves = 0; builder.position < end && leaves < MAX_LEAVES_PER_QUERY; leaves++) {
    if (!(await map.withNextPart(Math.floor(builder.position / BLOCK), Math.ceil(end / BLOCK), describe)))
      extendTo(Infinity, true);
  }
  return extents;
}
