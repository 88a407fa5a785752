// The XML of cache_dump.
import { CacheContents, NONE } from '../../../../core/formats/cache/index.js';
import { invalid } from '../../../../core/runtime/errors.js';
import { attributes, type Element, readElements, type Write } from '../../metadata/index.js';

const MAX_ORIGIN_BLOCK = 2 ** 48 - 1;
const MAX_HINT_BYTES = 128;
const CHILDREN = new Map([
  ['', ['superblock']],
  ['superblock', ['mappings', 'hints', 'discards']],
  ['mappings', ['mapping']],
  ['hints', ['hint']],
  ['discards', ['discard']],
]);

export async function writeXml(contents: CacheContents, write: Write): Promise<void> {
  const { blockSectors, slots, policy, hintBytes, blocks, dirty, hints } = contents;
  await write(
    `<superblock${attributes({ uuid: '', block_size: blockSectors, nr_cache_blocks: slots, policy, hint_width: hintBytes })}>\n  <mappings>\n`,
  );
  for (const slot of contents.mapped())
    await write(`    <mapping cache_block="${slot}" origin_block="${blocks[slot]}" dirty="${dirty[slot] === 1}"/>\n`);
  await write('  </mappings>\n  <hints>\n');
  for (const slot of hints ? contents.mapped() : [])
    await write(
      `    <hint cache_block="${slot}" data="${hints!.toString('base64', slot * hintBytes, (slot + 1) * hintBytes)}"/>\n`,
    );
  await write('  </hints>\n</superblock>\n');
}

async function contentsFor(element: Element): Promise<CacheContents> {
  const hintBytes = element.number('hint_width', MAX_HINT_BYTES);
  const policy = element.word('policy').word('policy');
  if (hintBytes % 4 !== 0) throw invalid('hint_width must be a multiple of 4');
  if (!/^[ -~]{0,15}$/.test(policy)) throw invalid('the name of a policy has up to 15 plain characters');
  const blockSectors = element.word('block_size').integer('block_size', 1, 2 ** 32 - 1);
  const contents = await CacheContents.empty(
    element.number('nr_cache_blocks', 2 ** 32 - 1),
    blockSectors,
    policy,
    hintBytes,
  );
  if (hintBytes > 0) contents.hints = Buffer.alloc(contents.slots * hintBytes);
  return contents;
}

/** Discards are only hints, and are left out. */
export async function readXml(file: string, source: AsyncIterable<Buffer>): Promise<CacheContents> {
  let contents!: CacheContents;
  const open = (element: Element): Promise<void> | void => {
    if (element.name === 'superblock') return contentsFor(element).then((made) => void (contents = made));
    if (element.name !== 'mapping' && element.name !== 'hint') return;
    const { blocks, dirty, hints, hintBytes } = contents;
    const slot = element.number('cache_block', contents.slots - 1);
    if (element.name === 'hint') {
      const data = element.word('data').word('data');
      const bytes = Buffer.from(data, 'base64');
      if (bytes.length !== hintBytes || bytes.toString('base64') !== data)
        throw invalid(`the data must be ${hintBytes} bytes in base64`);
      return hints?.set(bytes, slot * hintBytes);
    }
    if (blocks[slot] !== NONE) throw invalid(`cache block ${slot} is mapped twice`);
    blocks[slot] = element.number('origin_block', MAX_ORIGIN_BLOCK);
    dirty[slot] = Number(element.truth('dirty'));
  };
  await readElements(file, source, { writer: 'dmstack cache dump', children: CHILDREN, open });
  const double = contents.findDouble();
  if (double !== undefined) throw invalid(`${file}: block ${double} of the origin is in the cache twice`);
  return contents;
}
