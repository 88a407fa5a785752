import { KiB, roundDown, roundUp, SECTOR } from '../../block/block-device.js';
import { Flag, SUPERBLOCK_BYTES, type Superblock } from './superblock.js';

/** The sectors at the start of a journal's section, which hold its entries. */
export const ENTRY_SECTORS = 8;
const PAGE = 4 * KiB;
const OLD_PADDING = 128 * KiB;

type Shape = Pick<Superblock, 'interleave' | 'tagBytes' | 'sections' | 'flags' | 'block'>;

/** Where everything lies, in bytes. The superblock, the journal and the tags are on one device, which may be the data's. */
export class Geometry {
  readonly block: number;
  readonly tagBytes: number;
  readonly sections: number;
  readonly entryBytes: number;
  readonly entriesPerSection: number;
  readonly sectionBytes: number;
  readonly journalAt: number;
  readonly journalBytes: number;
  /** The data between two runs of tags. */
  readonly area: number;
  /** The tags of one area, padded. */
  readonly run: number;
  private readonly tagsAt: number;

  constructor(
    { interleave, tagBytes, sections, flags, block }: Shape,
    readonly start: number,
  ) {
    this.block = block;
    this.tagBytes = tagBytes;
    this.sections = sections;
    this.entryBytes = roundUp(8 + (8 * block) / SECTOR + tagBytes, 8);
    const room = SECTOR - (flags & Flag.JOURNAL_MAC ? 16 : 8);
    this.entriesPerSection = ENTRY_SECTORS * Math.floor(room / this.entryBytes);
    this.sectionBytes = ENTRY_SECTORS * SECTOR + this.entriesPerSection * block;
    this.journalAt = start + SUPERBLOCK_BYTES;
    this.journalBytes = sections * this.sectionBytes;
    this.tagsAt = this.journalAt + this.journalBytes;
    this.area = interleave === SECTOR ? Infinity : interleave;
    this.run = roundUp((tagBytes * interleave) / block, flags & Flag.FIXED_PADDING ? PAGE : OLD_PADDING);
  }

  /** The data that fits on a device which has the tags too. */
  capacity(deviceBytes: number): number {
    const room = Math.max(0, deviceBytes - this.tagsAt);
    const rest = Math.max(0, (room % (this.area + this.run)) - this.run);
    return roundDown(Math.floor(room / (this.area + this.run)) * this.area + rest, PAGE);
  }

  /** What a device of their own needs for the tags of so much data, if they are read in units of `buffer`. */
  metadataBytes(provided: number, buffer: number): number {
    return this.tagsAt + Math.max(PAGE + SECTOR, roundUp((provided / this.block) * this.tagBytes, buffer));
  }

  dataOffset(offset: number): number {
    return this.area === Infinity ? offset : this.tagsAt + (Math.floor(offset / this.area) + 1) * this.run + offset;
  }

  tagOffset(offset: number): number {
    const before = this.area === Infinity ? 0 : Math.floor(offset / this.area) * (this.area + this.run);
    return this.tagsAt + before + ((offset % this.area) / this.block) * this.tagBytes;
  }

  /** Tags lie in pages that count from here, and hold no data. */
  get firstTag(): number {
    return this.tagsAt;
  }
}
