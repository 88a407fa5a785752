import { unlessDamaged } from '../../../runtime/errors.js';
import { BLOCK, MAX_RECORD_BYTES } from '../records/layout.js';
import { type ParsedRecord, parseRecord } from '../records/record.js';
import type { Log } from './log.js';

/** Reads through segments in large pieces, for those who look at record after record. */
export class SegmentWindow {
  private start = 0;
  private bytes: Buffer = Buffer.alloc(0);
  private buffer: Buffer | undefined;

  /** With `tolerant`, any sector that cannot be read counts as zeros; otherwise only those with a medium error do. */
  constructor(
    private readonly log: Log,
    private readonly tolerant = false,
  ) {}

  /** From `place` on, as much as one record can cover. Valid until the next call. */
  async at(place: number): Promise<Buffer> {
    const { segments } = this.log;
    const segmentEnd = (segments.indexOf(place) + 1) * segments.segmentBytes;
    if (place < this.start || Math.min(place + MAX_RECORD_BYTES, segmentEnd) > this.start + this.bytes.length) {
      this.buffer ??= Buffer.allocUnsafeSlow(Math.min(4 * MAX_RECORD_BYTES, segments.segmentBytes));
      const bytes = this.buffer.subarray(0, Math.min(this.buffer.length, segmentEnd - place));
      this.bytes = bytes.subarray(0, 0);
      if (!(await this.fill(place, bytes))) {
        for (let at = 0; at < bytes.length; at += BLOCK)
          await this.fill(place + at, bytes.subarray(at, at + BLOCK).fill(0));
      }
      [this.start, this.bytes] = [place, bytes];
    }
    return this.bytes.subarray(place - this.start);
  }

  async recordAt(place: number): Promise<ParsedRecord | undefined> {
    return parseRecord(await this.at(place), place, this.log.volumeId);
  }

  /** Every sound record from `place` to the end of its segment, skipping what lies between them. */
  async *recordsFrom(place: number): AsyncGenerator<ParsedRecord> {
    const { segments } = this.log;
    for (const segment = segments.indexOf(place); segments.indexOf(place) === segment;) {
      const record = await this.recordAt(place);
      if (record) yield record;
      place = record?.end ?? place + BLOCK;
    }
  }

  private fill(place: number, into: Buffer): Promise<boolean | undefined> {
    const reading = this.log.read(place, into.length, (bytes) => bytes.copy(into) > 0);
    return reading.catch(this.tolerant ? () => undefined : unlessDamaged);
  }
}
