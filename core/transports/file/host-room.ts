import { stat, statfs } from 'node:fs/promises';
import { MiB } from '../../block/block-device.js';

/** ext4 counts blocks as free that it keeps for its own trees. */
const KEPT_FROM_ROOT = 32 * MiB;

/** The bytes by which a sparse file can still grow. Infinite if its file system has room for all of its holes, or does not say. */
export async function hostRoomOf(path: string): Promise<number> {
  try {
    const [file, host] = await Promise.all([stat(path), statfs(path)]);
    const forRoot = process.getuid?.() === 0 ? host.bsize * host.bfree - KEPT_FROM_ROOT : 0;
    const free = Math.max(host.bsize * host.bavail, forRoot);
    return host.blocks === 0 || free >= file.size - 512 * file.blocks ? Infinity : free;
  } catch {
    // A write then finds out by itself.
    return Infinity;
  }
}
