import { createWriteStream, existsSync } from 'node:fs';
import { truncate, writeFile } from 'node:fs/promises';
import { pipeline } from 'node:stream/promises';
import { THIN_METADATA } from '../../../../core/formats/ownership/signatures.js';
import { MetadataWriter, salvage } from '../../../../core/formats/thin/index.js';
import { at, invalid } from '../../../../core/runtime/errors.js';
import { type FileDevice, isUri } from '../../../../core/transports/index.js';
import {
  installOn,
  openDraft,
  parseFiles,
  reading,
  requireUnused,
  rewrite,
  UnreadableInput,
  withMetadata,
} from '../../metadata/index.js';
import { requireReplaceable } from '../../../system/site/files.js';
import { type Command, complain } from '../../terminal/io.js';
import { withDevice } from '../../terminal/offline-device.js';
import { OVERRIDE_OPTIONS, overridesOf, USAGE } from './common.js';
import * as packs from './pack.js';
import { readXml } from './xml-reader.js';

export const restore: Command = async (args) => {
  const files = await parseFiles(args, USAGE, OVERRIDE_OPTIONS);
  const { input, quiet } = files;
  const overrides = overridesOf(files.values);
  await rewrite(files, THIN_METADATA, (draft) =>
    readXml(input, reading(input, quiet), new MetadataWriter(draft), overrides),
  );
};

export const repair: Command = async (args) => {
  const files = await parseFiles(args, USAGE, OVERRIDE_OPTIONS);
  const overrides = overridesOf(files.values);
  await rewrite(files, THIN_METADATA, (draft) =>
    withMetadata(files.input, 'read', 'repairing', async (blocks, { update }) => {
      const contents = await salvage(blocks, overrides, (loss) => complain(`${loss}\n`), update);
      await contents.copyTo(new MetadataWriter(draft), { onProgress: update });
    }),
  );
};

export const pack: Command = async (args) => {
  const { input, output, force } = await parseFiles(args, USAGE);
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
  const { input, output, quiet, force } = await parseFiles(args, USAGE);
  let draft: FileDevice | undefined;
  try {
    await packs
      .unpack(reading(input, quiet), async (bytes) => (draft = await openDraft(bytes)))
      .catch((error: Error) => Promise.reject(error instanceof UnreadableInput ? error : at(input, error)));
    if (!isUri(output) && !existsSync(output)) await writeFile(output, '').then(() => truncate(output, draft!.size));
    await withDevice(output, 'write', async (device) => {
      if (!force) await requireUnused(device);
      await installOn(device, draft!);
    });
  } finally {
    await draft?.close();
  }
};
