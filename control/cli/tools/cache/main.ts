import { SECTOR } from '../../../../core/block/block-device.js';
import type { Landmark } from '../../../../core/block/landmarks.js';
import {
  CACHE_FORMAT,
  type CacheContents,
  checkCache,
  Flag,
  hasCrashedClean,
  landmarksIn,
  putLandmarks,
  readContents,
  writeContents,
} from '../../../../core/formats/cache/index.js';
import { CACHE_METADATA } from '../../../../core/formats/ownership/signatures.js';
import { type BlockManager, Transaction } from '../../../../core/formats/persistent-data/index.js';
import { invalid } from '../../../../core/runtime/errors.js';
import { Arguments } from '../../../../core/target-api/arguments.js';
import {
  CHECK_OPTIONS,
  flag,
  listMetadata,
  numberOption,
  OUTPUT_OPTION,
  parseFiles,
  reading,
  report,
  rewrite,
  text,
  withMetadata,
} from '../../metadata/index.js';
import { type Command, complain, parseOptions, print, runSubcommand } from '../../terminal/io.js';
import { USAGE } from './usage.js';
import { writeback } from './writeback.js';
import { readXml, writeXml } from './xml.js';

/** The terms of `cache_metadata_size`. */
const TRANSACTION_SECTORS = 8192;
const MAPPING_BYTES = 16;
const HINT_OVERHEAD_BYTES = 8;

const onLoss = (loss: string): void => complain(`${loss}\n`);

async function writeNew(
  draft: BlockManager,
  contents: CacheContents,
  version: number,
  isClean: boolean,
  landmarks: readonly Landmark[] = [],
): Promise<void> {
  const transaction = await Transaction.open(CACHE_FORMAT, draft);
  Object.assign(transaction.superblock, { version, flags: isClean ? Flag.CLEAN_SHUTDOWN : 0 });
  putLandmarks(transaction.superblock, landmarks);
  await writeContents(transaction, contents);
  await transaction.commit();
}

const check: Command = (args) => {
  const options = {
    ...CHECK_OPTIONS,
    'clear-needs-check-flag': flag,
    'skip-mappings': flag,
    'skip-hints': flag,
    'skip-discards': flag,
  };
  const { values, positionals } = parseOptions(args, options, USAGE, [1, 1]);
  const skips = (part: 'mappings' | 'hints' | 'discards'): boolean =>
    Boolean(values['super-block-only'] ?? values[`skip-${part}`]);
  const clears = values['clear-needs-check-flag'];
  return withMetadata(positionals[0]!, clears ? 'write' : 'read', 'checking', async (blocks) => {
    const scope = { skipsMappings: skips('mappings'), skipsHints: skips('hints'), skipsDiscards: skips('discards') };
    const { problems, fatal, leaks } = await checkCache(blocks, scope);
    // The real tool passes leaks, which its own writers leave.
    const passed = fatal === 0;
    const found = passed && clears && (await CACHE_FORMAT.read(blocks));
    if (found && found.flags & Flag.NEEDS_CHECK)
      await blocks.commit(CACHE_FORMAT.encode({ ...found, flags: found.flags & ~Flag.NEEDS_CHECK }));
    return report(
      {
        problems,
        count: fatal + leaks,
        passed,
        advice: '"dmstack cache repair" saves what it can.',
        details: { fatal, leaks },
      },
      values,
    );
  });
};

const dump: Command = (args) => {
  const { values, positionals } = parseOptions(
    args,
    { ...OUTPUT_OPTION, repair: { ...flag, short: 'r' } },
    USAGE,
    [1, 1],
  );
  return listMetadata(positionals[0]!, values, async (blocks, write) =>
    writeXml(
      await readContents(blocks, await CACHE_FORMAT.read(blocks), { onLoss: values.repair ? onLoss : undefined }),
      write,
    ),
  );
};

const restore: Command = async (args) => {
  const files = await parseFiles(args, USAGE, { 'metadata-version': text, 'omit-clean-shutdown': flag });
  const { input, quiet, values } = files;
  const version = new Arguments([values['metadata-version'] ?? '1']).integer('metadata version', 1, 2);
  await rewrite(files, CACHE_METADATA, async (draft) =>
    writeNew(draft, await readXml(input, reading(input, quiet)), version, !values['omit-clean-shutdown']),
  );
};

const repair: Command = async (args) => {
  const files = await parseFiles(args, USAGE);
  await rewrite(files, CACHE_METADATA, (draft) =>
    withMetadata(files.input, 'read', 'repairing', async (blocks) => {
      const superblock = await CACHE_FORMAT.read(blocks);
      const contents = await readContents(blocks, superblock, { onLoss });
      if (hasCrashedClean(superblock)) await contents.drop('all');
      await writeNew(draft, contents, superblock.version, true, landmarksIn(superblock));
    }),
  );
};

const metadataSize: Command = async (args) => {
  const { values } = parseOptions(
    args,
    { 'block-size': text, 'device-size': text, 'nr-blocks': text, 'max-hint-width': text },
    USAGE,
  );
  const [block, device, given, hintBytes = 4] = (
    ['block-size', 'device-size', 'nr-blocks', 'max-hint-width'] as const
  ).map((name) => numberOption(name, values[name]));
  const blocks = block && device !== undefined ? Math.floor(device / block) : given;
  if (blocks === undefined || (block === undefined) !== (device === undefined))
    throw invalid('give --device-size and --block-size, or --nr-blocks');
  if (given !== undefined && given !== blocks)
    throw invalid(`those sizes make ${blocks} blocks, not ${given}; leave out --nr-blocks`);
  const sectorsFor = (bytesEach: number): number => Math.floor((blocks * bytesEach) / SECTOR);
  print(`${TRANSACTION_SECTORS + sectorsFor(MAPPING_BYTES) + sectorsFor(hintBytes + HINT_OVERHEAD_BYTES)} sectors\n`);
};

export const run: Command = (args, dir) =>
  runSubcommand({ check, dump, restore, repair, writeback, 'metadata-size': metadataSize }, USAGE, args, dir);
