// Stands in for the addon. Locks are as safe as with it. Holes are neither made nor found, and all files share Node's threads.
import { spawnSync } from 'node:child_process';
import fs, { type BigIntStats } from 'node:fs';
import { readFile, stat, statfs } from 'node:fs/promises';
import { promisify } from 'node:util';
import { type DiskCalls, EAGAIN, EIO, ENOTSUP, Fact } from './disk-calls.js';
import { StackError } from './errors.js';
import { SECTOR } from './units.js';

const LOCK_EXCLUSIVE = 2;

const unsupported = (): number => -ENOTSUP;
const no = (): number => 0;

/** The lock belongs to the open file, so it outlives the program that takes it. */
function flock(fd: number, operation: number): number {
  const { status, error } = spawnSync('flock', ['-n', operation & LOCK_EXCLUSIVE ? '-x' : '-s', '3'], {
    stdio: ['ignore', 'ignore', 'ignore', fd],
  });
  if (error)
    throw new StackError(
      'ENOTSUP',
      'files cannot be locked; install flock (util-linux), or a C compiler and dmstack again',
    );
  return status === 0 ? 0 : status === 1 ? -EAGAIN : -ENOTSUP;
}

/** Only a Unix socket tells this way. */
function hasHungUp(fd: number): number {
  try {
    return fs.writeSync(fd, Buffer.alloc(0));
  } catch (error) {
    return Number((error as NodeJS.ErrnoException).code === 'EPIPE');
  }
}

export const portableCalls = {
  hasHungUp,
  flock,
  peerPid: unsupported,
  ...{ setSendBuffer: unsupported, readCached: unsupported, readResident: unsupported },
  ...{ socketPair: unsupported, receiveDescriptor: unsupported },
  ...{ fingerprint: unsupported, pack: unsupported, crypt: unsupported },
  ...{ weightedSum: unsupported, crcEach: unsupported, digestEach: unsupported },
  ...{ pageOffset: no, canHash: no, canPack: no, loadCiphers: no },
};

function resultOf(call: Promise<number | void>): Promise<number> {
  return call.then(
    (result) => result ?? 0,
    (error: NodeJS.ErrnoException) => error.errno ?? -EIO,
  );
}

function noteStatus({ mode, dev, ino, rdev, birthtimeNs, size }: BigIntStats, facts: BigUint64Array): void {
  facts.set([mode, dev, ino, rdev, birthtimeNs, size]);
}

async function inspect(fd: number, facts: BigUint64Array): Promise<void> {
  const status = await promisify(fs.fstat)(fd, { bigint: true });
  noteStatus(status, facts);
  if (!status.isBlockDevice()) {
    facts[Fact.FILE_SYSTEM] = BigInt((await statfs(`/proc/self/fd/${fd}`).catch(() => ({ type: 0 }))).type >>> 0);
    return;
  }
  const rdev = Number(status.rdev);
  const [major, minor] = [(rdev >>> 8) & 0xfff, (rdev & 0xff) | ((rdev >>> 12) & 0xfff00)];
  const attribute = async (name: string): Promise<bigint> =>
    BigInt(await readFile(`/sys/dev/block/${major}:${minor}/${name}`, 'utf8'));
  facts[Fact.SIZE] = BigInt(SECTOR) * (await attribute('size'));
  facts[Fact.IS_PROTECTED] = await attribute('ro');
}

async function writeWhole(fd: number, part: Buffer, offset: number): Promise<void> {
  for (let done = 0; done < part.length;)
    done += (await promisify(fs.write)(fd, part, done, part.length - done, offset + done)).bytesWritten;
}

export const portableDiskCalls: DiskCalls = {
  lookUp: (name, facts) =>
    resultOf(stat(name.subarray(0, -1), { bigint: true }).then((status) => noteStatus(status, facts))),
  open: (name, flags) => resultOf(promisify(fs.open)(name.subarray(0, -1), flags)),
  close: (fd) => resultOf(promisify(fs.close)(fd)),
  inspect: (fd, facts) => resultOf(inspect(fd, facts)),
  flock: async (fd, operation) => flock(fd, operation),
  read: (fd, into, offset) =>
    resultOf(promisify(fs.read)(fd, into, 0, into.length, offset).then(({ bytesRead }) => bytesRead)),
  readEach: async () => -ENOTSUP,
  async writeEach(fd, parts, offsets) {
    for (const [i, part] of parts.entries()) offsets[i] = await resultOf(writeWhole(fd, part, offsets[i]!));
    return 0;
  },
  syncData: (fd) => resultOf(promisify(fs.fdatasync)(fd)),
  dropCache: async () => -ENOTSUP,
  fallocate: async () => -ENOTSUP,
  findData: async () => -ENOTSUP,
  zoneSectors: async () => -ENOTSUP,
  reportZones: async () => -ENOTSUP,
  resetZones: async () => -ENOTSUP,
};
