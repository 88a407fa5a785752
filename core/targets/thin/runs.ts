import { dataBlockAt, type ThinMetadata, timeAt } from '../../formats/thin/index.js';

/** Neighbouring blocks of a thin device that are all unmapped, or mapped side by side. */
export interface Run {
  blocks: number;
  dataBlock: number | undefined;
  /** Older than the device's last snapshot, so that a write must go to a new block. */
  shared: boolean;
}

/** The run of at most `most` blocks from `block` on. Undefined if the nodes that tell are not in memory. */
export function cachedRun(metadata: ThinMetadata, id: number, block: number, most: number): Run | undefined {
  const device = metadata.known(id);
  const found = device && metadata.mappings.seekCached(device.root, block);
  if (!device || typeof found !== 'object') return undefined;
  const { leaf, index, end } = found;
  if (index < 0 || leaf.key(index) !== block) {
    const next = index + 1 < leaf.count ? leaf.key(index + 1) : end;
    return { blocks: Math.min(most, next - block), dataBlock: undefined, shared: false };
  }
  const { bytes } = leaf.block;
  const isShared = (i: number): boolean => timeAt(bytes, leaf.valueAt(i)) < device.snapshotTime;
  const run = { blocks: 1, dataBlock: dataBlockAt(bytes, leaf.valueAt(index)), shared: isShared(index) };
  for (let i = index + 1; run.blocks < most && i < leaf.count && leaf.key(i) === block + run.blocks; i++) {
    if (dataBlockAt(bytes, leaf.valueAt(i)) !== run.dataBlock + run.blocks || isShared(i) !== run.shared) break;
    run.blocks++;
  }
  if (run.dataBlock + run.blocks > metadata.dataMap.size) throw leaf.block.damage('it maps past the end of the pool');
  return run;
}
