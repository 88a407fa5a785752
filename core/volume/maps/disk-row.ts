// What the catalog says of a disk or a snapshot.
import type { TreeSpec } from './tree.js';

export const MAX_NAME_BYTES = 64;
const BYTES_PER_CELL = 6;
const NAME_CELLS = Math.ceil(MAX_NAME_BYTES / BYTES_PER_CELL);
const TAG_CELLS = 2;
export const TAG_BYTES = TAG_CELLS * BYTES_PER_CELL;

/** A `name` is all that is left of a disk whose snapshots have outlived it. A `staged` one is being filled, and has no name. */
const KINDS = ['disk', 'snapshot', 'name', 'staged'] as const;
const NUMBERS = ['blocks', 'owner', 'origin', 'created', 'damagedFirst', 'damagedEnd'] as const;

export const DiskColumn = { KIND: 0, ROOT: 1, MAPPED: 2, NUMBERS: 3 } as const;
const TAG_AT = DiskColumn.NUMBERS + NUMBERS.length;
const NAME_AT = TAG_AT + TAG_CELLS;
export const DISK_COLUMNS = NAME_AT + NAME_CELLS;

export const CATALOG: TreeSpec = {
  id: 5,
  name: 'catalog of disks',
  root: 'catalogRoot',
  height: 6,
  leaf: { rows: 16, columns: Array<number>(DISK_COLUMNS).fill(0), maxRowBytes: 8 * DISK_COLUMNS, hasReplica: true },
};

export interface DiskRow {
  readonly kind: (typeof KINDS)[number];
  /** A snapshot's is the part after the `@`. */
  readonly name: string;
  readonly blocks: number;
  /** The number of a snapshot's disk. */
  readonly owner: number;
  /** The number of the snapshot that a clone was made from. */
  readonly origin: number;
  /** Seconds since 1970. */
  readonly created: number;
  /** Random, in hex. A snapshot keeps it when it is sent. A disk gets another whenever its content is replaced. */
  readonly tag: string;
  /** The blocks between which data is known to be lost, or two zeros. */
  readonly damagedFirst: number;
  readonly damagedEnd: number;
}

export const BLANK_ROW: DiskRow = {
  kind: 'name',
  name: '',
  blocks: 0,
  owner: 0,
  origin: 0,
  created: 0,
  tag: '',
  damagedFirst: 0,
  damagedEnd: 0,
};

export function randomTag(random: () => number): string {
  const cells = Array.from({ length: TAG_CELLS }, () => Math.floor(random() * 2 ** (8 * BYTES_PER_CELL)));
  return bytesIn(cells).toString('hex');
}

function cellsOfBytes(bytes: Buffer, count: number): number[] {
  const padded = Buffer.concat([bytes], count * BYTES_PER_CELL);
  return Array.from({ length: count }, (_, cell) => padded.readUIntLE(cell * BYTES_PER_CELL, BYTES_PER_CELL));
}

function bytesIn(cells: readonly number[]): Buffer {
  const bytes = Buffer.alloc(cells.length * BYTES_PER_CELL);
  cells.forEach((value, cell) => bytes.writeUIntLE(value, cell * BYTES_PER_CELL, BYTES_PER_CELL));
  return bytes;
}

/** All zeros for none. */
export function encodeRow(row: DiskRow | undefined, root = 0, mappedBlocks = 0): number[] {
  if (!row) return Array<number>(DISK_COLUMNS).fill(0);
  return [
    KINDS.indexOf(row.kind) + 1,
    root,
    mappedBlocks,
    ...NUMBERS.map((name) => row[name]),
    ...cellsOfBytes(Buffer.from(row.tag, 'hex'), TAG_CELLS),
    ...cellsOfBytes(Buffer.from(row.name, 'latin1'), NAME_CELLS),
  ];
}

export function decodeRow(cells: readonly number[]): DiskRow | undefined {
  const kind = KINDS[cells[DiskColumn.KIND]! - 1];
  if (!kind) return undefined;
  const numbers = Object.fromEntries(NUMBERS.map((name, i) => [name, cells[DiskColumn.NUMBERS + i]!]));
  return {
    ...BLANK_ROW,
    ...numbers,
    kind,
    tag: bytesIn(cells.slice(TAG_AT, NAME_AT)).toString('hex'),
    name: bytesIn(cells.slice(NAME_AT)).toString('latin1').split('\0', 1)[0]!,
  };
}
