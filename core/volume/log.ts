import { coalesced, ignore, Signal } from '../async.js';
import { type BlockDevice, MiB, roundDown, roundUp, SECTOR } from '../block-device.js';
import { returnBuffer, takeBuffer } from '../buffer-pool.js';
import type { Environment } from '../environment.js';
import { messageOf, StackError } from '../errors.js';
import type { Health } from './health.js';
import { BLOCK } from './layout.js';
import { Segments } from './segments.js';
import { Journal, Stream, type StreamHost, type UnwrittenRecord } from './stream.js';
import { copyPlaces, readCopy, type Superblock, writeSuperblock } from './superblock.js';

const MAX_RECORDS_IN_MEMORY = 16;
const OWNERSHIP_LEASE_MS = 1000;

/**
 * All of a volume's I/O to its device.
 *
 * - Three streams keep data with different lifetimes apart: `journal` (new writes), `moved` (survivors of garbage
 *   collection) and `pages` (checkpoints). Only the journal is replayed; the others count once a checkpoint names them.
 * - A record is readable from memory until the device has taken it.
 * - After any failed write or flush nothing more is written, and no flush succeeds.
 */
export class Log implements StreamHost {
  readonly segments: Segments;
  readonly journal: Journal;
  readonly moved: Stream;
  readonly pages: Stream;
  readonly volumeId: number;
  epoch: number;
  readonly counters = { bytesWritten: 0, bytesRead: 0, flushes: 0 };
  /** Notified when a record has left memory. */
  readonly progress = new Signal();

  private readonly inMemory: UnwrittenRecord[] = [];
  private readonly writes = new Set<Promise<void>>();
  private failure: StackError | undefined;
  private readonly generationAtOpen: number;
  private leaseEnd = 0;

  constructor(
    private readonly device: BlockDevice,
    superblock: Superblock,
    private readonly health: Health,
    private readonly environment: Environment,
  ) {
    this.segments = new Segments(superblock.segmentBytes, superblock.physicalBlocks * BLOCK, copyPlaces(superblock));
    this.volumeId = superblock.volumeId;
    this.epoch = superblock.epoch;
    this.generationAtOpen = superblock.generation;
    this.journal = new Journal(this);
    this.moved = new Stream(this);
    this.pages = new Stream(this);
  }

  get congested(): boolean {
    return this.writes.size >= MAX_RECORDS_IN_MEMORY;
  }

  /** Segments that a stream fills or is about to. */
  openSegments(): Set<number> {
    const filling = [this.journal, this.moved, this.pages].flatMap(({ segment }) => segment ?? []);
    return new Set([...filling, ...this.journal.ahead]);
  }

  /** Data, metadata and garbage: all but what was never written or has been given back. */
  get usedBytes(): number {
    const unused = this.journal.room + this.moved.room + this.pages.room;
    return (this.segments.usedCount - this.journal.ahead.length) * this.segments.segmentBytes - unused + 4 * BLOCK;
  }

  /** The bytes, if their record is still in memory. Valid only until the caller next waits. */
  unwritten(place: number, length: number): Buffer | undefined {
    for (const record of this.inMemory) {
      const start = place - record.place;
      if (start >= 0 && start < record.length) return record.buffer.subarray(start, start + length);
    }
    return undefined;
  }

  /** Lends bytes of one segment to `use`. Call it in the same turn as looking up the place: that pins the segment. */
  async read<T>(place: number, length: number, use: (bytes: Buffer) => T): Promise<T> {
    const unwritten = this.unwritten(place, length);
    if (unwritten) return use(unwritten);
    const segment = this.segments.indexOf(place);
    const start = roundDown(place, SECTOR);
    const buffer = takeBuffer(roundUp(place + length, SECTOR) - start);
    this.segments.addReader(segment);
    try {
      await this.device.read(start, buffer);
      this.counters.bytesRead += buffer.length;
      return use(buffer.subarray(place - start, place - start + length));
    } finally {
      this.segments.removeReader(segment);
      returnBuffer(buffer);
    }
  }

  opened(record: UnwrittenRecord): void {
    this.inMemory.push(record);
  }

  sealed(record: UnwrittenRecord): void {
    const write = this.guarded('write', (device) =>
      device.write(record.place, record.buffer.subarray(0, record.length)),
    )
      .then(() => {
        this.counters.bytesWritten += record.length;
        this.inMemory.splice(this.inMemory.indexOf(record), 1);
        returnBuffer(record.buffer);
      }, ignore) // The record stays in memory, so acknowledged writes remain readable.
      .finally(() => {
        this.writes.delete(write);
        this.progress.notify();
      });
    this.writes.add(write);
  }

  async drain(): Promise<void> {
    await Promise.all(this.writes);
  }

  /** Makes every sealed record, and all of the journal, durable. */
  readonly flush = coalesced(async () => {
    this.journal.seal();
    const { sequence } = this.journal;
    await this.drain();
    await this.guarded('flush', (device) => device.flush());
    this.counters.flushes++;
    this.journal.flushedThrough = sequence;
  });

  writeSuperblock(superblock: Superblock): Promise<void> {
    this.leaseEnd = 0;
    this.counters.bytesWritten += 4 * BLOCK;
    return this.guarded('checkpoint', (device) => writeSuperblock(device, superblock));
  }

  /** Discards segments that nobody reads, and only then frees them. */
  async release(segments: number[]): Promise<void> {
    const { segmentBytes } = this.segments;
    for (let first = 0, end; first < segments.length; first = end) {
      end = first + 1;
      while (segments[end] === segments[end - 1]! + 1 && (end - first) * segmentBytes < 256 * MiB) end++;
      const [offset, length] = [segments[first]! * segmentBytes, (end - first) * segmentBytes];
      await this.guarded('discard', (device) =>
        // One that timed out may yet land on new data. Any other failure costs only space.
        device
          .discard(offset, length)
          .catch((error: StackError) => (error.code === 'ETIMEDOUT' ? Promise.reject(error) : undefined)),
      );
    }
    for (const segment of segments) this.segments.free(segment);
  }

  private async guarded(what: string, operation: (device: BlockDevice) => Promise<void>): Promise<void> {
    try {
      if (!this.failure && this.environment.clock.now() >= this.leaseEnd) await this.renewLease();
      if (!this.failure) await operation(this.device);
    } catch (error) {
      this.fail(`a ${what} to its device failed (${messageOf(error)})`);
    }
    if (this.failure) throw this.failure;
  }

  /** A writer on another host shows itself by the checkpoint that it makes on opening. */
  private readonly renewLease = coalesced(async () => {
    const { clock } = this.environment;
    const asked = clock.now();
    if (asked < this.leaseEnd) return;
    const copy = await readCopy(this.device, 0).catch(ignore);
    this.leaseEnd = asked + OWNERSHIP_LEASE_MS;
    if (!copy) return;
    if (copy.volumeId !== this.volumeId) this.fail('its device was formatted by somebody else');
    else if (copy.epoch !== this.epoch && copy.generation > this.generationAtOpen)
      this.fail('another writer has opened it');
  });

  private fail(reason: string): void {
    this.failure ??= new StackError('EIO', `the volume is read-only: ${reason}`);
    this.health.makeReadOnly(reason);
  }
}
