import { checkEras, ERA_FORMAT, EraReader } from '../../../../core/formats/era/index.js';
import { ERA_METADATA } from '../../../../core/formats/ownership/signatures.js';
import { invalid, StackError } from '../../../../core/runtime/errors.js';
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
import { type Command, complain, parseOptions, runSubcommand } from '../../terminal/io.js';
import { restoreXml, writeBlocks, writeXml } from './xml.js';

const USAGE = `Usage: dmstack era check [-q] [--super-block-only] [--ignore-non-fatal-errors] [--json] METADATA
       dmstack era dump [--logical] [-r] [-o FILE] METADATA
       dmstack era restore [--force] -i INPUT -o OUTPUT
       dmstack era invalidate --written-since ERA [--metadata-snapshot] [-o FILE] METADATA

  check       Verify the writesets, the array and every reference count. It exits 1 if anything is wrong.
  dump        Print the metadata as XML. --logical gives only the last era of each block. -r goes on past
              damage, and counts the blocks whose eras are lost as just written.
  restore     Write metadata from the XML of a dump. OUTPUT must exist. INPUT may be "-".
  invalidate  Print the blocks that were written in ERA or later.

METADATA is a file or URI. While its device runs, send it "take_metadata_snap" and use --metadata-snapshot.

Example: dmstack era invalidate --written-since 3 meta.img
`;

const check: Command = (args) => {
  const { values, positionals } = parseOptions(args, CHECK_OPTIONS, USAGE, [1, 1]);
  return withMetadata(positionals[0]!, 'read', 'checking', async (blocks) => {
    const { problems, fatal, leaks } = await checkEras(blocks, values['super-block-only']);
    const advice = '"dmstack era dump -r" prints what can be saved, and "dmstack era restore" writes that back.';
    return report({ problems, count: fatal + leaks, passed: fatal === 0, advice, details: { fatal, leaks } }, values);
  });
};

const dump: Command = (args) => {
  const { values, positionals } = parseOptions(
    args,
    { ...OUTPUT_OPTION, logical: flag, repair: { ...flag, short: 'r' } },
    USAGE,
    [1, 1],
  );
  const onLoss = values.repair ? (loss: string): void => complain(`${loss}\n`) : undefined;
  return listMetadata(positionals[0]!, values, async (blocks, write, onProgress) =>
    writeXml(new EraReader(blocks, await ERA_FORMAT.read(blocks), onLoss), Boolean(values.logical), write, onProgress),
  );
};

const restore: Command = async (args) => {
  const files = await parseFiles(args, USAGE);
  await rewrite(files, ERA_METADATA, (draft) => restoreXml(files.input, reading(files.input, files.quiet), draft));
};

const invalidate: Command = (args) => {
  const { values, positionals } = parseOptions(
    args,
    { ...OUTPUT_OPTION, 'written-since': text, 'metadata-snapshot': flag },
    USAGE,
    [1, 1],
  );
  const since = numberOption('written-since', values['written-since']);
  const isLive = values['metadata-snapshot'];
  if (since === undefined) throw invalid('name the era with --written-since');
  return listMetadata(positionals[0]!, { ...values, isLive }, async (blocks, write) => {
    const live = await ERA_FORMAT.read(blocks);
    if (isLive && !live.heldRoot)
      throw new StackError('ENODATA', 'no metadata snapshot is held; send the device "take_metadata_snap"');
    // A snapshot does not hold the writeset that was under way.
    const superblock = isLive ? { ...(await ERA_FORMAT.read(blocks, live.heldRoot)), currentRoot: 0 } : live;
    await writeBlocks(new EraReader(blocks, superblock), since, write);
  });
};

export const run: Command = (args, dir) => runSubcommand({ check, dump, restore, invalidate }, USAGE, args, dir);
