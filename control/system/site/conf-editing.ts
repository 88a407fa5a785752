// A multipath.conf on disk, for the commands and the library that check and edit it.
import { open, realpath } from 'node:fs/promises';
import { dirname } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import type { ConfFile } from '../../../conf/multipath-conf.js';
import { ConfigError } from '../../../conf/text/diagnostic.js';
import { printLines } from '../../../conf/text/syntax.js';
import { at, StackError } from '../../../core/runtime/errors.js';
import { tryLock } from '../../../core/runtime/syscalls.js';
import { readMultipathConf } from './config-files.js';
import { readExisting, readIfExists, writeAtomically } from './files.js';

const LOCK_WAIT_MS = 10_000;

/** The file, and then its drop-ins. */
export async function readConf(file: string): Promise<ConfFile[]> {
  const { configuration, diagnostics } = await readMultipathConf(file, await readExisting(file));
  const unreadable = diagnostics.filter(({ code }) => code === 'unreadable');
  if (unreadable.length > 0) throw ConfigError.of(unreadable);
  return configuration.documents.map((document) => ({ file: document.file, content: printLines(document.lines) }));
}

/**
 * Replaces the file atomically with what `change` makes of it, and resolves with whether that differs. A missing file is
 * empty. Two edits at once lose neither: the folder is locked, because an edit replaces the file.
 */
export async function editConfFile(
  file: string,
  change: (content: Buffer) => Uint8Array | Promise<Uint8Array>,
): Promise<boolean> {
  const home = dirname(await realpath(file).catch(() => file));
  const folder = await open(home).catch((error: unknown) => Promise.reject(at(file, error)));
  try {
    for (const deadline = Date.now() + LOCK_WAIT_MS; !tryLock(folder.fd, 'exclusive'); await sleep(10)) {
      if (Date.now() > deadline) throw new StackError('EBUSY', `${home} is locked by another process; try again`);
    }
    const before = (await readIfExists(file)) ?? Buffer.alloc(0);
    const after = await change(Buffer.from(before));
    if (before.equals(after)) return false;
    await writeAtomically(file, after, 0o644);
    return true;
  } finally {
    await folder.close();
  }
}
