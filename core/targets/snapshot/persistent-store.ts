import {
  type BlockDevice,
  isPowerOfTwo,
  isZero,
  MiB,
  readBytes,
  roundDown,
  roundUp,
  SECTOR,
} from '../../block-device.js';
import { invalid, StackError } from '../../errors.js';
import { type Exception, MAX_EXCEPTIONS, type Store } from './store.js';

const MAGIC = 0x70416e53;
const VERSION = 1;
const ENTRY_BYTES = 16;
export const MAX_CHUNK_BYTES = 64 * MiB;

function damaged(why: string): StackError {
  return new StackError('ENXIO', `the exception store ${why}`);
}

/**
 * Linux's P store. Chunk 0 is the header. Then come areas: a chunk of (old, copy) pairs that ends at the first copy of 0,
 * followed by as many chunks of data.
 *
 * - A pair is written only once its chunk is durable, and is durable before `commit` or `forget` resolves.
 * - Everything after the last pair is zero on the device, up to the end of the next area if this one is full. A torn
 *   write can break that, so `activate` restores it.
 */
export class PersistentStore implements Store {
  /** In the order of the store. */
  private readonly exceptions: Exception[] = [];
  private readonly perArea: number;
  private nextFree = 2;
  private needs: 'formatting' | 'clean tail' | 'nothing' = 'formatting';
  isValid = true;

  private constructor(
    private readonly device: BlockDevice,
    readonly chunkBytes: number,
  ) {
    this.perArea = chunkBytes / ENTRY_BYTES;
  }

  /** Only reads. The chunk size on the device wins over `chunkBytes`. */
  static async open(device: BlockDevice, chunkBytes: number): Promise<PersistentStore> {
    if (device.size < SECTOR) throw invalid('the exception store is empty');
    const header = await readBytes(device, 0, SECTOR);
    const [magic, valid, version, sectors] = [0, 4, 8, 12].map((at) => header.readUInt32LE(at)) as [
      number,
      number,
      number,
      number,
    ];
    if (magic === 0) {
      if (chunkBytes === 0) throw invalid('a new snapshot needs a chunk size');
      if (device.size < 2 * chunkBytes)
        throw new StackError('EIO', 'the exception store must hold at least two chunks');
      return new PersistentStore(device, chunkBytes);
    }
    if (magic !== MAGIC) throw damaged('holds something else; to start a new snapshot there, zero its first sector');
    if (version !== VERSION) throw invalid(`the exception store has version ${version}, and only ${VERSION} is known`);
    if (!isPowerOfTwo(sectors) || sectors * SECTOR > MAX_CHUNK_BYTES)
      throw invalid(`the exception store has a chunk size of ${sectors}`);
    const store = new PersistentStore(device, sectors * SECTOR);
    store.needs = 'nothing';
    store.isValid = valid !== 0;
    if (store.isValid) await store.readAreas();
    return store;
  }

  get usedBytes(): number {
    return this.nextFree * this.chunkBytes;
  }

  get metadataBytes(): number {
    return (2 + Math.floor(this.exceptions.length / this.perArea)) * this.chunkBytes;
  }

  /** The last ones, at most `count`, and all of one area. */
  newest(count: number): Exception[] {
    const { length } = this.exceptions;
    return this.exceptions.slice(Math.max(0, length - count, roundDown(Math.max(0, length - 1), this.perArea)));
  }

  all(): readonly Exception[] {
    return this.exceptions;
  }

  async activate(): Promise<void> {
    if (this.needs === 'nothing') return;
    const end = this.exceptions.length;
    await this.writeEntries(end, roundDown(end, this.perArea) + this.perArea);
    if (this.needs === 'formatting') await this.writeHeader(this.chunkBytes);
    this.needs = 'nothing';
  }

  nextPlaces(wanted: number): number[] {
    const { length } = this.exceptions;
    const chunks = Math.floor(this.device.size / this.chunkBytes);
    let count = Math.min(wanted, this.perArea - (length % this.perArea), MAX_EXCEPTIONS - length);
    // To fill an area there must be room for the next, which is what ends the list.
    if ((length + count) % this.perArea === 0 && this.areaChunk(length + count) >= chunks) count--;
    const places: number[] = [];
    for (let place = this.nextFree; places.length < count && place < chunks; place = this.after(place))
      places.push(place);
    return places;
  }

  async commit(added: readonly Exception[]): Promise<void> {
    const { exceptions, device, chunkBytes } = this;
    const [first, end] = [exceptions.length, exceptions.length + added.length];
    if (end % this.perArea === 0) await device.writeZeroes(this.areaChunk(end) * chunkBytes, chunkBytes, false);
    await device.flush();
    for (const exception of added) exceptions.push(exception);
    this.nextFree = this.after(added.at(-1)!.copy);
    await this.writeEntries(first, end);
  }

  /** Drops what `newest` returned. */
  async forget(count: number): Promise<void> {
    const { exceptions } = this;
    exceptions.length -= count;
    await this.writeEntries(exceptions.length, exceptions.length + count);
    this.nextFree = Math.min(this.nextFree, this.areaChunk(exceptions.length) + 1 + (exceptions.length % this.perArea));
  }

  invalidate(): Promise<void> {
    this.isValid = false;
    return this.writeHeader(SECTOR);
  }

  /** The chunk of pairs that holds this entry. */
  private areaChunk(entry: number): number {
    return 1 + Math.floor(entry / this.perArea) * (this.perArea + 1);
  }

  private isArea(chunk: number): boolean {
    return chunk % (this.perArea + 1) === 1;
  }

  private after(chunk: number): number {
    return chunk + (this.isArea(chunk + 1) ? 2 : 1);
  }

  private async readAreas(): Promise<void> {
    const { exceptions, device, chunkBytes } = this;
    const requireChunk = (chunk: number): number => {
      if ((chunk + 1) * chunkBytes > device.size)
        throw damaged(`needs chunk ${chunk}, which is past the end of its device`);
      return chunk;
    };
    for (;;) {
      const area = await readBytes(device, requireChunk(this.areaChunk(exceptions.length)) * chunkBytes, chunkBytes);
      for (let at = 0; at < chunkBytes; at += ENTRY_BYTES) {
        const [old, copy] = [Number(area.readBigUInt64LE(at)), Number(area.readBigUInt64LE(at + 8))];
        if (copy === 0) return void (isZero(area.subarray(at)) || (this.needs = 'clean tail'));
        if (this.isArea(requireChunk(copy)))
          throw damaged(`is damaged: it has data in chunk ${copy}, which is metadata`);
        if (exceptions.push({ old, copy }) > MAX_EXCEPTIONS)
          throw damaged(`has over ${MAX_EXCEPTIONS} chunks, which is the limit`);
        this.nextFree = Math.max(this.nextFree, this.after(copy));
      }
    }
  }

  /** Writes the sectors that hold these entries of one area, and flushes. */
  private async writeEntries(from: number, to: number): Promise<void> {
    const perSector = SECTOR / ENTRY_BYTES;
    const first = roundDown(from, perSector);
    const bytes = Buffer.alloc((roundUp(to, perSector) - first) * ENTRY_BYTES);
    this.exceptions.slice(first).forEach(({ old, copy }, i) => {
      bytes.writeBigUInt64LE(BigInt(copy), bytes.writeBigUInt64LE(BigInt(old), i * ENTRY_BYTES));
    });
    await this.device.write(this.areaChunk(first) * this.chunkBytes + (first % this.perArea) * ENTRY_BYTES, bytes);
    await this.device.flush();
  }

  private async writeHeader(length: number): Promise<void> {
    const header = Buffer.alloc(length);
    [MAGIC, Number(this.isValid), VERSION, this.chunkBytes / SECTOR].forEach((field, i) =>
      header.writeUInt32LE(field, 4 * i),
    );
    await this.device.write(0, header);
    await this.device.flush();
  }
}
