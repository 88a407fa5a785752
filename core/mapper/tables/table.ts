import {
  type BlockDevice,
  type BlockIo,
  type Extent,
  partOf,
  SECTOR,
  type Traits,
  type WriteKind,
} from '../../block/block-device.js';
import { extentsOfParts } from '../../block/extents.js';
import type { Range } from '../../block/overlay.js';
import { allFinished } from '../../runtime/async.js';
import { messageOf, reworded } from '../../runtime/errors.js';
import type { Pipe } from '../../runtime/pipe.js';
import type { Target } from '../../target-api/target.js';
import type { Entry } from './device-registry.js';
import { isMapping, type Segment, type Span, spansOf } from './footprint.js';
import { StandIn } from './stand-in.js';

/** A table line as users write it. `start` and `length` are sectors. */
export interface TableLine {
  start: number;
  length: number;
  type: string;
  parameters: string;
}

type SegmentIo = (segment: Segment, offset: number, from: number, length: number) => Promise<void>;

/** Targets side by side, from byte 0 without a gap. Splits each request among them. */
export class Table implements BlockIo {
  readonly segments: Segment[] = [];
  /** By device number, in the order of first use. */
  readonly dependencies = new Map<string, Entry>();
  /** Those that it has to write to. */
  readonly written = new Set<Entry>();
  /** Each throws if a device is too small for its line. */
  readonly rangeChecks: { place: string; requireRoom: () => void }[] = [];
  /** Each takes up the facts about the ranges that its line owns, just before the table goes live. */
  readonly holds: (() => void)[] = [];
  /** Run by `close`: first those that may still write, then those that release devices. */
  readonly cleanups = { states: [] as (() => Promise<void>)[], devices: [] as (() => Promise<void>)[] };

  isClosed = false;
  /** Set once a target has taken a lease: whether each was still held by the daemon that was killed last. */
  hasInheritedLeases: boolean | undefined;
  private exposed: BlockDevice[] | undefined;
  private flushed: BlockIo[] | undefined;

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

  /** The devices below whose losses are the table's own, because their line does not say that it makes up for them. */
  get exposedTo(): BlockDevice[] {
    const passesOn = ({ target }: Segment): boolean => !('lossCount' in target);
    return (this.exposed ??= [
      ...new Set(this.segments.filter(passesOn).flatMap(({ uses }) => uses.map(({ device }) => device))),
    ]);
  }

  get lossCount(): number {
    let count = 0;
    for (const { target } of this.segments) count += target.lossCount ?? 0;
    for (const device of this.exposedTo) count += device.lossCount;
    return count;
  }

  get traits(): Traits {
    const { segments, targets } = this;
    const lowers = [...this.dependencies.values()].map(({ device }) => device.traits);
    const isPure = lowers.length > 0 && segments.every(({ uses }) => uses.length > 0 && uses.every(isMapping));
    const refusesDiscard = ({ target, uses }: Segment): boolean =>
      target.refusesDiscard ?? uses.some(({ use, device }) => use !== 'metadata' && device.traits.refusesDiscard);
    const all = [...targets, ...lowers];
    return {
      sectorSize: all.reduce((largest, { sectorSize = SECTOR }) => Math.max(largest, sectorSize), SECTOR),
      refusesDiscard: segments.every(refusesDiscard),
      writesThrough: isPure && lowers.every(({ writesThrough }) => writesThrough),
      allocatesOnWrite: isPure && lowers.every(({ allocatesOnWrite }) => allocatesOnWrite),
      roomLeft: lowers.length === 1 ? lowers[0]!.roomLeft : undefined,
      repeatsReads: false,
      sealingKey: all.find(({ sealingKey }) => sealingKey)?.sealingKey,
    };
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
        throw reworded(error, `${place}: ${messageOf(error)}`);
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
    let low = 0;
    let high = this.segments.length - 1;
    while (low < high) {
      const middle = (low + high) >>> 1;
      if (this.segments[middle]!.end > offset) high = middle;
      else low = middle + 1;
    }
    return this.segments[low]!;
  }

  segmentsIn({ start, end }: Range): Segment[] {
    const segments: Segment[] = [];
    for (let at = start; at < Math.min(end, this.size); at = segments.at(-1)!.end) segments.push(this.segmentAt(at));
    return segments;
  }

  /** Where its pure mappings send the range. */
  spansUnder(range: Range): Span[] {
    return this.segmentsIn(range).flatMap((segment) => {
      const { start, end } = segment;
      return spansOf(segment, Math.max(start, range.start) - start, Math.min(end, range.end) - start);
    });
  }

  read(offset: number, into: Buffer, pipe?: Pipe): Promise<void> {
    return this.split(offset, into.length, ({ target, gate }, at, from, length) =>
      gate.around(() => target.read(at, partOf(into, from, length), length === into.length ? pipe : undefined)),
    );
  }

  write(offset: number, data: Buffer, writeKind?: WriteKind): Promise<void> {
    return this.split(offset, data.length, ({ target }, at, from, length) =>
      target.write(at, partOf(data, from, length), writeKind),
    );
  }

  writeZeroes(offset: number, length: number, mayUnmap: boolean): Promise<void> {
    return this.split(offset, length, ({ target }, at, _from, part) => target.writeZeroes(at, part, mayUnmap));
  }

  discard(offset: number, length: number): Promise<void> {
    return this.split(offset, length, ({ target }, at, _from, part) => target.discard(at, part));
  }

  flush(): Promise<void> {
    const flushedFor = ({ target, uses }: Segment): BlockIo[] =>
      target.flushBypassesMap ? uses.map(({ device }) => device) : [target];
    this.flushed ??= [...new Set(this.segments.flatMap(flushedFor))];
    return allFinished(this.flushed.map((io) => io.flush()));
  }

  extents(offset: number, length: number): Promise<Extent[]> {
    const end = offset + length;
    const describe = ({ start, target, gate }: Segment, at: number, part: number): Promise<Extent[]> =>
      gate.around(() => target.extents(at - start, part));
    const first = this.segmentAt(offset);
    if (end <= first.end) return describe(first, offset, length);
    const parts = this.segmentsIn({ start: offset, end }).map((segment) => {
      const at = Math.max(offset, segment.start);
      return { segment, at, length: Math.min(end, segment.end) - at };
    });
    // The answer ends before a later line that fails. Whoever asks on from there gets that failure.
    return extentsOfParts(parts, (part) =>
      describe(part.segment, part.at, part.length).catch((error: Error) =>
        part.segment === first ? Promise.reject(error) : [],
      ),
    );
  }

  /** Releases everything, and only then reports the first failure. */
  async close(): Promise<void> {
    if (!this.isClosed) for (const target of this.targets) target.close?.();
    this.isClosed = true;
    const run = (cleanups: (() => Promise<void>)[]): Promise<void> =>
      allFinished(cleanups.splice(0).map((step) => step()));
    await run(this.cleanups.states).finally(() => run(this.cleanups.devices));
  }

  private split(offset: number, length: number, piece: SegmentIo): Promise<void> {
    const first = this.segmentAt(offset);
    if (offset + length <= first.end) return piece(first, offset - first.start, 0, length);
    const pieces: Promise<void>[] = [];
    for (let from = 0; from < length;) {
      const segment = this.segmentAt(offset + from);
      const { start, end } = segment;
      const part = Math.min(length - from, end - offset - from);
      pieces.push(piece(segment, offset + from - start, from, part));
      from += part;
    }
    return allFinished(pieces);
  }
}
