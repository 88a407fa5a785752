// Opens a file through the page cache or below it.
import { constants } from 'node:fs';
import { codeOf, StackError } from '../../runtime/errors.js';
import { hasAddon } from '../../runtime/native.js';
import { SECTOR } from '../../runtime/units.js';
import { findDirectUnit } from './aligned.js';
import { Descriptor } from './descriptor.js';
import type { FileFacts } from './facts.js';

export interface OpenedFile {
  file: Descriptor;
  facts: FileFacts;
  /** Set if requests go through buffers of our own: what they must be multiples of. */
  unit: number | undefined;
}

/** Whether another way to the same bytes may exist, from this host or another, which our page cache would not see. */
export function mayBeShared({ kind }: FileFacts): boolean {
  return kind === 'block' || kind === 'remote';
}

/** With `key`, any other file is refused. */
export async function openCached(path: string, flags: number, key?: string): Promise<OpenedFile> {
  const file = await Descriptor.open(path, flags);
  return closingOnFailure(file, async () => {
    const facts = await file.inspect();
    if (key !== undefined && facts.key !== key) throw new StackError('ENODEV', `${path}: was replaced`);
    return { file, facts, unit: undefined };
  });
}

/** Only file systems that lie on this host refuse O_DIRECT, and their one cache is always right. */
export async function openUncached(path: string, flags: number, key: string): Promise<OpenedFile> {
  const direct = await openCached(path, flags | constants.O_DIRECT, key).catch((error: unknown) => {
    if (codeOf(error) !== 'EINVAL') throw error;
  });
  if (!direct) return { ...(await openCached(path, flags, key)), unit: SECTOR };
  const { file, facts } = direct;
  // Without the addon the read also proves that our buffers are aligned.
  const unit = (hasAddon && facts.directUnit) || (await closingOnFailure(file, () => findDirectUnit(file)));
  return { file, facts, unit: Math.max(SECTOR, unit) };
}

export async function closingOnFailure<T>(file: Descriptor, use: () => Promise<T>): Promise<T> {
  try {
    return await use();
  } catch (error) {
    await file.close();
    throw error;
  }
}
