import { stat, statfs } from 'node:fs/promises';

/** The bytes by which a sparse file can still grow. Infinite if its file system has room for all of its holes, or does not say. */
export async function hostRoomOf(path: string): Promise<number> {
  try {
    const [file, host] = await Promise.all([stat(path), statfs(path)]);
    const free = host.bsize * (process.getuid?.() === 0 ? host.bfree : host.bavail);
    return host.blocks === 0 || free >= file.size - 512 * file.blocks ? Infinity : free;
  } catch {
    // A write then finds out by itself.
    return Infinity;
  }
}
