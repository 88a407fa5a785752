// Stands in for the addon. Locks are as safe as with it. Holes are neither made nor found, and all files share Node's threads.
import fs, { type BigIntStats } from 'node:fs';
import { readFile, stat, statfs } from 'node:fs/promises';
import { promisify } from 'node:util';
import { type DiskCalls, EIO, ENOTSUP, Fact, Found } from './disk-calls.js';
import { asMissing } from './dropped.js';
import { StackError } from './errors.js';
import { flock, lockBytes } from './portable-locks.js';
import { SECTOR } from './units.js';

const unsupported = (): number => -ENOTSUP;
const no = (): number => 0;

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
  compress: unsupported,
  expand: unsupported,
  compressAfter: unsupported,
  expandAfter: unsupported,
  forbidCoreFiles: unsupported,
  wipeStack: unsupported,
  trimHeap: unsupported,
  setSendBuffer: unsupported,
  readCached: unsupported,
  readResident: unsupported,
  socketPair: unsupported,
  openPipe: unsupported,
  splice: unsupported,
  socketOn: unsupported,
  receiveDescriptor: unsupported,
  fingerprint: unsupported,
  pack: unsupported,
  crypt: unsupported,
  weightedSum: unsupported,
  crcOfParts: unsupported,
  crcEach: unsupported,
  digestEach: unsupported,
  pageOffset: no,
  canHash: no,
  canPack: no,
  loadCiphers: no,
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
  facts[Fact.SIZE] = BigInt(SECTOR) * BigInt(await attributeOf(status, 'size'));
  facts[Fact.IS_PROTECTED] = BigInt(await attributeOf(status, 'ro'));
  // A partition has its disk's queue.
  const unit = attributeOf(status, 'queue/logical_block_size').catch(() =>
    attributeOf(status, '../queue/logical_block_size'),
  );
  facts[Fact.DIRECT_UNIT] = BigInt(await unit);
}

function attributeOf(blockDevice: BigIntStats, name: string): Promise<string> {
  const rdev = Number(blockDevice.rdev);
  const major = (rdev >>> 8) & 0xfff;
  const minor = (rdev & 0xff) | ((rdev >>> 12) & 0xfff00);
  return readFile(`/sys/dev/block/${major}:${minor}/${name}`, 'utf8');
}

async function locate(fd: number, syncs: number, name: Buffer, facts: BigUint64Array): Promise<number> {
  if (syncs) await promisify(fs.fdatasync)(fd);
  const opened = await promisify(fs.fstat)(fd, { bigint: true });
  noteStatus(opened, facts);
  const named = await stat(name.subarray(0, -1), { bigint: true }).catch(asMissing);
  if (named?.dev === opened.dev && named.ino === opened.ino) return Found.SAME;
  if (opened.nlink === 0n) return Found.UNLINKED;
  return named ? Found.OTHER : Found.NOTHING;
}

/** A zoned disk must not pass for an ordinary one. A partition has no queue of its own, and no zones. */
async function zoneSectors(fd: number): Promise<number> {
  const status = await promisify(fs.fstat)(fd, { bigint: true });
  const model = await attributeOf(status, 'queue/zoned').catch(() => 'none'); // Such a partition has no such file.
  if (model.trim() === 'none') return 0;
  throw new StackError('ENOTSUP', 'a zoned disk needs the native addon; "dmstack doctor" says how to get it');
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
  lockBytes,
  locate: (fd, syncs, name, facts) => resultOf(locate(fd, syncs, name, facts)),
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
  discard: async () => -ENOTSUP,
  findData: async () => -ENOTSUP,
  zoneSectors,
  reportZones: async () => -ENOTSUP,
  resetZones: async () => -ENOTSUP,
};
