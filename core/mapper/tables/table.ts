import { type BlockIo, type Extent, partOf, SECTOR, type WriteKind } from '../../block/block-device.js';
import { allFinished } from '../../runtime/async.js';
import { messageOf, reworded } from '../../runtime/errors.js';
import type { Target } from '../../target-api/target.js';
import { withoutSecrets } from '../../transports/index.js';
import type { Entry } from './device-registry.js';
import { StandIn } from './stand-in.js';

/** A table line as users write it. `start` and `length` are sectors. */
export interface TableLine {
  start: number;
  length: number;
  type: string;
  parameters: string;
}

export interface Segment {
  /** Bytes. */
  readonly start: number;
  readonly end: number;
  readonly type: string;
  readonly target: Target;
}

type Piece = (target: Target, offset: number, from: number, length: number) => Promise<void>;

/** Targets side by side, from byte 0 without a gap. Splits each request among them. */
export class Table implements BlockIo {
  readonly segments: Segment[] = [];
  /** By device number, in the order of first use. */
  readonly dependencies = new Map<string, Entry>();
  /** Those that it has to write to. */
  readonly written = new Set<Entry>();
  /** Each throws if a device is too small for its line. */
  readonly rangeChecks: { place: string; requireRoom: () => void }[] = [];
  /** Run by `close`: first those that may still write, then those that release devices. */
  readonly cleanups = { states: [] as (() => Promise<void>)[], devices: [] as (() => Promise<void>)[] };

  isClosed = false;

  constructor(readonly readOnly: boolean) {}

  get size(): number {
    return this.segments.at(-1)?.end ?? 0;
  }

  get targets(): Target[] {
    return this.segments.map((segment) => segment.target);
  }

  /** The members that have been away since a restart. */
  get standIns(): StandIn[] {
    return [...this.dependencies.values()].filter((entry) => entry instanceof StandIn);
  }

  get lossCount(): number {
    let [count, passesOn] = [0, false];
    for (const { target } of this.segments) {
      const own = target.lossCount;
      count += own ?? 0;
      passesOn ||= own === undefined;
    }
    if (passesOn) for (const { device } of this.dependencies.values()) count += device.lossCount ?? 0;
    return count;
  }

  get obstacle(): string | undefined {
    const lowers = [...this.dependencies.values()].map(({ device }) => device);
    for (const { obstacle } of [...this.targets, ...lowers]) if (obstacle) return obstacle;
    return undefined;
  }

  /** Call before it goes live. */
  requireRanges(): void {
    for (const { place, requireRoom } of this.rangeChecks) {
      try {
        requireRoom();
      } catch (error) {
        throw reworded(error, withoutSecrets(`${place}: ${messageOf(error)}`));
      }
    }
  }

  lines(kind: 'table' | 'status'): TableLine[] {
    return this.segments.map(({ start, end, type, target }) => ({
      start: start / SECTOR,
      length: (end - start) / SECTOR,
      type,
      parameters: target[kind](),
    }));
  }

  segmentAt(offset: number): Segment {
    let [low, high] = [0, this.segments.length - 1];
    while (low < high) {
      const middle = (low + high) >>> 1;
      if (this.segments[middle]!.end > offset) high = middle;
      else low = middle + 1;
    }
    return this.segments[low]!;
  }

  read(offset: number, into: Buffer): Promise<void> {
    return this.split(offset, into.length, (target, at, from, length) => target.read(at, partOf(into, from, length)));
  }

  write(offset: number, data: Buffer, writeKind?: WriteKind): Promise<void> {
    return this.split(offset, data.length, (target, at, from, length) =>
      target.write(at, partOf(data, from, length), writeKind),
    );
  }

  writeZeroes(offset: number, length: number, mayUnmap: boolean): Promise<void> {
    return this.split(offset, length, (target, at, _from, part) => target.writeZeroes(at, part, mayUnmap));
  }

  discard(offset: number, length: number): Promise<void> {
    return this.split(offset, length, (target, at, _from, part) => target.discard(at, part));
  }

  flush(): Promise<void> {
    return allFinished(this.segments.map(({ target }) => target.flush()));
  }

  extents(offset: number, length: number): Promise<Extent[]> {
    const { start, end, target } = this.segmentAt(offset);
    return target.extents(offset - start, Math.min(length, end - offset));
  }

  /** Releases everything, and only then reports the first failure. */
  async close(): Promise<void> {
    if (!this.isClosed) for (const target of this.targets) target.close?.();
    this.isClosed = true;
    const run = (cleanups: (() => Promise<void>)[]): Promise<void> =>
      allFinished(cleanups.splice(0).map((step) => step()));
    await run(this.cleanups.states).finally(() => run(this.cleanups.devices));
  }

  private split(offset: number, length: number, piece: Piece): Promise<void> {
    const first = this.segmentAt(offset);
    if (offset + length <= first.end) return piece(first.target, offset - first.start, 0, length);
    const pieces: Promise<void>[] = [];
    for (let from = 0; from < length;) {
      const { start, end, target } = this.segmentAt(offset + from);
      const part = Math.min(length - from, end - offset - from);
      pieces.push(piece(target, offset + from - start, from, part));
      from += part;
    }
    return allFinished(pieces);
  }
}
