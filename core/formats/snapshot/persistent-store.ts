import {
  type BlockDevice,
  isPowerOfTwo,
  isZero,
  MiB,
  readBytes,
  roundDown,
  roundUp,
  SECTOR,
} from '../../block/block-device.js';
import { Handle, settleLeftovers } from '../../block/handle.js';
import { ignore, Mutex } from '../../runtime/async.js';
import type { Clock, Environment } from '../../runtime/environment.js';
import { invalid, isTransient, StackError } from '../../runtime/errors.js';
import { invariant } from '../../runtime/invariant.js';
import { rampingUp, stretches, walk, walkAhead } from '../../runtime/walk.js';
import { Lease } from '../ownership/lease.js';
import type { LeaseFormat } from '../ownership/lease-format.js';
import { HEADER_PADDING } from '../ownership/lease-record.js';
import { idOf, nameOf, STAMP_BYTES } from '../ownership/stamp.js';
import { type Exception, MAX_EXCEPTIONS, type Store } from './store.js';

const MAGIC = 0x70416e53;
const VERSION = 1;
const ENTRY_BYTES = 16;
const STAMP_AT = 16;
export const MAX_CHUNK_BYTES = 64 * MiB;
const AREAS_AT_ONCE = 128;
const MAX_BYTES_AHEAD = 8 * MiB;
const ENTRIES_PER_TURN = 32_768;

/** The stamp follows Linux's header, for as long as a table has the store or will have it again. */
const STORE_LEASE: LeaseFormat = {
  kind: 'snapshot',
  place: HEADER_PADDING,
  // Its exceptions count, so that a copy to the store need not write the header.
  steps: 2 * MAX_EXCEPTIONS,
  stampIn: (head) => (head.readUInt32LE() === MAGIC ? head.subarray(STAMP_AT, STAMP_AT + STAMP_BYTES) : undefined),
};

function damaged(why: string): StackError {
  return new StackError('ENXIO', `the exception store ${why}`);
}

/**
 * Linux's P store. Chunk 0 is the header. Then come areas: a chunk of (old, copy) pairs that ends at the first copy of 0,
 * followed by as many chunks of data.
 *
 * - A pair is written only once its chunk is durable, and is durable before `commit` or `forget` resolves.
 * - Everything after the last pair is zero on the device, up to the end of the next area if this one is full. A torn
 *   or failed write can break that, so `beginChange` restores it.
 * - An area is zeroed, durably, before the one ahead of it fills. So what a torn write leaves in later areas never counts.
 */
export class PersistentStore implements Store {
  /** In the order of the store. */
  private readonly exceptions: Exception[] = [];
  private readonly perArea: number;
  private nextFree = 2;
  private needs: 'formatting' | 'clean tail' | 'nothing' = 'formatting';
  /** Exceptions are being forgotten, and the stamp that allows it is not durable yet. */
  private isShrinking = false;
  isValid = true;
  private readonly losses: Handle;
  private readonly headerTurns = new Mutex();

  private constructor(
    private readonly device: BlockDevice,
    readonly chunkBytes: number,
    readonly lease: Lease,
  ) {
    this.losses = new Handle(device, 'until taken');
    this.perArea = chunkBytes / ENTRY_BYTES;
  }

  /** Only reads. The chunk size on the device wins over `chunkBytes`. */
  static async open(
    lower: BlockDevice,
    chunkBytes: number,
    context: Environment,
    isRestored = false,
  ): Promise<PersistentStore> {
    if (lower.size < SECTOR) throw invalid('the exception store is empty');
    const lease = new Lease(STORE_LEASE, lower, context);
    const { device } = lease;
    await settleLeftovers(lower);
    await lease.inspect();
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
      return new PersistentStore(device, chunkBytes, lease);
    }
    if (magic !== MAGIC) throw damaged('holds something else; to start a new snapshot there, zero its first sector');
    if (version !== VERSION) throw invalid(`the exception store has version ${version}, and only ${VERSION} is known`);
    if (!isPowerOfTwo(sectors) || sectors * SECTOR > MAX_CHUNK_BYTES)
      throw invalid(`the exception store has a chunk size of ${sectors}`);
    const store = new PersistentStore(device, sectors * SECTOR, lease);
    store.needs = 'nothing';
    store.isValid = valid !== 0 && !store.hasMissedInvalidation(header);
    if (!store.isValid) return store;
    await store.readAreas(context.clock);
    lease.requireSteps(store.exceptions.length);
    if (isRestored) store.requireAllExceptions(header);
    return store;
  }

  /** Whether the device lists exactly the chunks that we do. */
  get isSettled(): boolean {
    return this.needs === 'nothing';
  }

  get usedBytes(): number {
    return this.nextFree * this.chunkBytes;
  }

  get metadataBytes(): number {
    return (2 + Math.floor(this.exceptions.length / this.perArea)) * this.chunkBytes;
  }

  /** The last ones, at most `count`. */
  newest(count: number): Exception[] {
    return this.exceptions.slice(-count);
  }

  all(): readonly Exception[] {
    return this.exceptions;
  }

  /** A store that cannot be written now can still be read. */
  async activate(): Promise<void> {
    const { lease } = this;
    if (lease.isTaken) return this.needs === 'formatting' ? this.beginChange() : undefined;
    await lease.take();
    await this.beginChange().catch((error: Error) =>
      isTransient(error) && this.needs !== 'formatting' ? undefined : Promise.reject(error),
    );
  }

  async beginChange(): Promise<void> {
    this.losses.takeLoss();
    await this.lease.ensure();
    const end = this.exceptions.length;
    // With fewer exceptions under the same stamp, the store would look like an older copy of itself.
    if (this.isShrinking) await this.restamp();
    if (this.needs !== 'nothing') await this.writeEntries(end, roundDown(end, this.perArea) + this.perArea);
    if (!this.lease.isStamped) await this.writeHeader(this.needs === 'formatting' ? this.chunkBytes : SECTOR);
    this.needs = 'nothing';
    this.lease.noteSteps(end);
  }

  nextPlaces(wanted: number): number[] {
    const { length } = this.exceptions;
    const chunks = Math.floor(this.device.size / this.chunkBytes);
    const most = Math.min(wanted, MAX_EXCEPTIONS - length);
    const places: number[] = [];
    for (let place = this.nextFree; places.length < most && place < chunks; place = this.after(place)) {
      // To fill an area there must be room for the next, which is what ends the list.
      if (this.areaChunk(length + places.length + 1) >= chunks) break;
      places.push(place);
    }
    return places;
  }

  async commit(added: readonly Exception[]): Promise<void> {
    const { exceptions, device, chunkBytes } = this;
    const first = exceptions.length;
    const end = exceptions.length + added.length;
    invariant(this.isSettled, 'exceptions were to follow a tail that is not clean', device);
    invariant(added[0]!.copy >= this.nextFree, 'a chunk of the store was to be used twice', device);
    const filled = [...stretches(first, end, this.perArea)].filter(([, to]) => to % this.perArea === 0);
    await walk(filled, AREAS_AT_ONCE, ([, to]) =>
      device.writeZeroes(this.areaChunk(to) * chunkBytes, chunkBytes, false),
    );
    await this.losses.flush();
    for (const exception of added) exceptions.push(exception);
    try {
      await this.writeEntries(first, end);
    } catch (error) {
      exceptions.length = first;
      this.needs = 'clean tail';
      throw error;
    }
    this.nextFree = this.after(added.at(-1)!.copy);
    this.lease.noteSteps(end);
  }

  /** Drops what `newest` returned, even if it fails. The device then lists them until `beginChange`. */
  async forget(count: number): Promise<void> {
    const { exceptions } = this;
    invariant(count <= exceptions.length, 'more chunks were merged than the store has', this.device);
    exceptions.length -= count;
    this.nextFree = Math.min(this.nextFree, this.areaChunk(exceptions.length) + 1 + (exceptions.length % this.perArea));
    this.needs = 'clean tail';
    this.isShrinking = true;
    await this.restamp();
    await this.writeEntries(exceptions.length, exceptions.length + count);
    this.needs = 'nothing';
    this.lease.noteSteps(exceptions.length);
  }

  invalidate(): Promise<void> {
    this.isValid = false;
    return this.writeHeader(SECTOR);
  }

  /** A store that no table has is byte for byte what Linux would leave. */
  async close(forGood: boolean): Promise<void> {
    const { lease } = this;
    // A stamp that stays is what a crash leaves too.
    if (forGood && lease.isStamped) await this.writeHeader(SECTOR, Buffer.alloc(STAMP_BYTES)).catch(ignore);
    await lease.release();
  }

  /** A store that could not be marked invalid still has the stamp of that time. */
  private hasMissedInvalidation(header: Buffer): boolean {
    const { id, isDirty } = this.lease.facts.known;
    return !!isDirty && id === nameOf(STORE_LEASE.kind, STORE_LEASE.stampIn!(header)!);
  }

  /** A store that was removed has no stamp, and its copy from that time shows only by the exceptions that it lacks. */
  private requireAllExceptions(header: Buffer): void {
    const { facts } = this.lease;
    const { id, generation } = facts.known;
    if (!id || generation === undefined || idOf(STORE_LEASE.stampIn!(header)!)) return;
    const stamped = roundDown(generation, STORE_LEASE.steps!);
    facts.require({ id, generation: stamped + this.exceptions.length });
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

  private async readAreas(clock: Clock): Promise<void> {
    const { device, chunkBytes, perArea } = this;
    const pacing = rampingUp(Math.min(AREAS_AT_ONCE, MAX_BYTES_AHEAD / chunkBytes));
    // What is read ahead may lie past the end of the list, and then its failure says nothing.
    const readArea = async ([entry]: [number, number]): Promise<Buffer | Error> => {
      try {
        return await readBytes(device, this.requireChunk(this.areaChunk(entry)) * chunkBytes, chunkBytes);
      } catch (error) {
        return error as Error;
      }
    };
    for await (const area of walkAhead(stretches(0, Infinity, perArea), pacing, readArea)) {
      if (area instanceof Error) throw area;
      for (let at = 0; at < chunkBytes; at += ENTRY_BYTES) {
        const copy = Number(area.readBigUInt64LE(at + 8));
        if (copy === 0) return void (isZero(area.subarray(at)) || (this.needs = 'clean tail'));
        this.adopt({ old: Number(area.readBigUInt64LE(at)), copy });
        if (this.exceptions.length % ENTRIES_PER_TURN === 0) await clock.yield();
      }
    }
  }

  private adopt(exception: Exception): void {
    const { copy } = exception;
    if (this.isArea(this.requireChunk(copy)))
      throw damaged(`is damaged: it has data in chunk ${copy}, which is metadata`);
    if (this.exceptions.push(exception) > MAX_EXCEPTIONS)
      throw damaged(`has over ${MAX_EXCEPTIONS} chunks, which is the limit`);
    this.nextFree = Math.max(this.nextFree, this.after(copy));
  }

  private requireChunk(chunk: number): number {
    if ((chunk + 1) * this.chunkBytes > this.device.size)
      throw damaged(`needs chunk ${chunk}, which is past the end of its device`);
    return chunk;
  }

  /** Writes the sectors that hold these entries, and flushes. */
  private async writeEntries(start: number, end: number): Promise<void> {
    const { losses, perArea } = this;
    const perSector = SECTOR / ENTRY_BYTES;
    const parts = stretches(roundDown(start, perSector), roundUp(end, perSector), perArea);
    await walk(parts, AREAS_AT_ONCE, ([from, to]) => {
      const bytes = Buffer.alloc((to - from) * ENTRY_BYTES);
      this.exceptions.slice(from, to).forEach(({ old, copy }, i) => {
        bytes.writeBigUInt64LE(BigInt(copy), bytes.writeBigUInt64LE(BigInt(old), i * ENTRY_BYTES));
      });
      return losses.write(this.areaChunk(from) * this.chunkBytes + (from % perArea) * ENTRY_BYTES, bytes, 'metadata');
    });
    await losses.flush();
  }

  private async restamp(): Promise<void> {
    await this.writeHeader(SECTOR);
    this.isShrinking = false;
  }

  private writeHeader(length: number, stamp = this.lease.stamp): Promise<void> {
    return this.headerTurns.run(async () => {
      await this.lease.verify();
      const header = Buffer.alloc(length);
      [MAGIC, Number(this.isValid), VERSION, this.chunkBytes / SECTOR].forEach((field, i) =>
        header.writeUInt32LE(field, 4 * i),
      );
      stamp.copy(header, STAMP_AT);
      if (stamp !== this.lease.stamp) this.lease.disownStamp();
      await new Handle(this.device).commit(0, header);
      if (stamp === this.lease.stamp) await this.lease.noteCommit();
    });
  }
}
