import { constants } from 'node:fs';
import { getSystemErrorMap } from 'node:util';
import { Fact } from '../../runtime/disk-calls.js';
import { codeOfErrno, ERRNO, invalid, StackError } from '../../runtime/errors.js';
import { native } from '../../runtime/native.js';

const TMPFS = 0x01021994;
/** ext4, XFS, Btrfs, overlayfs, F2FS, ZFS, bcachefs. */
const LOCAL_FILE_SYSTEMS = new Set([0xef53, 0x58465342, 0x9123683e, 0x794c7630, 0xf2f52010, 0x2fc12fc1, 0xca451a4e]);

export interface FileFacts {
  /** Equal for two names of one file or block device. */
  key: string;
  /** Stays the same across restarts of the host, and differs for a new file. Undefined where that cannot be known. */
  token: string | undefined;
  /** A `remote` file, as on NFS or FUSE, may ask its server even for what is cached. */
  kind: 'memory' | 'local' | 'remote' | 'block';
  size: number;
  isProtected: boolean;
  directUnit: number;
}

/** For the negative result of a call. */
export function failure(place: string, result: number): StackError {
  const code = codeOfErrno(-result);
  const [errno, text] = ERRNO[code];
  const hasOwnText = code === 'EIO' && errno !== -result;
  return new StackError(code, `${place}: ${hasOwnText ? (getSystemErrorMap().get(result)?.[1] ?? text) : text}`);
}

export function nameOf(path: string): Buffer {
  if (path.includes('\0')) throw invalid('the name of a file cannot hold a NUL');
  return Buffer.from(`${path}\0`);
}

/** `ask` fills the array. */
export async function factsFrom(path: string, ask: (facts: BigUint64Array) => Promise<number>): Promise<FileFacts> {
  const facts = new BigUint64Array(Fact.COUNT);
  const result = await ask(facts);
  if (result < 0) throw failure(path, result);
  const type = Number(facts[Fact.MODE]) & constants.S_IFMT;
  const isBlock = type === constants.S_IFBLK;
  if (!isBlock && type !== constants.S_IFREG)
    throw new StackError('ENOTBLK', `${path}: not an image file or a block device`);
  const inode = facts[Fact.INODE]!;
  const born = facts[Fact.BORN_NS]!;
  const fileSystem = Number(facts[Fact.FILE_SYSTEM]);
  return {
    key: isBlock ? `block:${facts[Fact.RDEV]}` : `file:${facts[Fact.DEVICE]}:${inode}`,
    token: !isBlock && born > 0 ? `inode ${inode} born ${born}` : undefined,
    kind: isBlock ? 'block' : fileSystem === TMPFS ? 'memory' : LOCAL_FILE_SYSTEMS.has(fileSystem) ? 'local' : 'remote',
    size: Number(facts[Fact.SIZE]),
    isProtected: facts[Fact.IS_PROTECTED] !== 0n,
    directUnit: Number(facts[Fact.DIRECT_UNIT]),
  };
}

export async function fileKey(path: string): Promise<string> {
  return (await factsFrom(path, (facts) => native.onOwnThread.lookUp(nameOf(path), facts))).key;
}
