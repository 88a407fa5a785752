import { mkdtemp, rm, truncate, writeFile } from 'node:fs/promises';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { type BlockDevice, type Extent, readBytes, roundDown } from '../../../core/block/block-device.js';
import { Copier } from '../../../core/block/copier.js';
import { signatureOf } from '../../../core/formats/ownership/signatures.js';
import { BLOCK_BYTES, BlockManager, MAX_METADATA_BLOCKS } from '../../../core/formats/persistent-data/index.js';
import { invalid } from '../../../core/runtime/errors.js';
import { walkAhead } from '../../../core/runtime/walk.js';
import { FileDevice } from '../../../core/transports/index.js';
import { withDevice } from '../terminal/offline-device.js';
import { Progress } from '../terminal/progress.js';
import type { Files } from './options.js';

const STRETCHES_AT_ONCE = 32;
/** Not zeros, which a target would take for a blank device and format. */
const UNFINISHED = Buffer.alloc(BLOCK_BYTES, 'unfinished metadata\n');

/** A nameless sparse file. New metadata is made there, so that bad input leaves the real device as it was. */
export async function openDraft(bytes: number): Promise<FileDevice> {
  const folder = await mkdtemp(join(tmpdir(), 'dmstack-'));
  const file = join(folder, 'metadata');
  try {
    await writeFile(file, '');
    await truncate(file, bytes);
    return await FileDevice.open(file, { lock: false, isNameless: true });
  } finally {
    await rm(folder, { recursive: true });
  }
}

type Stretch = Extent & { at: number };

/** All but the superblock. */
async function* stretchesOf(draft: BlockDevice): AsyncGenerator<Stretch> {
  for (let at = BLOCK_BYTES; at < draft.size;) {
    for (const extent of await draft.extents(at, draft.size - at)) {
      yield { ...extent, at };
      at += extent.length;
    }
  }
}

/** The superblock goes last. The rest is cleared, so that no later repair finds the trees of older metadata. */
async function install(
  draft: BlockDevice,
  device: BlockDevice,
  onProgress: (done: number, total: number) => void,
): Promise<void> {
  await device.write(0, UNFINISHED);
  await device.flush();
  const copier = new Copier();
  const put = async ({ at, length, hole }: Stretch): Promise<number> => {
    await (hole ? device.writeZeroes(at, length, true) : copier.copy(draft, at, device, at, length));
    return at + length;
  };
  for await (const end of walkAhead(stretchesOf(draft), STRETCHES_AT_ONCE, put)) onProgress(end, draft.size);
  await device.flush();
  await device.write(0, await readBytes(draft, 0, BLOCK_BYTES));
  await device.flush();
}

export async function installOn(device: BlockDevice, draft: BlockDevice): Promise<void> {
  if (device.size < draft.size) throw invalid(`it has ${device.size} bytes, and the metadata needs ${draft.size}`);
  const progress = new Progress('writing');
  await install(draft, device, progress.update).finally(progress.end);
}

export async function requireUnused(device: BlockDevice, replaceable?: string): Promise<void> {
  const found = await signatureOf(device);
  if (found && found !== replaceable)
    throw invalid(`it holds ${found}; write elsewhere, or give --force to destroy that`);
}

/** `output` is touched only once `fill` has succeeded. It may hold what `replaceable` names. */
export async function rewrite(
  { output, force }: Files,
  replaceable: string,
  fill: (blocks: BlockManager) => Promise<void>,
): Promise<void> {
  const size = await withDevice(output, 'write', async (device) => {
    if (!force) await requireUnused(device, replaceable);
    return device.size;
  });
  const draft = await openDraft(Math.min(roundDown(size, BLOCK_BYTES), MAX_METADATA_BLOCKS * BLOCK_BYTES));
  try {
    await fill(new BlockManager(draft));
    await withDevice(output, 'write', (device) => installOn(device, draft));
  } finally {
    await draft.close();
  }
}
