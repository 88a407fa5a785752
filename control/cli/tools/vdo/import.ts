import { open } from 'node:fs/promises';
import { dirname } from 'node:path';
import { formatSize, parseSize } from '../../../../conf/text/sizes.js';
import { type BlockDevice, GiB, MiB, roundDown, roundUp, SECTOR } from '../../../../core/block/block-device.js';
import {
  BLOCK,
  type Compression,
  defaultCodecs,
  describeCompression,
  FEATURE_IMPORTING,
  findSuperblock,
  lastServedId,
  MAX_PHYSICAL_BYTES,
  MAX_SEGMENTS,
  packsLater,
  parseCompressionType,
  requireBlank,
  requireValidSizes,
  type Sizes,
  type Volume,
  volumeStatistics,
  writeEmptyVolume,
} from '../../../../core/volume/index.js';
import { at, codeOf, invalid, StackError } from '../../../../core/runtime/errors.js';
import { isUri, withoutSecrets } from '../../../../core/transports/index.js';
import { syncFolder } from '../../../system/site/files.js';
import { type Command, complain, parseOptions, print, printJson } from '../../terminal/io.js';
import { environment, named, withDevice } from '../../terminal/offline-device.js';
import { Progress } from '../../terminal/progress.js';
import { followCompaction } from './compact.js';
import { copyToVolume, firstDifference } from './copying.js';
import { tableLineFor } from './offline.js';
import { dataBytesOf, openVolume, type Reopen, type Source, sourceChanged, WINDOW, withSource } from './source.js';
import { VDO_USAGE } from './text.js';

const OPTIONS = {
  compression: { type: 'string' },
  'logical-size': { type: 'string' },
  'physical-size': { type: 'string' },
  raw: { type: 'boolean' },
  json: { type: 'boolean' },
} as const;

interface Job {
  source: Source;
  reopen: Reopen;
  dataBytes: number;
  logicalBytes: number;
  compression: Compression;
}

export function parseCompression(text: string): Compression {
  return text === 'off' ? { type: 'off' } : parseCompressionType(text);
}

function sizeOption(name: string, text: string | undefined): number | undefined {
  const bytes = text === undefined ? undefined : roundDown(parseSize(text) ?? 0, BLOCK);
  if (bytes === 0) throw invalid(`--${name} is "${text}"; give a size such as 100G`);
  return bytes;
}

/** A file that was made with the wrong size would be in the way of the corrected command. */
function requireUsableSizes(name: string, logicalBytes: number, physicalBytes: number): void {
  const physicalBlocks = Math.min(physicalBytes, MAX_PHYSICAL_BYTES) / BLOCK;
  try {
    requireValidSizes({ logicalBlocks: logicalBytes / BLOCK, physicalBlocks });
  } catch (error) {
    throw named(at(withoutSecrets(name), error));
  }
}

/** The file is sparse, so room for data that saves nothing costs nothing. */
async function createIfMissing(name: string, bytes: number): Promise<void> {
  const file = await open(name, 'wx', 0o600).catch((error: unknown) =>
    codeOf(error) === 'EEXIST' ? undefined : Promise.reject(at(name, error)),
  );
  if (!file) return;
  await file
    .truncate(bytes)
    .then(() => file.sync())
    .finally(() => file.close());
  await syncFolder(dirname(name));
}

/** Resolves with the sizes that the volume should have. Only a blank device, an empty volume or an unfinished import is taken. */
async function prepare(device: BlockDevice, { logicalBytes }: Job): Promise<Sizes> {
  const copies = await findSuperblock(device);
  const found = copies?.newest;
  const isUnfinished = found !== undefined && (found.features & FEATURE_IMPORTING) !== 0;
  const most = isUnfinished ? Math.min(MAX_PHYSICAL_BYTES, found.segmentBytes * MAX_SEGMENTS) : MAX_PHYSICAL_BYTES;
  const sizes = {
    logicalBlocks: logicalBytes / BLOCK,
    physicalBlocks: Math.floor(Math.min(device.size, most) / BLOCK),
  };
  requireValidSizes(sizes);
  const startAnew = '"dmstack vdo format --force" empties it';
  if (isUnfinished && found.logicalBlocks !== sizes.logicalBlocks)
    throw new StackError('EEXIST', `it holds an unfinished import of another size; ${startAnew}`);
  if (isUnfinished) return sizes;
  if (found && found.generation > 0) throw new StackError('EEXIST', `it already holds a volume; ${startAnew}`);
  // The spare copies of a volume outlive most of what is written over it.
  if (!copies || copies.damagedCopies.includes(0)) await requireBlank(device);
  await writeEmptyVolume(device, sizes, environment.random, found && lastServedId(found), FEATURE_IMPORTING);
  return sizes;
}

async function withVolume<T>(device: BlockDevice, sizes: Sizes, work: (volume: Volume) => Promise<T>): Promise<T> {
  const volume = await openVolume(device, { readOnly: false, isForImport: true });
  try {
    await volume.grow(sizes);
    volume.resume();
    return await work(volume);
  } finally {
    await volume.close();
  }
}

async function shown<T>(
  label: string,
  total: number,
  work: (onProgress: (bytes: number) => void) => Promise<T>,
): Promise<T> {
  const progress = new Progress(label, { speaksToLogs: true });
  let done = 0;
  return work((bytes) => progress.update((done += bytes), total)).finally(progress.end);
}

/** Resolves with the bytes that it has saved. A device that is too full to pack in holds the data all the same. */
async function pack(volume: Volume): Promise<number> {
  const { compactor, compression, state } = volume;
  if (!packsLater(compression) || !defaultCodecs().packZstd) return 0;
  const before = state.maps.dataBytes;
  const packing = compactor.compact().catch((error: Error) => codeOf(error) === 'ENOSPC' || Promise.reject(error));
  await Promise.all([packing, followCompaction(() => compactor.status!)]);
  return before - state.maps.dataBytes;
}

function resumePoint(volume: Volume, source: Source): number {
  return volume.importedBytes >= source.size ? source.size : roundDown(volume.importedBytes, WINDOW);
}

/** Resolves with the byte at which it began. */
async function fill(volume: Volume, { source, dataBytes, compression }: Job): Promise<number> {
  const from = resumePoint(volume, source);
  if (from > 0) complain(`Resuming at ${formatSize(from)} of ${formatSize(source.size)}.\n`);
  await volume.setCompression(compression);
  volume.index.enable();
  await volume.index.rebuilt;
  for (let next = from; ; next = resumePoint(volume, source)) {
    const left = next > 0 ? await dataBytesOf(source, next) : dataBytes;
    try {
      await shown('copying', left, (onProgress) => copyToVolume(source, volume, next, onProgress));
      break;
    } catch (error) {
      if (codeOf(error) !== 'ENOSPC') throw error;
      // What lies past the mark is copied again, so packing it would be in vain.
      const done = resumePoint(volume, source);
      await volume.discard(done, volume.sizes.logicalBlocks * BLOCK - done);
      if ((await pack(volume)) >= WINDOW) continue;
      const fix = 'enlarge it or free space under it, and run this again; "dmstack vdo estimate" says what is needed';
      throw new StackError('ENOSPC', `it is full; ${fix}`);
    }
  }
  await pack(volume);
  return from;
}

/** Both sides are opened anew to be verified, so that they are read from their devices. */
async function importInto(device: BlockDevice, job: Job): Promise<ReturnType<typeof volumeStatistics>> {
  const sizes = await prepare(device, job);
  for (;;) {
    const from = await withVolume(device, sizes, (volume) => fill(volume, job));
    const source = await job.reopen();
    if (source.size !== job.source.size || source.kind !== job.source.kind) throw sourceChanged();
    const outcome = await withVolume(device, sizes, async (volume) => {
      const offset = await shown('verifying', job.dataBytes, (onProgress) =>
        firstDifference(source, volume, onProgress),
      );
      await volume.markImported(offset);
      return offset ?? volumeStatistics(volume);
    });
    if (typeof outcome !== 'number') return outcome;
    if (outcome >= from)
      throw new StackError(
        'EIO',
        `the copy differs near byte ${outcome}; stop whatever writes to the source, and run this again`,
      );
    complain('The source has changed since the run that was cut short.\n');
  }
}

export const run: Command = async (args) => {
  const { values, positionals } = parseOptions(args, OPTIONS, VDO_USAGE, [2, 2]);
  const [from, to] = positionals as [string, string];
  const compression = parseCompression(values.compression ?? 'auto');
  const [logicalSize, physicalSize] = (['logical-size', 'physical-size'] as const).map((name) =>
    sizeOption(name, values[name]),
  );
  await withSource(from, values.raw ?? false, async (source, reopen) => {
    const logicalBytes = logicalSize ?? source.size;
    if (source.hasDisks)
      throw new StackError(
        'ENOTSUP',
        'it has named disks, which an import would leave behind; move each with "dmstack disk send" and "receive", and its own disk with "dmstack disk import"',
      );
    if (source.size === 0) throw invalid('it is empty, so there is nothing to import');
    if (logicalBytes < source.size) throw invalid(`it has ${source.size} bytes, which is more than --logical-size`);
    if (physicalSize !== undefined) requireUsableSizes(to, logicalBytes, physicalSize);
    const job = { source, reopen, logicalBytes, compression, dataBytes: await dataBytesOf(source) };
    if (!isUri(to))
      await createIfMissing(to, physicalSize ?? Math.max(GiB, roundUp(Math.ceil(1.3 * job.dataBytes), MiB)));
    const statistics = await withDevice(to, 'write', async (device) => {
      if (physicalSize !== undefined && physicalSize !== roundDown(device.size, BLOCK))
        throw invalid(`it exists with ${device.size} bytes, and --physical-size is only for a new file; leave it out`);
      return importInto(device, job);
    });
    const { logicalBytesUsed, physicalBytes, physicalBytesUsed, uniqueBlocks, savingPercent } = statistics;
    const table = tableLineFor(withoutSecrets(to), logicalBytes / SECTOR, physicalBytes / BLOCK, compression);
    const sizes = { logicalBytes, logicalBytesUsed, physicalBytes, physicalBytesUsed, uniqueBlocks, savingPercent };
    if (values.json)
      return printJson({ source: source.kind, compression: describeCompression(compression), ...sizes, table });
    print(
      `Imported and verified the ${source.kind}: ${formatSize(logicalBytesUsed)} of data take ${formatSize(physicalBytesUsed)}.\n`,
    );
    print(`The volume's table is:\n${table}\n`);
  });
};
