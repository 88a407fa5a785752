import { ArrayReader, Audit, type BlockManager, WORD_BYTES, wordsFor } from '../persistent-data/index.js';
import { readContents } from './contents.js';
import { CACHE_FORMAT, hintBytesOf } from './superblock.js';

export interface CheckOptions {
  skipsMappings: boolean;
  skipsHints: boolean;
  skipsDiscards: boolean;
}

/** The reference counts are checked only if nothing is skipped. */
export function checkCache(
  blocks: BlockManager,
  { skipsMappings, skipsHints, skipsDiscards }: CheckOptions,
): Promise<Audit> {
  const audit = new Audit(blocks);
  return audit.run(async () => {
    const superblock = await CACHE_FORMAT.read(blocks);
    const { mappingRoot, hintRoot, discardRoot, dirtyRoot, version, slots } = superblock;
    const readThrough = (what: string, valueBytes: number, root: number, length: number): Promise<unknown> =>
      new ArrayReader(blocks, valueBytes).readAll({ root, length }, (_, __, { message }) =>
        audit.report(`${what} are lost: ${message}`),
      );
    if (!skipsMappings) {
      const double = (await readContents(blocks, superblock, { onLoss: audit.report, skipsHints: true })).findDouble();
      if (double !== undefined) audit.report(`block ${double} of the origin is in the cache twice`);
    }
    if (!skipsHints && hintRoot) await readThrough('hints', hintBytesOf(superblock), hintRoot, slots);
    if (!skipsDiscards && discardRoot)
      await readThrough('discard bits', WORD_BYTES, discardRoot, wordsFor(superblock.discardBlocks));
    if (skipsMappings || skipsHints || skipsDiscards || audit.fatal > 0) return;
    for (const root of [mappingRoot, hintRoot, discardRoot, version > 1 && dirtyRoot])
      if (root) await audit.countTree(root);
    await audit.compare(superblock.spaceMap);
  });
}
