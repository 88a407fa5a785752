// The unit of the log: header, payload, directory, the previous directory, fingerprints, padding.
import { roundUp } from '../../block/block-device.js';
import { ByteReader, type ByteWriter, checksum, type Fields, struct, unzigzag, zigzag } from './bytes.js';
import { BLOCK, MAX_RECORD_BYTES } from './layout.js';

const MAGIC = 0x43524d44;
export const FINGERPRINT_BYTES = 5;
const CHECKED_FROM = 8;

const HEADER = struct({
  magic: 4,
  checksum: 4,
  volumeId: 6,
  epoch: 6,
  place: 6,
  /** 0 outside the journal, as are the next five. */
  sequence: 6,
  chain: 4,
  flushedThrough: 6,
  previousPlace: 6,
  nextSegment: 4,
  segmentAfterNext: 4,
  payloadBytes: 3,
  directoryBytes: 3,
  previousDirectoryBytes: 3,
  fingerprintBytes: 3,
});
export const HEADER_BYTES = HEADER.bytes;
export type RecordHeader = Fields<typeof HEADER>;

export interface ParsedRecord {
  header: RecordHeader;
  end: number;
  directory: Buffer;
  previousDirectory: Buffer;
  fingerprints: Buffer;
}

/** Blocks stored together. Slot `i` holds chunk `chunks[i]`; 0 marks one that had died when the frame was moved. */
export interface FrameEntry {
  kind: 'frame';
  length: number;
  codec: number;
  checksum: number;
  chunks: number[];
}

/** Ends a commit: block `blocks[i]` now reads as chunk `chunks[i]`, or as zeros for 0. */
export interface MapEntry {
  kind: 'map';
  length: 0;
  /** 0 is the volume's own. */
  disk: number;
  blocks: number[];
  chunks: number[];
}

/** A disk gets a path of its own to one of its leaves. */
export interface OwnEntry {
  kind: 'own';
  length: 0;
  disk: number;
  leaf: number;
}

/** The first dead node is freed. */
export interface ReapEntry {
  kind: 'reap';
  length: 0;
}

/** Row `id` of the catalog gets these cells, and the content that the disk `from` had before the entry, or none for 0. */
export interface RowChange {
  id: number;
  from: number;
  cells: number[];
}

export interface CatalogEntry {
  kind: 'catalog';
  length: 0;
  rows: RowChange[];
}

/** Each is a commit by itself. */
export type DiskEntry = OwnEntry | ReapEntry | CatalogEntry;

export interface PageEntry {
  kind: 'page';
  length: number;
  tree: number;
  level: number;
  index: number;
}

export interface UsageEntry {
  kind: 'usage';
  length: number;
}

/** An entry of a directory. Each owns the next `length` bytes of the payload. */
export type Entry = FrameEntry | MapEntry | PageEntry | UsageEntry | DiskEntry;
const KINDS = ['frame', 'map', 'page', 'usage'] as const;
/** Changes to the maps own no bytes, so the place of their length says which change each is. */
const Change = { OWN_MAP: 0, DISK_MAP: 1, OWN: 2, REAP: 3, CATALOG: 4 } as const;
/** The first two trees take turns by level, and so does each further pair. */
const LEVELS = 8;

export function entryBytesBound(entry: Entry): number {
  if (entry.kind === 'map') return (entry.disk === 0 ? 8 : 16) + 20 * entry.blocks.length;
  if (entry.kind === 'catalog') return entry.rows.reduce((sum, { cells }) => sum + 8 * (3 + cells.length), 8);
  return 20 + (entry.kind === 'frame' ? (8 + FINGERPRINT_BYTES) * entry.chunks.length : 0);
}

function writeChange(out: ByteWriter, change: number, ...numbers: number[]): void {
  out.varint(change * KINDS.length + KINDS.indexOf('map'));
  for (const number of numbers) out.varint(number);
}

export function writeEntry(out: ByteWriter, entry: Entry): void {
  if (entry.kind === 'map') {
    if (entry.disk === 0) writeChange(out, Change.OWN_MAP);
    else writeChange(out, Change.DISK_MAP, entry.disk);
    return writeRuns(out, entry);
  }
  if (entry.kind === 'own') return writeChange(out, Change.OWN, entry.disk, entry.leaf);
  if (entry.kind === 'reap') return writeChange(out, Change.REAP);
  if (entry.kind === 'catalog') {
    const numbers = entry.rows.flatMap(({ id, from, cells }) => [id, from, cells.length, ...cells]);
    return writeChange(out, Change.CATALOG, entry.rows.length, ...numbers);
  }
  out.varint(entry.length * KINDS.length + KINDS.indexOf(entry.kind));
  if (entry.kind === 'page') {
    out.varint(((entry.tree >> 1) * LEVELS + entry.level) * 2 + (entry.tree & 1));
    out.varint(entry.index);
  } else if (entry.kind === 'frame') {
    out.varint((entry.chunks.length - 1) * 4 + entry.codec);
    out.fixed(entry.checksum, 4);
    let previous = 0;
    for (const chunk of entry.chunks) {
      out.varint(zigzag(chunk - previous));
      previous = chunk;
    }
  }
}

/** Runs of neighbouring blocks whose chunks are equal or count up. */
function writeRuns(out: ByteWriter, { blocks, chunks }: MapEntry): void {
  out.varint(blocks.length);
  for (let start = 0, end; start < blocks.length; start = end) {
    const step = chunks[start + 1] === chunks[start]! + 1 ? 1 : 0;
    end = start + 1;
    while (blocks[end] === blocks[end - 1]! + 1 && chunks[end] === chunks[end - 1]! + step) end++;
    out.varint((end - start) * 2 + step);
    out.varint(zigzag(blocks[start]! - (start > 0 ? blocks[start - 1]! : 0)));
    out.varint(zigzag(chunks[start]! - (start > 0 ? chunks[start - 1]! : 0)));
  }
}

function readRuns(input: ByteReader, disk: number): MapEntry {
  const entry: MapEntry = { kind: 'map', length: 0, disk, blocks: [], chunks: [] };
  for (const count = input.varint(); entry.blocks.length < count;) {
    const run = input.varint();
    const block = (entry.blocks.at(-1) ?? 0) + unzigzag(input.varint());
    const chunk = (entry.chunks.at(-1) ?? 0) + unzigzag(input.varint());
    for (let i = 0; i < run >> 1; i++) {
      entry.blocks.push(block + i);
      entry.chunks.push(chunk + i * (run & 1));
    }
  }
  return entry;
}

function readChange(input: ByteReader, change: number): MapEntry | DiskEntry {
  const counted = <Item>(read: () => Item): Item[] => Array.from({ length: input.varint() }, read);
  if (change === Change.OWN_MAP) return readRuns(input, 0);
  if (change === Change.DISK_MAP) return readRuns(input, input.varint());
  if (change === Change.OWN) return { kind: 'own', length: 0, disk: input.varint(), leaf: input.varint() };
  if (change === Change.REAP) return { kind: 'reap', length: 0 };
  if (change !== Change.CATALOG) throw new RangeError(`the journal has a change of the unknown kind ${change}`);
  const readRow = (): RowChange => ({ id: input.varint(), from: input.varint(), cells: counted(() => input.varint()) });
  return { kind: 'catalog', length: 0, rows: counted(readRow) };
}

function readEntry(input: ByteReader): Entry {
  const tag = input.varint();
  const kind = KINDS[tag & 3]!;
  const length = tag >> 2;
  if (kind === 'map') return readChange(input, length);
  if (kind === 'usage') return { kind, length };
  const detail = input.varint();
  if (kind === 'page') {
    const tree = Math.floor(detail / (2 * LEVELS)) * 2 + (detail & 1);
    return { kind, length, tree, level: (detail >> 1) % LEVELS, index: input.varint() };
  }
  const frame: FrameEntry = { kind, length, codec: detail & 3, checksum: input.fixed(4), chunks: [] };
  while (frame.chunks.length <= detail >> 2) frame.chunks.push((frame.chunks.at(-1) ?? 0) + unzigzag(input.varint()));
  return frame;
}

/** The entries of the record at `recordPlace`, each with the place of its bytes. */
export function* entriesOf(directory: Buffer, recordPlace: number): Generator<[Entry, number]> {
  let place = recordPlace + HEADER_BYTES;
  for (const input = new ByteReader(directory); !input.done;) {
    const entry = readEntry(input);
    yield [entry, place];
    place += entry.length;
  }
}

export function recordBytes(contentBytes: number): number {
  return roundUp(HEADER_BYTES + contentBytes, BLOCK);
}

type Identity = Omit<
  RecordHeader,
  'magic' | 'checksum' | 'directoryBytes' | 'previousDirectoryBytes' | 'fingerprintBytes'
>;

/** Completes a record whose payload is already in `buffer`. Returns its length and checksum. */
export function sealRecord(
  buffer: Buffer,
  identity: Identity,
  { directory, previousDirectory, fingerprints }: Omit<ParsedRecord, 'header' | 'end'>,
): { length: number; checksum: number } {
  const lengths = {
    directoryBytes: directory.length,
    previousDirectoryBytes: previousDirectory.length,
    fingerprintBytes: fingerprints.length,
  };
  HEADER.pack({ ...identity, ...lengths, magic: MAGIC, checksum: 0 }, buffer);
  const trailerStart = HEADER_BYTES + identity.payloadBytes;
  let end = trailerStart;
  for (const part of [directory, previousDirectory, fingerprints]) end += part.copy(buffer, end);
  const length = roundUp(end, BLOCK);
  buffer.fill(0, end, length);
  const sum = recordChecksum(buffer, trailerStart, end);
  buffer.writeUInt32LE(sum, 4);
  return { length, checksum: sum };
}

/** `bytes` starts at `place`. Anything but a whole record that this volume wrote at this place gives undefined. */
export function parseRecord(bytes: Buffer, place: number, volumeId: number): ParsedRecord | undefined {
  if (bytes.length < BLOCK || bytes.readUInt32LE(0) !== MAGIC) return undefined;
  const header = HEADER.unpack(bytes);
  if (header.volumeId !== volumeId || header.place !== place) return undefined;
  const directoryStart = HEADER_BYTES + header.payloadBytes;
  const previousDirectoryStart = directoryStart + header.directoryBytes;
  const fingerprintStart = previousDirectoryStart + header.previousDirectoryBytes;
  const end = fingerprintStart + header.fingerprintBytes;
  if (end > Math.min(bytes.length, MAX_RECORD_BYTES)) return undefined;
  if (header.checksum !== recordChecksum(bytes, directoryStart, end)) return undefined;
  return {
    header,
    end: place + roundUp(end, BLOCK),
    directory: Buffer.from(bytes.subarray(directoryStart, previousDirectoryStart)),
    previousDirectory: Buffer.from(bytes.subarray(previousDirectoryStart, fingerprintStart)),
    fingerprints: Buffer.from(bytes.subarray(fingerprintStart, end)),
  };
}

/** Leaves out the payload, whose parts have their own checksums, so that damage to one frame costs no other. */
function recordChecksum(record: Buffer, trailerStart: number, trailerEnd: number): number {
  return checksum(record.subarray(trailerStart, trailerEnd), checksum(record.subarray(CHECKED_FROM, HEADER_BYTES)));
}
