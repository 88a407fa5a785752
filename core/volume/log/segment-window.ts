import { SECTOR } from '../../block/block-device.js';
import { type Copy, readCopies, requireAnswers } from '../../block/copies.js';
import { agreed, readPastDamage } from '../../block/verified-read.js';
import { isDamage } from '../../runtime/errors.js';
import { checksum } from '../records/bytes.js';
import { BLOCK, MAX_RECORD_BYTES } from '../records/layout.js';
import { entriesOf, type FrameEntry, type ParsedRecord, parseRecord } from '../records/record.js';
import type { Log, Route } from './log.js';

const WINDOW_BYTES = 4 * MAX_RECORD_BYTES;

/**
 * Reads through segments in large pieces, for those who look at record after record.
 * What passes its checksum is right. That something is missing or wrong counts only after `beCareful`, and on a
 * mirror only if it is so in every copy.
 */
export class SegmentWindow {
  hasMetBadSectors = false;
  private start = 0;
  private bytes: Buffer = Buffer.alloc(0);
  /** The same range in each copy of a mirror, while it is careful. */
  private copies: readonly Copy[] = [];
  private buffer: Buffer | undefined;
  private isCareful = false;

  constructor(
    private readonly log: Log,
    private readonly device: Route,
  ) {}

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
      const bytes = await this.fetch(place, Math.min(WINDOW_BYTES, segmentEnd - place));
      this.copies = this.isCareful ? await this.copiesOf(place, bytes.length) : [];
      this.bytes = bytes;
      this.start = place;
    }
    return this.bytes.subarray(place - this.start);
  }

  async recordAt(place: number): Promise<ParsedRecord | undefined> {
    const first = await this.at(place);
    for (const bytes of [first, ...this.copies.flatMap((copy) => copy.bytes?.subarray(place - this.start) ?? [])]) {
      const record = parseRecord(bytes, place, this.log.volumeId);
      if (record) return record;
    }
    return undefined;
  }

  /**
   * Whether the frames of a record pass their checksums. If they do not, the disk has confirmed it.
   * Afterwards `at` gives each frame from a copy that is right, if there is one.
   */
  async hasIntactFrames(recordPlace: number, directory: Buffer): Promise<boolean> {
    const bytes = await this.at(recordPlace);
    let areIntact = true;
    for (const [entry, place] of entriesOf(directory, recordPlace)) {
      if (entry.kind !== 'frame') continue;
      const frame = bytes.subarray(place - recordPlace, place - recordPlace + entry.length);
      if (checksum(frame) === entry.checksum) continue;
      if (this.beCareful()) return this.hasIntactFrames(recordPlace, directory);
      const good = this.copies.length > 0 && (await this.log.mendCopies({ ...entry, place }));
      if (good) good.copy(frame);
      else areIntact = false;
    }
    return areIntact;
  }

  /** For a frame that is not intact: whether a member of the mirror that is away, or has just come back, may have it. */
  async mayBeIntactElsewhere(frame: FrameEntry, place: number): Promise<boolean> {
    if (this.copies.length === 0) return false;
    const copies = requireAnswers(await readCopies(this.device, place, frame.length));
    return copies.some(({ choice, bytes }) => choice.lacksCopies || (bytes && checksum(bytes) === frame.checksum));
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

  /** There are none unless the device is a mirror. */
  private async copiesOf(place: number, length: number): Promise<readonly Copy[]> {
    if (requireAnswers(await readCopies(this.device, place, SECTOR)).length === 0) return [];
    return requireAnswers(await readCopies(this.device, place, length));
  }

  private async readAgreed(place: number, length: number): Promise<Buffer> {
    try {
      return await agreed(() => this.log.read(place, length, (lent) => Buffer.from(lent)));
    } catch (error) {
      this.hasMetBadSectors ||= isDamage(error);
      throw error;
    }
  }

  private async fetch(place: number, length: number): Promise<Buffer> {
    const { log } = this;
    if (this.isCareful) return readPastDamage((at, part) => this.readAgreed(at, part), place, length);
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
