import { formatSize } from '../../../../conf/text/sizes.js';
import { StackError } from '../../../../core/runtime/errors.js';
import {
  BLOCK,
  type Compression,
  defaultCodecs,
  describeCompression,
  Estimate,
} from '../../../../core/volume/index.js';
import { type Command, complain, parseOptions, print, printJson } from '../../terminal/io.js';
import { Progress } from '../../terminal/progress.js';
import { columns } from '../../../system/text/text.js';
import { parseCompression } from './import.js';
import { contentOf, dataBytesOf, INDEX_WINDOW, type Source, withSource } from './source.js';
import { VDO_USAGE } from './text.js';

const OPTIONS = {
  compression: { type: 'string', multiple: true },
  raw: { type: 'boolean' },
  json: { type: 'boolean' },
} as const;
const USUAL = ['off', 'lz4', 'zstd:1', 'zstd:3', 'auto'];

/** All stay open, since a later one may be similar to an earlier one. */
function withSources<T>(
  [name, ...others]: readonly string[],
  isRaw: boolean,
  work: (sources: Source[]) => Promise<T>,
): Promise<T> {
  if (name === undefined) return work([]);
  return withSource(name, isRaw, (source) => {
    if (source.hasDisks)
      throw new StackError(
        'ENOTSUP',
        'it has named disks, which an estimate would leave out; serve it, and give the URI of each disk',
      );
    return withSources(others, isRaw, (rest) => work([source, ...rest]));
  });
}

interface Measured {
  logicalBytes: number;
  mappedBlocks: number;
  uniqueBlocks: number;
  usedBytes: number[];
}

async function measure(sources: readonly Source[], compressions: readonly Compression[]): Promise<Measured> {
  // Blocks are numbered through all sources, with a gap so that no run spans two.
  const firstBlocks: number[] = [];
  const reread = (block: number, into: Buffer): Promise<void> => {
    const index = firstBlocks.findLastIndex((first) => first <= block);
    return sources[index]!.read((block - firstBlocks[index]!) * BLOCK, into);
  };
  const estimate = new Estimate(defaultCodecs(), compressions, INDEX_WINDOW, reread);
  let logicalBytes = 0;
  for (const [gaps, source] of sources.entries()) {
    const progress = new Progress('reading', { speaksToLogs: true });
    const total = await dataBytesOf(source);
    const first = logicalBytes / BLOCK + gaps;
    firstBlocks.push(first);
    let done = 0;
    try {
      for await (const [start, bytes] of contentOf(source)) {
        await estimate.add(first + start / BLOCK, bytes);
        progress.update((done += bytes.length), total);
      }
    } finally {
      progress.end();
    }
    logicalBytes += source.size;
  }
  const { mappedBlocks, uniqueBlocks } = estimate;
  return { logicalBytes, mappedBlocks, uniqueBlocks, usedBytes: await estimate.finish() };
}

export const run: Command = async (args) => {
  const { values, positionals } = parseOptions(args, OPTIONS, VDO_USAGE, [1, Infinity]);
  const codecs = defaultCodecs();
  const wanted = (values.compression ?? USUAL).map(parseCompression);
  const compressions = wanted.filter(({ type }) => type !== 'zstd' || codecs.packZstd);
  if (compressions.length < wanted.length) complain('There is no libzstd, so zstd is left out.\n');
  const { logicalBytes, mappedBlocks, uniqueBlocks, usedBytes } = await withSources(
    positionals,
    values.raw ?? false,
    (sources) => measure(sources, compressions),
  );
  const logicalBytesUsed = mappedBlocks * BLOCK;
  const savingOf = (bytes: number): number => Math.max(0, Math.floor(100 * (1 - bytes / logicalBytesUsed)) || 0);
  const results = compressions.map((compression, index) => ({
    compression: describeCompression(compression),
    physicalBytesUsed: usedBytes[index]!,
    savingPercent: savingOf(usedBytes[index]!),
  }));
  if (values.json) return printJson({ logicalBytes, logicalBytesUsed, uniqueBlocks, results });
  print(`Of ${formatSize(logicalBytes)}, ${formatSize(logicalBytesUsed)} is neither zeros nor holes. `);
  print(`Deduplication leaves ${formatSize(uniqueBlocks * BLOCK)} of that.\n\n`);
  const rows = results.map((result) => [
    result.compression,
    formatSize(result.physicalBytesUsed),
    `${result.savingPercent}%`,
  ]);
  print(columns([['Compression', 'Would use', 'Space saving%'], ...rows], [1, 2]));
};
