import { KiB } from '../../block/block-device.js';
import { takeBuffer } from '../../runtime/buffer-pool.js';
import { invariant, type Stoppable } from '../../runtime/invariant.js';
import { ByteWriter } from '../records/bytes.js';
import { MAX_RECORD_BYTES } from '../records/layout.js';
import {
  type Entry,
  entryBytesBound,
  FINGERPRINT_BYTES,
  HEADER_BYTES,
  recordBytes,
  sealRecord,
  writeEntry,
} from '../records/record.js';
import type { Segments } from './segments.js';

const MAX_DIRECTORY_BYTES = 32 * KiB;
const NOTHING = Buffer.alloc(0);

/** A record that is in memory, and not yet durable. */
export interface UnflushedRecord {
  readonly place: number;
  buffer: Buffer;
  length: number;
  /** Set while the device has it, as far as we know. */
  isWritten?: boolean;
}

export interface StreamHost extends Stoppable {
  readonly segments: Segments;
  readonly volumeId: number;
  readonly epoch: number;
  opened(record: UnflushedRecord): void;
  sealed(record: UnflushedRecord): void;
}

/** Packs entries into records, and records into one segment after another. Appending never waits. */
export class Stream {
  protected open: UnflushedRecord | undefined;
  private readonly directory = new ByteWriter(MAX_DIRECTORY_BYTES);
  private readonly fingerprints = new ByteWriter(MAX_DIRECTORY_BYTES);
  protected previousDirectory: Buffer = NOTHING;
  /** Where the last sealed record ends; 0 before the first. */
  end = 0;
  private segmentEnd = 0;

  constructor(protected readonly host: StreamHost) {}

  /** The segment being filled, if any. */
  get segment(): number | undefined {
    return this.segmentEnd === 0 ? undefined : this.host.segments.indexOf(this.segmentEnd - 1);
  }

  /** Bytes of its segment that are still unused. */
  get room(): number {
    return this.segmentEnd - (this.open ? this.open.place + this.open.length : this.end);
  }

  get hasOpenRecord(): boolean {
    return this.open !== undefined;
  }

  resumeAt(end: number): void {
    const { segments } = this.host;
    this.end = end;
    if (end === 0) return;
    segments.claim(segments.indexOf(end - 1));
    this.segmentEnd = (segments.indexOf(end - 1) + 1) * segments.segmentBytes;
  }

  /** Gives up the rest of its segment, which can then be collected. */
  leaveSegment(): void {
    this.seal();
    this.end = this.segmentEnd = 0;
  }

  /** Returns the place of `payload`. */
  append(entry: Entry, payload: Buffer = NOTHING, fingerprints?: readonly number[]): number {
    const record = this.recordWithRoom(payload.length, entryBytesBound(entry));
    writeEntry(this.directory, entry);
    if (fingerprints) for (const fingerprint of fingerprints) this.fingerprints.fixed(fingerprint, FINGERPRINT_BYTES);
    record.buffer.set(payload, record.length);
    record.length += payload.length;
    return record.place + record.length - payload.length;
  }

  /** Hands the open record to the device. */
  seal(): void {
    const record = this.open;
    if (!record) return;
    const { volumeId, epoch } = this.host;
    const identity = {
      volumeId,
      epoch,
      place: record.place,
      payloadBytes: record.length - HEADER_BYTES,
      ...this.links(),
    };
    const directory = this.directory.view();
    const sealed = sealRecord(record.buffer, identity, {
      directory,
      previousDirectory: this.previousDirectory,
      fingerprints: this.fingerprints.view(),
    });
    record.length = sealed.length;
    this.end = record.place + record.length;
    invariant(this.end <= this.segmentEnd, 'a record reaches into the next segment', this.host);
    this.open = undefined;
    this.afterSeal(record, sealed.checksum, directory);
    this.directory.length = this.fingerprints.length = 0;
    this.host.sealed(record);
  }

  protected links(): Links {
    return { sequence: 0, chain: 0, flushedThrough: 0, previousPlace: 0, nextSegment: 0, segmentAfterNext: 0 };
  }

  // eslint-disable-next-line @typescript-eslint/no-unused-vars -- the journal needs them
  protected afterSeal(_record: UnflushedRecord, _checksum: number, _directory: Buffer): void {}

  protected takeSegment(): number {
    return this.host.segments.allocate();
  }

  protected recordWithRoom(payloadBytes: number, entryBytes: number): UnflushedRecord {
    if (this.open) {
      const listed = this.directory.length + this.fingerprints.length + entryBytes;
      const needed = this.open.length + payloadBytes + listed + this.previousDirectory.length;
      const available = Math.min(this.open.buffer.length, this.segmentEnd - this.open.place);
      if (needed <= available && listed <= MAX_DIRECTORY_BYTES) return this.open;
      this.seal();
    }
    const { segmentBytes } = this.host.segments;
    let place = this.end;
    if (recordBytes(payloadBytes + entryBytes + this.previousDirectory.length) > this.segmentEnd - place) {
      place = this.takeSegment() * segmentBytes;
      this.segmentEnd = place + segmentBytes;
    }
    this.open = { place, buffer: takeBuffer(Math.min(segmentBytes, MAX_RECORD_BYTES)), length: HEADER_BYTES };
    this.host.opened(this.open);
    return this.open;
  }
}

interface Links {
  sequence: number;
  chain: number;
  flushedThrough: number;
  previousPlace: number;
  nextSegment: number;
  segmentAfterNext: number;
}

/**
 * The stream that recovery replays. Each record repeats the directory of the one before, says how far the journal was
 * durable, and names the next two segments, so that recovery can look past damage and tell it from a torn tail.
 */
export class Journal extends Stream {
  sequence = 0;
  chain = 0;
  flushedThrough = 0;
  readonly ahead: number[] = [];
  bytesSealed = 0;
  segmentsTaken = 0;
  private previousPlace = 0;
  private lastWithEntries = 0;
  private vouchedThrough = 0;

  /** Whether flushed entries lack a later record that says they were flushed. */
  get needsVoucher(): boolean {
    return this.vouchedThrough < Math.min(this.flushedThrough, this.lastWithEntries);
  }

  /** Appends a record without entries. */
  vouch(): void {
    this.recordWithRoom(0, 0);
    this.seal();
  }

  planAhead(): void {
    while (this.ahead.length < 2) this.ahead.push(this.host.segments.allocate());
  }

  protected override links(): Links {
    const { chain, flushedThrough, previousPlace, ahead } = this;
    return {
      sequence: this.sequence + 1,
      chain,
      flushedThrough,
      previousPlace,
      nextSegment: ahead[0]!,
      segmentAfterNext: ahead[1]!,
    };
  }

  protected override afterSeal(record: UnflushedRecord, checksum: number, directory: Buffer): void {
    this.sequence++;
    this.chain = checksum;
    this.previousPlace = record.place;
    this.previousDirectory = Buffer.from(directory);
    this.bytesSealed += record.length;
    this.vouchedThrough = this.flushedThrough;
    if (directory.length > 0) this.lastWithEntries = this.sequence;
  }

  protected override takeSegment(): number {
    const segment = this.ahead.shift()!;
    this.segmentsTaken++;
    this.planAhead();
    return segment;
  }
}
