import { createReadStream, createWriteStream, existsSync } from 'node:fs';
import { stat, truncate, writeFile } from 'node:fs/promises';
import { pipeline } from 'node:stream/promises';
import * as packs from './pack.js';
import { type BlockDevice, roundDown } from '../../../core/block/block-device.js';
import { signatureOf, THIN_METADATA } from '../../../core/formats/ownership/signatures.js';
import { BLOCK_BYTES, BlockManager, MAX_METADATA_BLOCKS } from '../../../core/formats/persistent-data/index.js';
import { MetadataWriter, type Overrides, type PoolSink, salvage } from '../../../core/formats/thin/index.js';
import { at, invalid } from '../../../core/runtime/errors.js';
import { type FileDevice, isUri } from '../../../core/transports/index.js';
import { requireReplaceable } from '../../site/files.js';
import { type Command, complain, parseOptions } from '../../terminal/io.js';
import { withDevice } from '../../terminal/offline-device.js';
import { Progress } from '../../terminal/progress.js';
import { flag, OVERRIDE_OPTIONS, overridesOf, requireDistinct, text, USAGE, withMetadata } from './common.js';
import { install, openDraft } from './staging.js';
import { readXml } from './xml-reader.js';

const FILE_OPTIONS = {
  input: { ...text, short: 'i' },
  output: { ...text, short: 'o' },
  quiet: { ...flag, short: 'q' },
  force: { ...flag, short: 'f' },
} as const;

interface Files {
  input: string;
  output: string;
  overrides: Overrides;
  quiet: boolean;
  force: boolean;
}

async function parseFiles(args: string[], more = {}): Promise<Files> {
  const { values } = parseOptions(args, { ...FILE_OPTIONS, ...more }, USAGE);
  const { input, output, quiet = false, force = false } = values;
  if (!input || !output) throw invalid('name the input with -i and the output with -o');
  await requireDistinct(input, output);
  return { input, output, overrides: overridesOf(values as Record<string, string>), quiet, force };
}

/** A file, or stdin for `-`. */
async function* reading(name: string, quiet: boolean): AsyncGenerator<Buffer> {
  const progress = new Progress('reading');
  try {
    const size = name === '-' || quiet ? 0 : (await stat(name)).size;
    let done = 0;
    for await (const bytes of (name === '-' ? process.stdin : createReadStream(name)) as AsyncIterable<Buffer>) {
      if (size > 0) progress.update((done += bytes.length), size);
      yield bytes;
    }
  } catch (error) {
    throw at(name, error);
  } finally {
    progress.end();
  }
}

async function installOn(device: BlockDevice, draft: BlockDevice): Promise<void> {
  if (device.size < draft.size) throw invalid(`it has ${device.size} bytes, and the metadata needs ${draft.size}`);
  const progress = new Progress('writing');
  await install(draft, device, progress.update).finally(progress.end);
}

async function requireUnused(device: BlockDevice, replaceable?: string): Promise<void> {
  const found = await signatureOf(device);
  if (found && found !== replaceable)
    throw invalid(`it holds ${found}; write elsewhere, or give --force to destroy that`);
}

/** `output` is touched only once `fill` has succeeded. */
async function rewrite({ output, force }: Files, fill: (sink: PoolSink) => Promise<void>): Promise<void> {
  const size = await withDevice(output, 'write', async (device) => {
    if (!force) await requireUnused(device, THIN_METADATA);
    return device.size;
  });
  const draft = await openDraft(Math.min(roundDown(size, BLOCK_BYTES), MAX_METADATA_BLOCKS * BLOCK_BYTES));
  try {
    await fill(new MetadataWriter(new BlockManager(draft)));
    await withDevice(output, 'write', (device) => installOn(device, draft));
  } finally {
    await draft.close();
  }
}

export const restore: Command = async (args) => {
  const files = await parseFiles(args, OVERRIDE_OPTIONS);
  const { input, overrides, quiet } = files;
  await rewrite(files, (sink) => readXml(input, reading(input, quiet), sink, overrides));
};

export const repair: Command = async (args) => {
  const files = await parseFiles(args, OVERRIDE_OPTIONS);
  const { input, overrides } = files;
  await rewrite(files, (sink) =>
    withMetadata(input, 'read', 'repairing', async (blocks, { update }) => {
      const contents = await salvage(blocks, overrides, (loss) => complain(`${loss}\n`), update);
      await contents.copyTo(sink, { onProgress: update });
    }),
  );
};

export const pack: Command = async (args) => {
  const { input, output, force } = await parseFiles(args);
  if (!force) await requireReplaceable(output, packs.MAGIC);
  await withMetadata(input, 'read', 'packing', async (blocks, { update }) => {
    const parts = packs.pack(blocks, update);
    const first = await parts.next();
    if (first.done) throw invalid('it holds no thin metadata; to open a pack, use "dmstack thin unpack"');
    const file = createWriteStream(output);
    file.write(first.value);
    await pipeline(parts, file);
  });
};

export const unpack: Command = async (args) => {
  const { input, output, quiet, force } = await parseFiles(args);
  let draft: FileDevice | undefined;
  try {
    await packs
      .unpack(reading(input, quiet), async (bytes) => (draft = await openDraft(bytes)))
      .catch((error: Error) => Promise.reject(error.message.startsWith(input) ? error : at(input, error)));
    if (!isUri(output) && !existsSync(output)) await writeFile(output, '').then(() => truncate(output, draft!.size));
    await withDevice(output, 'write', async (device) => {
      if (!force) await requireUnused(device);
      await installOn(device, draft!);
    });
  } finally {
    await draft?.close();
  }
};
