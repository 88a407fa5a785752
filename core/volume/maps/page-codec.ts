import { ByteReader, ByteWriter, unzigzag, zigzag } from '../records/bytes.js';

/** A page is a table of numbers. A row exists if its first column is not 0. */
export interface PageShape {
  readonly rows: number;
  /** For each column, its width in bytes, or 0 to store it as runs of equal differences. */
  readonly columns: readonly number[];
  /** Its last column came with a later release, and is left out while it holds only zeros. */
  readonly hasOptionalColumn?: boolean;
  /** The most that one row can add to an encoded page. */
  readonly maxRowBytes: number;
  /** It is stored twice, in different segments, since losing it would lose all that it leads to. */
  readonly hasReplica?: boolean;
}

const out = new ByteWriter(8192);
/** The index of the first cell of each existing row. */
const present = new Int32Array(256);

/** The most that one row can add to all stored copies of a page. */
export function storedRowBytes({ maxRowBytes, hasReplica }: PageShape): number {
  return hasReplica ? 2 * maxRowBytes : maxRowBytes;
}

export function countRows(cells: Float64Array, { columns }: PageShape): number {
  let count = 0;
  for (let cell = 0; cell < cells.length; cell += columns.length) if (cells[cell] !== 0) present[count++] = cell;
  return count;
}

/** Undefined for an empty page. The result is valid until the next call. */
export function encodePage(cells: Float64Array, shape: PageShape): Buffer | undefined {
  const count = countRows(cells, shape);
  if (count === 0) return undefined;
  const width = shape.columns.length;
  out.length = 0;
  for (let cell = 0; cell < cells.length; cell += 8 * width) {
    let bits = 0;
    for (let bit = 0; bit < 8; bit++) if (cells[cell + bit * width] !== 0) bits |= 1 << bit;
    out.fixed(bits, 1);
  }
  shape.columns.forEach((fixedWidth, column) => {
    if (shape.hasOptionalColumn && column === width - 1 && isBlank(cells, column, count)) return;
    if (fixedWidth === 0) return writeDifferences(cells, column, count);
    for (let row = 0; row < count; row++) out.fixed(cells[present[row]! + column]!, fixedWidth);
  });
  return out.view();
}

function isBlank(cells: Float64Array, column: number, count: number): boolean {
  for (let row = 0; row < count; row++) if (cells[present[row]! + column] !== 0) return false;
  return true;
}

function writeDifferences(cells: Float64Array, column: number, count: number): void {
  for (let row = 0, previous = 0; row < count;) {
    const difference = cells[present[row]! + column]! - previous;
    let repeats = -1;
    do {
      previous += difference;
      repeats++;
    } while (++row < count && cells[present[row]! + column]! - previous === difference);
    out.varint(zigzag(difference) * 2 + (repeats > 0 ? 1 : 0));
    if (repeats > 0) out.varint(repeats);
  }
}

function hasRow(bytes: Buffer, row: number): boolean {
  return (bytes[row >> 3]! & (1 << (row & 7))) !== 0;
}

/** `cells` must be all zeros. */
export function decodePage(bytes: Buffer, cells: Float64Array, shape: PageShape): void {
  let count = 0;
  for (let row = 0; row < shape.rows; row++) {
    if (hasRow(bytes, row)) present[count++] = row * shape.columns.length;
  }
  const input = new ByteReader(bytes, shape.rows / 8);
  shape.columns.forEach((fixedWidth, column) => {
    if (shape.hasOptionalColumn && column === shape.columns.length - 1 && input.done) return;
    if (fixedWidth === 0) return readDifferences(input, cells, column, count);
    for (let row = 0; row < count; row++) cells[present[row]! + column] = input.fixed(fixedWidth);
  });
}

/** Decodes only the first `into.length` columns of one row, which must all be stored as differences. False if it is absent. */
export function decodeRow(bytes: Buffer, { rows }: PageShape, row: number, into: Float64Array): boolean {
  if (!hasRow(bytes, row)) return false;
  let count = 0;
  let rank = 0;
  for (let other = 0; other < rows; other++) {
    if (other === row) rank = count;
    if (hasRow(bytes, other)) count++;
  }
  const input = new ByteReader(bytes, rows / 8);
  for (let column = 0; column < into.length; column++) {
    let value = 0;
    for (let done = 0; done < count;) {
      const token = input.varint();
      const run = 1 + (token & 1 ? input.varint() : 0);
      if (done <= rank) value += unzigzag(Math.floor(token / 2)) * Math.min(run, rank + 1 - done);
      done += run;
    }
    into[column] = value;
  }
  return true;
}

function readDifferences(input: ByteReader, cells: Float64Array, column: number, count: number): void {
  for (let row = 0, value = 0; row < count;) {
    const token = input.varint();
    const difference = unzigzag(Math.floor(token / 2));
    const end = row + 1 + (token & 1 ? input.varint() : 0);
    for (; row < end; row++) cells[present[row]! + column] = value += difference;
  }
}
