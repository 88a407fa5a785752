// The tools that go by a pool's data blocks.
import { SECTOR } from '../../../../core/block/block-device.js';
import { PoolContents, ThinCheck, ThinMetadata } from '../../../../core/formats/thin/index.js';
import { invalid, StackError } from '../../../../core/runtime/errors.js';
import { walk } from '../../../../core/runtime/walk.js';
import { listMetadata, text, withMetadata } from '../../metadata/index.js';
import { type Command, parseOptions } from '../../terminal/io.js';
import { withDevice } from '../../terminal/offline-device.js';
import { USAGE } from './common.js';

const DISCARDS_AT_ONCE = 64;
const MAX_LISTED_RUNS = 2 ** 23;

function regionsOf(words: string[] = []): [first: number, end: number][] {
  if (words.length === 0) throw invalid('name the data blocks with --region, as in --region 5..45');
  const regions = words.map((word): [number, number] => {
    const [first = 0, end = 0] = /^(\d+)\.\.(\d+)$/.exec(word)?.slice(1).map(Number) ?? [];
    if (first < end) return [first, end];
    throw invalid(`"${word}" is no region; write FIRST..END, with END one past the last block`);
  });
  const merged: [number, number][] = [];
  for (const region of regions.sort((one, other) => one[0] - other[0])) {
    const last = merged.at(-1);
    if (last && region[0] <= last[1]) last[1] = Math.max(last[1], region[1]);
    else merged.push(region);
  }
  return merged;
}

export const rmap: Command = async (args) => {
  const { values, positionals } = parseOptions(args, { region: { ...text, multiple: true } }, USAGE, [1, 1]);
  const regions = regionsOf(values.region);
  await listMetadata(positionals[0]!, {}, async (blocks, write) => {
    const contents = await PoolContents.open(blocks);
    const found: { id: number; first: number; end: number; shift: number }[] = [];
    for await (const device of contents.preloaded(await contents.devices()))
      for await (const batch of contents.runs(device))
        for (const { block, dataBlock, length } of batch)
          for (const region of regions) {
            const first = Math.max(dataBlock, region[0]);
            const end = Math.min(dataBlock + length, region[1]);
            const last = found.at(-1);
            const shift = block - dataBlock;
            if (first >= end) continue;
            if (last?.id === device.id && last.end === first && last.shift === shift) last.end = end;
            else if (found.push({ id: device.id, first, end, shift }) > MAX_LISTED_RUNS)
              throw invalid(
                `the regions have over ${MAX_LISTED_RUNS} runs, which is the limit; ask for less at a time`,
              );
          }
    for (const { id, first, end, shift } of found.sort((one, other) => one.first - other.first))
      await write(`data ${first}..${end} -> thin(${id}) ${first + shift}..${end + shift}\n`);
  });
};

async function* freeRuns(dataMap: ThinMetadata['dataMap']): AsyncGenerator<[start: number, end: number]> {
  let start = 0;
  let end = 0;
  for (let block; (block = await dataMap.findFree(() => false)) !== undefined; end = block + 1) {
    if (block === end) continue;
    if (start < end) yield [start, end];
    start = block;
  }
  if (start < end) yield [start, end];
}

export const trim: Command = async (args) => {
  const { values } = parseOptions(args, { 'metadata-dev': text, 'data-dev': text }, USAGE);
  const { 'metadata-dev': metadataName, 'data-dev': dataName } = values;
  if (!metadataName || !dataName) throw invalid('name the devices with --metadata-dev and --data-dev');
  // Opening it for writing keeps a pool from starting meanwhile.
  await withMetadata(metadataName, 'write data', 'trimming', async (blocks, { update }) => {
    const { fatal, problems } = await new ThinCheck(blocks).run();
    if (fatal > 0)
      throw new StackError('EILSEQ', `nothing was discarded, because the metadata is damaged: ${problems[0]}`);
    const { dataMap, superblock } = await ThinMetadata.open(blocks);
    const blockBytes = superblock.blockSectors * SECTOR;
    await withDevice(dataName, 'write data', async (data) => {
      if (data.size < dataMap.size * blockBytes)
        throw invalid(`it is smaller than the pool's ${dataMap.size} blocks; give the pool's own data device`);
      await walk(freeRuns(dataMap), DISCARDS_AT_ONCE, ([start, end]) => {
        update(start, dataMap.size);
        return data.discard(start * blockBytes, (end - start) * blockBytes);
      });
      await data.flush();
    });
  });
};
