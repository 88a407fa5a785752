import { agreed, readPastDamage } from '../../block/verified-read.js';
import { isDamage } from '../../runtime/errors.js';
import { checksum } from '../records/bytes.js';
import { BLOCK, MAX_RECORD_BYTES } from '../records/layout.js';
import { entriesOf, type ParsedRecord, parseRecord } from '../records/record.js';
import type { Log } from './log.js';

const WINDOW_BYTES = 4 * MAX_RECORD_BYTES;

/**
 * Reads through segments in large pieces, for those who look at record after record.
 * What passes its checksum is right. That something is missing or wrong counts only after `beCareful`.
 */
export class SegmentWindow {
  private start = 0;
  private bytes: Buffer = Buffer.alloc(0);
  private buffer: Buffer | undefined;
  private isCareful = false;

  constructor(private readonly log: Log) {}

  /** From now on it gives only what two reads agree on, and zeros for a bad medium. False if that was so already. */
  beCareful(): boolean {
    if (this.isCareful) return false;
    this.isCareful = true;
    this.bytes = Buffer.alloc(0);
    return true;
  }

  /** From `place` on, as much as one record can cover. Valid until the next call. */
  async at(place: number): Promise<Buffer> {
    const { segments } = this.log;
    const segmentEnd = (segments.indexOf(place) + 1) * segments.segmentBytes;
    if (place < this.start || Math.min(place + MAX_RECORD_BYTES, segmentEnd) > this.start + this.bytes.length) {
      this.bytes = Buffer.alloc(0);
      this.bytes = await this.fetch(place, Math.min(WINDOW_BYTES, segmentEnd - place));
      this.start = place;
    }
    return this.bytes.subarray(place - this.start);
  }

  async recordAt(place: number): Promise<ParsedRecord | undefined> {
    return parseRecord(await this.at(place), place, this.log.volumeId);
  }

  /** Whether the frames of a record pass their checksums. If they do not, the disk has confirmed it. */
  async hasIntactFrames(recordPlace: number, directory: Buffer): Promise<boolean> {
    const bytes = await this.at(recordPlace);
    for (const [entry, place] of entriesOf(directory, recordPlace)) {
      const start = place - recordPlace;
      if (entry.kind === 'frame' && checksum(bytes.subarray(start, start + entry.length)) !== entry.checksum)
        return this.beCareful() && this.hasIntactFrames(recordPlace, directory);
    }
    return true;
  }

  /** Every sound record from `place` to the end of its segment, skipping what lies between them. */
  async *recordsFrom(place: number): AsyncGenerator<ParsedRecord> {
    const { segments } = this.log;
    for (const segment = segments.indexOf(place); segments.indexOf(place) === segment;) {
      const record = await this.recordAt(place);
      if (!record && this.beCareful()) continue;
      if (record) yield record;
      place = record?.end ?? place + BLOCK;
    }
  }

  private async fetch(place: number, length: number): Promise<Buffer> {
    const { log } = this;
    if (this.isCareful)
      return readPastDamage((at, part) => agreed(() => log.read(at, part, (lent) => Buffer.from(lent))), place, length);
    const buffer = (this.buffer ??= Buffer.allocUnsafeSlow(Math.min(WINDOW_BYTES, log.segments.segmentBytes)));
    try {
      return await log.read(place, length, (lent) => buffer.subarray(0, lent.copy(buffer)));
    } catch (error) {
      if (!isDamage(error)) throw error;
      this.beCareful();
      return this.fetch(place, length);
    }
  }
}
