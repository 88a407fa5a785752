import type { BlockIo, WriteKind } from './block-device.js';

/** What a range of the disk should hold. It never changes. */
export interface Patch {
  readonly start: number;
  readonly end: number;
  /** `holes` are zeros that need no space. A patch that is `unknown` is only a discard. */
  readonly content: 'data' | 'zeros' | 'holes' | 'unknown';
  readonly data: Buffer | undefined;
}

export interface Range {
  readonly start: number;
  readonly end: number;
}

export const EVERYTHING: Range = { start: 0, end: Number.MAX_SAFE_INTEGER };
/** Stands for what a device holds besides its sectors. No write reaches it, and `EVERYTHING` covers it. */
export const PAST_ALL_SECTORS: Range = { start: EVERYTHING.end - 1, end: EVERYTHING.end };

export function overlaps(one: Range, other: Range): boolean {
  return one.start < other.end && other.start < one.end;
}

/** The part of `patch` inside `range`. It shares the patch's bytes. */
export function clip<Whole extends Patch>(patch: Whole, range: Range): Whole {
  const start = Math.max(patch.start, range.start);
  const end = Math.min(patch.end, range.end);
  return { ...patch, start, end, data: patch.data?.subarray(start - patch.start, end - patch.start) };
}

export function withOwnBytes(patch: Patch): Patch {
  return { ...patch, data: patch.data && Buffer.from(patch.data) };
}

export function carryOut({ start, end, content, data }: Patch, device: BlockIo, kind?: WriteKind): Promise<void> {
  if (data) return device.write(start, data, kind);
  return content === 'unknown'
    ? device.discard(start, end - start)
    : device.writeZeroes(start, end - start, content === 'holes');
}

const NONE: readonly never[] = [];

/** Pieces that do not overlap, in order. A newer one replaces what it covers. */
export class Overlay<Part extends Patch = Patch> {
  bytes = 0;
  private readonly patches: Part[] = [];

  get isEmpty(): boolean {
    return this.patches.length === 0;
  }

  first(count: number): Part[] {
    return this.patches.slice(0, count);
  }

  within(range: Range): readonly Part[] {
    const [from, to] = this.span(range);
    return from === to ? NONE : this.patches.slice(from, to).map((patch) => clip(patch, range));
  }

  /** A discard may do nothing, and must not then bring back what a write had replaced. So where it covers a write, it stands for zeros. */
  put(patch: Part): void {
    const kept = patch.content === 'unknown' ? this.within(patch).filter(({ content }) => content !== 'unknown') : NONE;
    this.replace(patch, [patch]);
    for (const older of kept) this.replace(older, [{ ...older, content: 'holes', data: undefined }]);
  }

  erase(range: Range): void {
    this.replace(range, []);
  }

  private replace(range: Range, replacement: Part[]): void {
    const [from, to] = this.span(range);
    if (from < to) {
      const first = this.patches[from]!;
      const last = this.patches[to - 1]!;
      if (first.start < range.start) replacement.unshift(clip(first, { start: first.start, end: range.start }));
      if (last.end > range.end) replacement.push(clip(last, { start: range.end, end: last.end }));
    }
    for (const patch of this.patches.splice(from, to - from, ...replacement)) this.bytes -= patch.data?.length ?? 0;
    for (const patch of replacement) this.bytes += patch.data?.length ?? 0;
  }

  /** The indexes of the first patch that overlaps the range, and of the first one past it. */
  private span({ start, end }: Range): [number, number] {
    let from = 0;
    let high = this.patches.length;
    while (from < high) {
      const middle = (from + high) >>> 1;
      if (this.patches[middle]!.end > start) high = middle;
      else from = middle + 1;
    }
    let to = from;
    while (to < this.patches.length && this.patches[to]!.start < end) to++;
    return [from, to];
  }
}
