import { statSync } from 'node:fs';
import type { TableLine } from '../../../core/mapper/index.js';
import { withDeviceNumbers } from '../codec/table-text.js';

/** The inode of a device node under "dmstack exec" is this, the major number times 2^20, and the minor number. */
export const NODE_MARK = 0xd5 * 2 ** 40;
export const MINORS = 2 ** 20;
/** Such a node is a regular file with the sticky bit, until the preloaded library has described it. */
export const NODE_MODE = 0o101660;

export function numberOfInode(inode: number): string | undefined {
  const code = inode - NODE_MARK;
  return code >= 0 && code < 2 ** 32 ? `${Math.floor(code / MINORS)}:${code % MINORS}` : undefined;
}

function numberOfNode(name: string): string | undefined {
  try {
    return numberOfInode(statSync(name).ino);
  } catch {
    return undefined; // It goes to the daemon by name, which says what is wrong with it.
  }
}

/** Under "dmstack exec", /dev/loop0 is ours. The daemon, which is outside, would open the host's. */
export function withNodeNumbers(lines: readonly TableLine[]): readonly TableLine[] {
  if (!process.env.DMSTACK_NODES) return lines;
  return withDeviceNumbers(lines, (word) => (word.includes('/') ? numberOfNode(word) : undefined));
}
