// The XML of era_dump and era_invalidate.
import { RegionSet } from '../../../../core/block/region-set.js';
import { ERA_BYTES, ERA_FORMAT, type EraReader, EraWriter, MAX_BLOCKS } from '../../../../core/formats/era/index.js';
import { ArrayReader, type BlockManager, Transaction } from '../../../../core/formats/persistent-data/index.js';
import { invalid } from '../../../../core/runtime/errors.js';
import { attributes, type Element, readElements, type Write } from '../../metadata/index.js';

const BITS_AT_ONCE = 2 ** 18;
const CHILDREN = new Map([
  ['', ['superblock']],
  ['superblock', ['writeset', 'era_array']],
  // Newer tools write runs of marked blocks.
  ['writeset', ['bit', 'marked']],
  ['era_array', ['era']],
]);

export async function writeXml(
  reader: EraReader,
  isLogical: boolean,
  write: Write,
  onProgress: (done: number, total: number) => void,
): Promise<void> {
  const { blockSectors, blocks, era } = reader.superblock;
  const writesets = await reader.writesets();
  await write(
    `<superblock${attributes({ uuid: '', block_size: blockSectors, nr_blocks: blocks, current_era: era })}>\n`,
  );
  for (const writeset of isLogical ? [] : writesets) {
    await write(`  <writeset era="${writeset.era}" nr_bits="${writeset.bits}">\n`);
    for (let first = 0; first < writeset.bits; first += BITS_AT_ONCE) {
      const marks = new Uint8Array(Math.min(BITS_AT_ONCE, writeset.bits - first));
      await reader.marked(writeset, first, first + marks.length, (block) => (marks[block - first] = 1));
      for (const [i, mark] of marks.entries()) await write(`    <bit block="${first + i}" value="${mark === 1}"/>\n`);
    }
    await write('  </writeset>\n');
  }
  await write('  <era_array>\n');
  for await (const [first, eras] of reader.allEras(isLogical ? writesets : [])) {
    for (const [i, written] of eras.entries()) await write(`    <era block="${first + i}" era="${written}"/>\n`);
    onProgress(first, blocks);
  }
  await write('  </era_array>\n</superblock>\n');
}

export async function writeBlocks(reader: EraReader, since: number, write: Write): Promise<void> {
  const changed = new RegionSet(reader.superblock.blocks, 1);
  for await (const [first, eras] of reader.allEras(await reader.writesets()))
    eras.forEach((era, i) => era >= since && changed.add(first + i, first + i + 1));
  await write('<blocks>\n');
  for (const [first, end] of changed.runs())
    await write(end === first + 1 ? `  <block block="${first}"/>\n` : `  <range begin="${first}" end = "${end}"/>\n`);
  await write('</blocks>\n');
}

export async function restoreXml(file: string, source: AsyncIterable<Buffer>, draft: BlockManager): Promise<void> {
  const transaction = await Transaction.open(ERA_FORMAT, draft);
  const writer = new EraWriter(transaction);
  const { superblock } = writer;
  const { perPage } = new ArrayReader(draft, ERA_BYTES);
  const seen = new Set<number>();
  const page = [] as [block: number, era: number][];
  let writeset: { era: number; marks: RegionSet };
  const open = async (element: Element): Promise<void> => {
    const { name } = element;
    if (name === 'superblock') {
      await writer.format(element.word('block_size').integer('block_size', 1, 2 ** 32 - 1));
      await writer.resize(element.number('nr_blocks', MAX_BLOCKS));
      superblock.era = element.number('current_era', 2 ** 32 - 1);
    } else if (name === 'writeset') {
      writeset = {
        era: element.number('era', superblock.era),
        marks: new RegionSet(element.number('nr_bits', MAX_BLOCKS), 1),
      };
      if (seen.has(writeset.era)) throw invalid(`era ${writeset.era} has two writesets`);
      seen.add(writeset.era);
    } else if (name === 'bit' || name === 'marked') {
      const { marks } = writeset;
      const first = element.number(name === 'bit' ? 'block' : 'block_begin', marks.size - 1);
      marks.add(
        first,
        first + (name === 'bit' ? Number(element.truth('value')) : element.number('len', marks.size - first)),
      );
    } else if (name === 'era') {
      const block = element.number('block', superblock.blocks - 1);
      const isElsewhere = page.length > 0 && Math.floor(page[0]![0] / perPage) !== Math.floor(block / perPage);
      if (isElsewhere || page.length === perPage) await writer.raise(page.splice(0));
      page.push([block, element.number('era', superblock.era)]);
    }
  };
  const close = (name: string): Promise<void> | void =>
    name === 'writeset' ? writer.addWriteset(writeset.era, writeset.marks.size, writeset.marks.bytes) : undefined;
  await readElements(file, source, { writer: 'dmstack era dump', children: CHILDREN, open, close });
  await writer.raise(page);
  await transaction.commit();
}
