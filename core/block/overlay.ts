import type { BlockIo, WriteKind } from './block-device.js';

/** What a range of the disk should hold. It never changes. */
export interface Piece {
  readonly start: number;
  readonly end: number;
  /** `holes` are zeros that need no space. A piece that is `unknown` is only a discard. */
  readonly content: 'data' | 'zeros' | 'holes' | 'unknown';
  readonly data: Buffer | undefined;
}

export interface Range {
  readonly start: number;
  readonly end: number;
}

export const EVERYTHING: Range = { start: 0, end: Number.MAX_SAFE_INTEGER };

export function overlaps(one: Range, other: Range): boolean {
  return one.start < other.end && other.start < one.end;
}

/** The part of `piece` inside `range`. It shares the piece's bytes. */
export function clip<Whole extends Piece>(piece: Whole, range: Range): Whole {
  const [start, end] = [Math.max(piece.start, range.start), Math.min(piece.end, range.end)];
  return { ...piece, start, end, data: piece.data?.subarray(start - piece.start, end - piece.start) };
}

export function withOwnBytes(piece: Piece): Piece {
  return { ...piece, data: piece.data && Buffer.from(piece.data) };
}

export function carryOut({ start, end, content, data }: Piece, device: BlockIo, kind?: WriteKind): Promise<void> {
  if (data) return device.write(start, data, kind);
  return content === 'unknown'
    ? device.discard(start, end - start)
    : device.writeZeroes(start, end - start, content === 'holes');
}

const NONE: readonly never[] = [];

/** Pieces that do not overlap, in order. A newer one replaces what it covers. */
export class Overlay<Part extends Piece = Piece> {
  bytes = 0;
  private readonly pieces: Part[] = [];

  get isEmpty(): boolean {
    return this.pieces.length === 0;
  }

  first(count: number): Part[] {
    return this.pieces.slice(0, count);
  }

  within(range: Range): readonly Part[] {
    const [from, to] = this.span(range);
    return from === to ? NONE : this.pieces.slice(from, to).map((piece) => clip(piece, range));
  }

  /** A discard may do nothing, and must not then bring back what a write had replaced. So where it covers a write, it stands for zeros. */
  put(piece: Part): void {
    const kept = piece.content === 'unknown' ? this.within(piece).filter(({ content }) => content !== 'unknown') : NONE;
    this.replace(piece, [piece]);
    for (const older of kept) this.replace(older, [{ ...older, content: 'holes', data: undefined }]);
  }

  erase(range: Range): void {
    this.replace(range, []);
  }

  private replace(range: Range, replacement: Part[]): void {
    const [from, to] = this.span(range);
    if (from < to) {
      const [first, last] = [this.pieces[from]!, this.pieces[to - 1]!];
      if (first.start < range.start) replacement.unshift(clip(first, { start: first.start, end: range.start }));
      if (last.end > range.end) replacement.push(clip(last, { start: range.end, end: last.end }));
    }
    for (const piece of this.pieces.splice(from, to - from, ...replacement)) this.bytes -= piece.data?.length ?? 0;
    for (const piece of replacement) this.bytes += piece.data?.length ?? 0;
  }

  /** The indexes of the first piece that overlaps the range, and of the first one past it. */
  private span({ start, end }: Range): [number, number] {
    let [from, high] = [0, this.pieces.length];
    while (from < high) {
      const middle = (from + high) >>> 1;
      if (this.pieces[middle]!.end > start) high = middle;
      else from = middle + 1;
    }
    let to = from;
    while (to < this.pieces.length && this.pieces[to]!.start < end) to++;
    return [from, to];
  }
}
