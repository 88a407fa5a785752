// The calls that wait for a disk, and may hang with it.
import { constants } from 'node:os';

/** The places in the array that `lookUp` and `inspect` fill. Only `inspect` knows those from `BORN_NS` on. */
export const Fact = {
  MODE: 0,
  DEVICE: 1,
  INODE: 2,
  RDEV: 3,
  BORN_NS: 4,
  SIZE: 5,
  FILE_SYSTEM: 6,
  IS_PROTECTED: 7,
  /** What O_DIRECT needs offsets and lengths to be multiples of; 0 if that is not known. */
  DIRECT_UNIT: 8,
  COUNT: 9,
} as const;

/** What `locate` finds under the name of an open file. `UNLINKED` is for a file that has no name left at all. */
export const Found = { SAME: 0, OTHER: 1, NOTHING: 2, UNLINKED: 3 } as const;

/** `native/disk.c` and `native/zones.c` say what each does. Each gives its result, or a negative errno. */
export interface DiskCalls {
  lookUp(name: Buffer, facts: BigUint64Array): Promise<number>;
  open(name: Buffer, flags: number): Promise<number>;
  close(fd: number): Promise<number>;
  inspect(fd: number, facts: BigUint64Array): Promise<number>;
  flock(fd: number, operation: number): Promise<number>;
  lockBytes(fd: number, taken: Buffer, released: Buffer, probed: Buffer): Promise<number>;
  locate(fd: number, syncs: number, name: Buffer, facts: BigUint64Array): Promise<number>;
  read(fd: number, into: Buffer, offset: number): Promise<number>;
  readEach(fd: number, parts: readonly Buffer[], offsets: Float64Array): Promise<number>;
  writeEach(fd: number, parts: readonly Buffer[], offsets: Float64Array): Promise<number>;
  syncData(fd: number): Promise<number>;
  dropCache(fd: number): Promise<number>;
  fallocate(fd: number, mode: number, offset: number, length: number): Promise<number>;
  discard(fd: number, offset: number, length: number): Promise<number>;
  findData(fd: number, offset: number, end: number, edges: Float64Array): Promise<number>;
  zoneSectors(fd: number): Promise<number>;
  reportZones(fd: number, sector: number, into: Buffer): Promise<number>;
  resetZones(fd: number, sector: number, sectors: number): Promise<number>;
}

export const { EAGAIN, EBUSY, EINVAL, EIO, ENOLCK, ENOTSUP } = constants.errno;
