import { randomBytes } from 'node:crypto';
import { constants } from 'node:fs';
import {
  access,
  appendFile,
  chown,
  link,
  lstat,
  mkdir,
  open,
  readdir,
  readlink,
  realpath,
  rename,
  rm,
  stat,
} from 'node:fs/promises';
import { dirname, resolve } from 'node:path';
import { MAX_FILE_BYTES } from '../../../conf/text/encoding.js';
import { ignore } from '../../../core/runtime/async.js';
import { asMissing, secondFailure } from '../../../core/runtime/dropped.js';
import { at, codeOf, StackError } from '../../../core/runtime/errors.js';

const MAX_LINKS = 40;
const SAMPLE_BYTES = 64 * 1024;
const MIN_SPARE_BYTES = 8192;

/** Undefined if there is no such file. It may be a pipe. */
export async function readIfExists(file: string, limit = MAX_FILE_BYTES): Promise<Buffer | undefined> {
  try {
    return await readLimited((await open(file)).createReadStream(), limit);
  } catch (error) {
    if (codeOf(error) === 'ENOENT') return undefined;
    throw at(file, error);
  }
}

export async function readExisting(file: string, limit?: number): Promise<Buffer> {
  const bytes = await readIfExists(file, limit);
  if (bytes) return bytes;
  throw new StackError('ENOENT', `${file}: no such file`);
}

export async function readLimited(stream: AsyncIterable<Buffer>, limit: number): Promise<Buffer> {
  const chunks: Buffer[] = [];
  let length = 0;
  for await (const chunk of stream) {
    if ((length += chunk.length) > limit)
      throw new StackError('E2BIG', `it is larger than ${limit / 2 ** 20} MiB, which is the limit`);
    chunks.push(chunk);
  }
  return Buffer.concat(chunks);
}

/** A report must not land on a disk through a slip in the arguments. It may replace text, or what starts with `ownMagic`. */
export async function requireReplaceable(file: string, ownMagic?: Buffer): Promise<void> {
  const found = await stat(file).catch(asMissing);
  if (!found?.isFile() && !found?.isBlockDevice()) return;
  if (found.isFile()) {
    const handle = await open(file).catch((error: unknown) => Promise.reject(at(file, error)));
    const { buffer, bytesRead } = await handle.read(Buffer.alloc(SAMPLE_BYTES)).finally(() => handle.close());
    if (!buffer.subarray(0, bytesRead).includes(0) || ownMagic?.equals(buffer.subarray(0, ownMagic.length))) return;
  }
  throw new StackError('EEXIST', `${file} holds binary data, and may be a disk; write to another file`);
}

async function followLinks(file: string): Promise<string> {
  for (let links = 0; (await lstat(file).catch(asMissing))?.isSymbolicLink(); links++) {
    if (links === MAX_LINKS) throw new StackError('ELOOP', 'too many levels of symbolic links');
    file = resolve(await realpath(dirname(file)), await readlink(file));
  }
  return file;
}

export async function syncFolder(folder: string): Promise<void> {
  const handle = await open(folder);
  try {
    await handle.sync();
  } catch (error) {
    // Some file systems, such as those shared with a virtual machine, have no flush for a folder.
    if (codeOf(error) !== 'EINVAL' && codeOf(error) !== 'ENOTSUP') throw error;
  } finally {
    await handle.close();
  }
}

/** A function is given the token of the file that it will be in. */
type Text = string | ((token: string) => string);

async function tokenOf(file: string): Promise<string> {
  const { ino, birthtimeNs } = await stat(file, { bigint: true });
  return `${ino} ${birthtimeNs}`;
}

function temporaryFor(file: string): string {
  return `${file}.${randomBytes(4).toString('hex')}.tmp`;
}

/** After a crash the file is wholly old or wholly new. A symbolic link, the mode and the owner stay. */
export async function writeAtomically(file: string, content: Uint8Array | Text, newMode = 0o600): Promise<void> {
  let temporary: string | undefined;
  try {
    const target = await followLinks(file);
    const old = await stat(target).catch(asMissing);
    if (old && !old.isFile()) throw new StackError('EINVAL', 'not a regular file');
    temporary = temporaryFor(target);
    const handle = await open(temporary, 'wx', newMode);
    try {
      if (old) await handle.chown(old.uid, old.gid).catch(ignore); // Only root may give a file away.
      if (old) await handle.chmod(old.mode);
      await handle.writeFile(typeof content === 'function' ? content(await tokenOf(temporary)) : content);
      await handle.sync();
    } finally {
      await handle.close();
    }
    await rename(temporary, target);
    await syncFolder(dirname(target));
  } catch (error) {
    if (temporary) await rm(temporary, { force: true }).catch(secondFailure);
    throw at(`cannot write ${file}`, error);
  }
}

/** As far as the disk has room. */
async function padTo(file: string, bytes: number): Promise<void> {
  const size = (await stat(file).catch(asMissing))?.size ?? 0;
  // The write in hand does not need the room, and the next one tries again.
  if (size < bytes) await appendFile(file, ' '.repeat(bytes - size), { mode: 0o600 }).catch(ignore);
}

/**
 * As `writeAtomically`, for a text that may end in spaces, but it works on a full disk too. The text overwrites a spare
 * file, and the two then change names. Both have room for it to grow by half.
 */
async function writeOverSpare(file: string, text: string): Promise<void> {
  const target = await followLinks(file);
  const spare = `${target}.spare`;
  const bytes = Buffer.from(text);
  const room = Math.max(MIN_SPARE_BYTES, Math.ceil(1.5 * bytes.length));
  // Its other name may be in a backup.
  if ((await lstat(spare).catch(asMissing))?.nlink !== 1) await rm(spare, { force: true });
  await padTo(spare, room);
  const old = await stat(target).catch(asMissing);
  const handle = await open(spare, constants.O_WRONLY | constants.O_CREAT, 0o600);
  try {
    if (old) await handle.chown(old.uid, old.gid).catch(ignore); // Only root may give a file away.
    const padded = Buffer.alloc(Math.max(bytes.length, (await handle.stat()).size), ' ');
    bytes.copy(padded);
    await handle.writeFile(padded);
    await handle.sync();
  } finally {
    await handle.close();
  }
  const retired = temporaryFor(target);
  // With no old file, or no hard links, the next spare is a new file.
  await link(target, retired).catch(ignore);
  try {
    await rename(spare, target);
    // Until this is done, a crash may bring the old file back, so it must not be overwritten.
    await syncFolder(dirname(target));
    await rename(retired, spare).catch(ignore); // The next write makes a new spare.
  } finally {
    await rm(retired, { force: true });
  }
  await padTo(spare, room);
  if (old) await chown(spare, old.uid, old.gid).catch(ignore); // Only root may give a file away.
}

/** The files that a daemon keeps. A simulator has its own. */
export interface StateFiles {
  read(file: string, limit?: number): Promise<Buffer | undefined>;
  /** Empty if there is no such folder. */
  list(folder: string): Promise<string[]>;
  /** Makes durable what a process that was killed left in the folder. */
  sync(folder: string): Promise<void>;
  /** False if this user is not allowed to replace the file, or to make it. */
  mayWrite(file: string): Promise<boolean>;
  /** Atomic and durable. After a failure the file is wholly old or wholly new. */
  write(file: string, text: Text): Promise<void>;
  /** As `write`, for a text that may end in spaces. It keeps room, so that a later one works on a full disk. */
  writeReserved(file: string, text: string): Promise<void>;
  /** Differs for a copy of the file. */
  tokenOf(file: string): Promise<string>;
  /** Durable. It needs no free space. */
  remove(file: string): Promise<void>;
}

async function makeFolderOf(file: string): Promise<void> {
  try {
    const made = await mkdir(dirname(file), { recursive: true, mode: 0o700 });
    if (made) await syncFolder(dirname(made));
  } catch (error) {
    throw at(`cannot write ${file}`, error);
  }
}

export const hostFiles: StateFiles = {
  read: readIfExists,

  list: (folder) =>
    readdir(folder).catch((error: unknown) => (codeOf(error) === 'ENOENT' ? [] : Promise.reject(at(folder, error)))),

  sync: syncFolder,

  tokenOf,

  async mayWrite(file) {
    const target = await followLinks(file).catch(() => file);
    const refusal = (path: string): Promise<string | undefined> =>
      access(path, constants.W_OK).then(() => undefined, codeOf);
    if (![undefined, 'ENOENT'].includes(await refusal(target))) return false;
    for (let folder = dirname(target); ; folder = dirname(folder)) {
      const code = await refusal(folder);
      if (code !== 'ENOENT') return code === undefined;
    }
  },

  async write(file, text) {
    await makeFolderOf(file);
    await writeAtomically(file, text);
  },

  async writeReserved(file, text) {
    await makeFolderOf(file);
    await writeOverSpare(file, text).catch((error: unknown) => Promise.reject(at(`cannot write ${file}`, error)));
  },

  async remove(file) {
    try {
      await rm(file, { force: true });
      await syncFolder(dirname(file));
    } catch (error) {
      if (codeOf(error) !== 'ENOENT') throw at(`cannot delete ${file}`, error);
    }
  },
};
