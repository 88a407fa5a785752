import { mkdtemp, rm, truncate, writeFile } from 'node:fs/promises';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { type BlockDevice, readBytes } from '../../../core/block/block-device.js';
import { Copier } from '../../../core/block/copier.js';
import { BLOCK_BYTES } from '../../../core/formats/persistent-data/index.js';
import { FileDevice } from '../../../core/transports/index.js';

/** Not zeros, which a pool would take for a blank device and format. */
const UNFINISHED = Buffer.alloc(BLOCK_BYTES, 'unfinished thin metadata\n');

/** A nameless sparse file. New metadata is made there, so that bad input leaves the real device as it was. */
export async function openDraft(bytes: number): Promise<FileDevice> {
  const folder = await mkdtemp(join(tmpdir(), 'dmstack-'));
  const file = join(folder, 'metadata');
  try {
    await writeFile(file, '');
    await truncate(file, bytes);
    return await FileDevice.open(file, { lock: false });
  } finally {
    await rm(folder, { recursive: true });
  }
}

/** The superblock goes last. The rest is cleared, so that no later repair finds the trees of an older pool. */
export async function install(
  draft: BlockDevice,
  device: BlockDevice,
  onProgress: (done: number, total: number) => void,
): Promise<void> {
  await device.write(0, UNFINISHED);
  await device.flush();
  const copier = new Copier();
  for (let at = BLOCK_BYTES; at < draft.size;) {
    for (const { length, hole } of await draft.extents(at, draft.size - at)) {
      await (hole ? device.writeZeroes(at, length, true) : copier.copy(draft, at, device, at, length));
      onProgress((at += length), draft.size);
    }
  }
  await device.flush();
  await device.write(0, await readBytes(draft, 0, BLOCK_BYTES));
  await device.flush();
}
