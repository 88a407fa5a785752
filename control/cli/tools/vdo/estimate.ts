import { formatSize } from '../../../../conf/text/sizes.js';
import { StackError } from '../../../../core/runtime/errors.js';
import { batchPacker, BLOCK, defaultCodecs, describeCompression, Estimate } from '../../../../core/volume/index.js';
import { type Command, complain, parseOptions, print, printJson } from '../../terminal/io.js';
import { Progress } from '../../terminal/progress.js';
import { columns } from '../../../system/text/text.js';
import { parseCompression } from './import.js';
import { contentOf, dataBytesOf, INDEX_WINDOW, withSource } from './source.js';
import { VDO_USAGE } from './text.js';

const OPTIONS = {
  compression: { type: 'string', multiple: true },
  raw: { type: 'boolean' },
  json: { type: 'boolean' },
} as const;
const USUAL = ['off', 'lz4', 'zstd:1', 'zstd:3'];

export const run: Command = async (args) => {
  const { values, positionals } = parseOptions(args, OPTIONS, VDO_USAGE, [1, Infinity]);
  const codecs = defaultCodecs();
  const wanted = (values.compression ?? USUAL).map(parseCompression);
  const compressions = wanted.filter(({ type }) => type !== 'zstd' || codecs.packZstd);
  if (compressions.length < wanted.length) complain('There is no libzstd, so zstd is left out.\n');
  const estimate = new Estimate(batchPacker(codecs), compressions, INDEX_WINDOW);
  let logicalBytes = 0;
  for (const name of positionals) {
    const progress = new Progress('reading', { speaksToLogs: true });
    await withSource(name, values.raw ?? false, async (source) => {
      if (source.hasDisks)
        throw new StackError(
          'ENOTSUP',
          'it has named disks, which an estimate would leave out; serve it, and give the URI of each disk',
        );
      const total = await dataBytesOf(source);
      let done = 0;
      for await (const [, bytes] of contentOf(source)) {
        await estimate.add(bytes);
        progress.update((done += bytes.length), total);
      }
      logicalBytes += source.size;
    }).finally(progress.end);
  }
  const { mappedBlocks, uniqueBlocks, usedBytes } = estimate;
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
