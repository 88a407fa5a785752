import {
  type BlockDevice,
  type BlockIo,
  MiB,
  roundDown,
  roundUp,
  SECTOR,
  type Traits,
} from '../../block/block-device.js';
import { mendCopies } from '../../block/copies.js';
import { Handle } from '../../block/handle.js';
import { verified } from '../../block/verified-read.js';
import { allFinished, coalesced, ignore, Mutex, Signal } from '../../runtime/async.js';
import { returnBuffer, takeBuffer } from '../../runtime/buffer-pool.js';
import { codeOf, isDamage, messageOf, Outage, SecondWriter, StackError } from '../../runtime/errors.js';
import { type FailStop, invariant } from '../../runtime/invariant.js';
import { walk } from '../../runtime/walk.js';
import type { MemoryAccount, Wish } from '../../runtime/memory.js';
import type { Lease } from '../../formats/ownership/lease.js';
import { checksum } from '../records/bytes.js';
import { BLOCK, damaged, MAX_RECORD_BYTES } from '../records/layout.js';
import { generationAt } from '../records/progress.js';
import { copyPlaces, type Superblock, writeSuperblock } from '../records/superblock.js';
import type { Health } from './health.js';
import { Preallocator } from './preallocator.js';
import { Segments } from './segments.js';
import { Journal, Stream, type StreamHost, type UnflushedRecord } from './stream.js';
import { UnflushedRecords } from './unflushed-records.js';
import { Witness } from './witness.js';

const DISCARDS_AT_ONCE = 16;
const MAX_WRITES_IN_FLIGHT = 16;
/** A flush begins by itself at half of the log's share, and writers wait at all of it. */
const UNFLUSHED: Wish = { kind: 'writes', least: MiB, most: 48 * MiB };

/** Stored bytes, as what points at them knows them. */
export interface Blob {
  readonly place: number;
  readonly length: number;
  readonly checksum: number;
}

/** The volume's device, or a layer over it. */
export type Route = Pick<BlockIo, 'read'>;

/**
 * All of a volume's I/O to its device.
 *
 * - Three streams keep data with different lifetimes apart: `journal` (new writes), `moved` (survivors of garbage
 *   collection) and `pages` (checkpoints). Only the journal is replayed; the others count once a checkpoint names them.
 * - A record stays in memory, and is read from there, until a flush has covered it.
 * - After a failed write or flush the volume is stalled: nothing else is written, and no flush succeeds, until every
 *   record that the device may lack has been written again.
 */
export class Log implements StreamHost {
  readonly segments: Segments;
  readonly journal: Journal;
  readonly moved: Stream;
  readonly pages: Stream;
  readonly volumeId: number;
  epoch: number;
  readonly counters = { bytesWritten: 0, bytesRead: 0, flushes: 0 };
  /** Notified when `congested` may have changed. */
  readonly progress = new Signal();
  /** Is called once. */
  onNextRead: ((bytes: number, reading: Promise<void>) => void) | undefined;

  private readonly unflushed: UnflushedRecords;
  private readonly writes = new Set<Promise<void>>();
  private readonly losses: Handle;
  private readonly device: BlockDevice;
  private readonly witness: Witness;
  private readonly preallocator: Preallocator;
  /** Flushes and superblocks: if one fails, no other may succeed beside it. */
  private readonly barriers = new Mutex();
  private fence: StackError | undefined;
  private isFlushingEarly = false;
  /** Counts the times that all unflushed writes came into doubt. */
  private distrusts = 0;

  constructor(
    private readonly lease: Lease,
    /** The last that is durable. */
    private superblock: Superblock,
    private readonly health: Health,
  ) {
    const device = (this.device = lease.device);
    this.segments = new Segments(
      superblock.segmentBytes,
      superblock.physicalBlocks * BLOCK,
      copyPlaces(superblock),
      device,
    );
    this.volumeId = superblock.volumeId;
    this.epoch = superblock.epoch;
    this.unflushed = new UnflushedRecords(this.segments, lease.memory.share(UNFLUSHED));
    this.losses = new Handle(device, 'until taken');
    this.witness = new Witness(device, superblock, () => this.epoch);
    lease.witness = this.witness.testify;
    lease.onLoss = (loss) => health.makeReadOnly(loss.message);
    this.journal = new Journal(this);
    this.moved = new Stream(this);
    this.pages = new Stream(this);
    this.preallocator = new Preallocator(device, this.journal, this.counters);
  }

  get failStop(): FailStop | undefined {
    return this.device.failStop;
  }

  /** For all that the volume keeps in memory. */
  get memory(): MemoryAccount {
    return this.lease.memory;
  }

  get congested(): boolean {
    if (this.writes.size >= MAX_WRITES_IN_FLIGHT) return true;
    return this.isFlushingEarly && this.unflushed.bytes >= this.unflushed.limit;
  }

  /** At most so much has yet to reach the device. */
  get unwrittenBytes(): number {
    return (this.writes.size + 1) * Math.min(MAX_RECORD_BYTES, this.segments.segmentBytes);
  }

  get roomLeft(): Traits['roomLeft'] {
    return this.device.traits.roomLeft;
  }

  get isDurable(): boolean {
    return this.unflushed.isEmpty;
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
    return this.unflushed.find(place, length);
  }

  /** Lends bytes of one segment to `use`. Call it in the same turn as looking up the place: that pins the segment. */
  async read<T>(place: number, length: number, use: (bytes: Buffer) => T, route: Route = this.device): Promise<T> {
    const unwritten = this.unwritten(place, length);
    if (unwritten) return use(unwritten);
    const segment = this.segments.indexOf(place);
    const start = roundDown(place, SECTOR);
    const buffer = takeBuffer(roundUp(place + length, SECTOR) - start);
    this.segments.addReader(segment);
    try {
      const reading = route.read(start, buffer);
      this.onNextRead?.(buffer.length, reading);
      this.onNextRead = undefined;
      await reading;
      this.counters.bytesRead += buffer.length;
      return use(buffer.subarray(place - start, place - start + length));
    } finally {
      this.segments.removeReader(segment);
      returnBuffer(buffer);
    }
  }

  /** Resolves with a copy of the right bytes. It pins the segment as `read` does. */
  async readVerified(blob: Blob, route?: Route): Promise<Buffer> {
    const { place, length, checksum: expected } = blob;
    const segment = this.segments.indexOf(place);
    const requireSound = (bytes: Buffer): Buffer => {
      if (checksum(bytes) !== expected) throw damaged(`the data at byte ${place} of the volume's device`);
      return bytes;
    };
    this.segments.addReader(segment);
    try {
      return await verified(() => this.read(place, length, (lent) => Buffer.from(lent), route), requireSound);
    } catch (error) {
      const good = isDamage(error) && (await this.mendCopies(blob));
      if (good) return good;
      throw error;
    } finally {
      this.segments.removeReader(segment);
    }
  }

  /** On a mirror, resolves with a copy that is right, and has the others written again. It pins the segment too. */
  async mendCopies({ place, length, checksum: expected }: Blob): Promise<Buffer | undefined> {
    const segment = this.segments.indexOf(place);
    this.segments.addReader(segment);
    try {
      return await mendCopies(this.device, place, length, (bytes) => checksum(bytes) === expected);
    } finally {
      this.segments.removeReader(segment);
    }
  }

  opened(record: UnflushedRecord): void {
    this.unflushed.open(record);
  }

  sealed(record: UnflushedRecord): void {
    this.unflushed.seal(record);
    if (this.health.stall) return;
    this.send(record);
    this.flushIfLarge();
  }

  async drain(): Promise<void> {
    await Promise.all([...this.writes, this.preallocator.underWay]);
  }

  /** Makes every sealed record, and all of the journal, durable. It also ends a stall. */
  readonly flush = coalesced(() =>
    this.barriers.run(async () => {
      const wasStalled = this.health.stall !== undefined;
      // A connection that came back without its cache needs only the records again.
      await this.flushOnce().catch((error: Error) =>
        wasStalled || this.fence || !this.losses.hasLoss ? Promise.reject(error) : this.flushOnce(),
      );
    }),
  );

  /** Resolves once the device has every record so far, if only in its cache. */
  async writeOut(): Promise<void> {
    this.journal.seal();
    await this.drain();
    if (this.health.stall) throw this.health.stall;
    this.losses.requireNoLoss();
  }

  writeSuperblock(superblock: Superblock): Promise<void> {
    return this.barriers.run(async () => {
      if (this.health.stall) await this.flushOnce();
      const isNew = superblock.generation > this.superblock.generation;
      const isCovered = superblock.journalSequence <= this.journal.flushedThrough;
      invariant(!isNew || isCovered, 'a superblock names records that are not durable', this);
      this.counters.bytesWritten += 4 * BLOCK;
      await this.guarded('checkpoint', async (device) => {
        await this.lease.verify();
        await writeSuperblock(device, superblock);
        this.losses.requireNoLoss();
      });
      this.witness.generation = superblock.generation;
      this.superblock = superblock;
      this.lease.facts.reach(generationAt(superblock, 0));
    });
  }

  /** Discards segments that nobody reads, and only then frees them. */
  async release(segments: number[]): Promise<void> {
    const { segmentBytes } = this.segments;
    const open = this.openSegments();
    for (const segment of segments) {
      this.segments.checkDead(segment);
      invariant(!open.has(segment), 'a segment that a stream fills was to be freed', this);
    }
    const runs: [offset: number, length: number][] = [];
    for (let first = 0, end; first < segments.length; first = end) {
      end = first + 1;
      while (segments[end] === segments[end - 1]! + 1 && (end - first) * segmentBytes < 256 * MiB) end++;
      runs.push([segments[first]! * segmentBytes, (end - first) * segmentBytes]);
    }
    await walk(runs, DISCARDS_AT_ONCE, ([offset, length]) =>
      // A failure costs only space.
      this.guarded('discard', (device) => this.lease.ensure().then(() => device.discard(offset, length).catch(ignore))),
    );
    for (const segment of segments) this.segments.free(segment);
  }

  private async flushOnce(): Promise<void> {
    const { health, unflushed } = this;
    this.journal.seal();
    const { sequence } = this.journal;
    const count = unflushed.sealed.length;
    const mustRewrite = health.stall !== undefined || this.losses.hasLoss;
    if (!mustRewrite && !this.fence && this.lease.isSure) this.preallocator.beforeFlush();
    await this.drain();
    if (mustRewrite) await this.rewrite();
    else if (health.stall) throw health.stall;
    await this.guarded('flush', async (device) => {
      await device.flush();
      this.losses.requireNoLoss();
    });
    this.counters.flushes++;
    this.journal.flushedThrough = sequence;
    // The superblock that was found may be only in some copies, until this writer has made one of its own.
    if (sequence > 0) this.lease.facts.reach(generationAt(this.superblock, sequence));
    unflushed.drop(count);
    if (mustRewrite && health.stall) {
      health.recover();
      for (const record of unflushed.sealed) if (!record.isWritten) this.send(record);
    }
    this.progress.notify();
  }

  /** Writes each record that the device may lack. */
  private async rewrite(): Promise<void> {
    await this.drain();
    if (this.losses.takeLoss()) this.distrustWrites();
    await this.guarded('write', () => this.lease.verify());
    const missing = this.unflushed.sealed.filter((record) => !record.isWritten);
    while (missing.length > 0)
      await allFinished(missing.splice(0, MAX_WRITES_IN_FLIGHT).map((record) => this.write(record)));
  }

  private send(record: UnflushedRecord): void {
    const write = this.write(record)
      .catch(ignore) // The log stalls, and the next flush writes the record again.
      .finally(() => {
        this.writes.delete(write);
        this.progress.notify();
      });
    this.writes.add(write);
  }

  private async write(record: UnflushedRecord): Promise<void> {
    const { distrusts } = this;
    if (this.preallocator.underWay) await this.preallocator.underWay;
    await this.guarded('write', (device) => device.write(record.place, record.buffer.subarray(0, record.length)));
    record.isWritten = distrusts === this.distrusts;
    this.counters.bytesWritten += record.length;
  }

  private distrustWrites(): void {
    this.distrusts++;
    for (const record of this.unflushed.sealed) record.isWritten = false;
  }

  private flushIfLarge(): void {
    if (this.isFlushingEarly || this.unflushed.bytes < this.unflushed.limit / 2 || this.health.stall || this.fence)
      return;
    this.isFlushingEarly = true;
    void this.flush()
      .catch(ignore) // The log stalls, and a client's own flush meets the same.
      .then(() => {
        this.isFlushingEarly = false;
        this.flushIfLarge();
        this.progress.notify();
      });
  }

  private async guarded(what: string, operation: (device: BlockDevice) => Promise<void>): Promise<void> {
    if (this.fence) throw this.fence;
    try {
      await operation(this.device);
    } catch (error) {
      this.failStop?.contain(error);
      if (error instanceof SecondWriter) {
        this.health.makeReadOnly(error.message);
        throw (this.fence ??= new StackError('EIO', `the volume is read-only: ${error.message}`));
      }
      // A cache that failed to flush may have been dropped.
      if (what === 'flush' || what === 'checkpoint') this.distrustWrites();
      const reason = `a ${what} to its device failed (${messageOf(error)})`;
      const stall = codeOf(error) === 'ENOSPC' ? new StackError('ENOSPC', reason) : new Outage(reason);
      this.health.stallOn(stall);
      throw stall;
    }
  }
}
