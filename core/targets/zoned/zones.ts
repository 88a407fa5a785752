import type { WriteKind, ZonedDisk } from '../../block/block-device.js';
import type { RegionSet } from '../../block/region-set.js';
import { UNMAPPED, type ZonedMetadata } from '../../formats/zoned/index.js';
import { Mutex } from '../../runtime/async.js';
import { StackError } from '../../runtime/errors.js';
import { invariant } from '../../runtime/invariant.js';
import { walk } from '../../runtime/walk.js';

const READS_AT_ONCE = 32;

type Kind = 'conventional' | 'sequential';

/** A zone of a chunk, and the blocks that count in it. */
export interface Held {
  zone: number;
  valid: RegionSet;
}

/** Hands out zones, and keeps the writes to a sequential one in order. A zone is free again only once a commit has said so. */
export class Zones {
  readonly free: Record<Kind, number[]> = { conventional: [], sequential: [] };
  readonly totals: Record<Kind, number> = { conventional: 0, sequential: 0 };
  /** The chunks that have a conventional zone, least lately written first. */
  readonly buffered = new Set<number>();
  readonly released: number[] = [];
  /** For each sequential zone that takes writes: where the next one goes, and its turn. */
  private readonly ends = new Map<number, { at: number; turn: Mutex; failure?: Error }>();

  constructor(
    private readonly disk: ZonedDisk,
    readonly metadata: ZonedMetadata,
  ) {
    const uses = metadata.uses();
    metadata.zones.forEach(({ kind, written }, zone) => {
      if (kind === 'unusable' || !metadata.holdsData(zone)) return;
      const use = uses.get(zone);
      this.totals[kind]++;
      if (!use) this.free[kind].push(zone);
      else if (kind === 'conventional') this.buffered.add(use.chunk);
      else if (written < disk.zoneBytes) this.ends.set(zone, { at: written, turn: new Mutex() });
    });
    for (const zones of Object.values(this.free)) zones.reverse();
  }

  /** Free sequential zones beyond those that reclaim needs. */
  get spare(): number {
    return Math.max(0, this.free.sequential.length - this.metadata.sizes.reserve);
  }

  isSequential(zone: number): boolean {
    return this.metadata.zones[zone]!.kind === 'sequential';
  }

  takes(zone: number, at: number): boolean {
    return !this.isSequential(zone) || this.ends.get(zone)?.at === at;
  }

  /** Runs `work` with the data zone and the buffer zone of a chunk, as far as it has them. */
  with<T>(zones: number[], work: (held: Held[]) => Promise<T>): Promise<T> {
    const mapped = zones.filter((zone) => zone !== UNMAPPED);
    return this.metadata.withBitmaps(mapped, (bitmaps) =>
      work(bitmaps.map((valid, i) => ({ zone: mapped[i]!, valid }))),
    );
  }

  /** An empty zone, which the caller assigns or releases. Undefined if none is free. */
  async take(kind: Kind): Promise<number | undefined> {
    const zone = this.free[kind].pop();
    if (zone === undefined) return undefined;
    invariant(!this.ends.has(zone), 'a zone that takes writes was to be reused', this.disk.device);
    invariant(
      !this.released.includes(zone),
      'a zone was to be reused before the commit that frees it',
      this.disk.device,
    );
    invariant(this.metadata.holdsData(zone), 'a zone of metadata was to hold data', this.disk.device);
    try {
      if (kind === 'sequential') await this.disk.reset(zone);
      await this.with([zone], async ([held]) => this.mark(held!, 0, Infinity, false));
    } catch (error) {
      this.free[kind].unshift(zone);
      throw error;
    }
    if (kind === 'sequential') this.ends.set(zone, { at: 0, turn: new Mutex() });
    return zone;
  }

  release(held: Held): void {
    this.mark(held, 0, Infinity, false);
    this.ends.delete(held.zone);
    this.released.push(held.zone);
  }

  mark({ zone, valid }: Held, start: number, end: number, isValid: boolean): void {
    if (isValid ? valid.covers(start, end) : !valid.overlaps(start, end)) return;
    this.metadata.note(zone, isValid ? valid.add(start, end) : valid.remove(start, end));
  }

  async commit(isLast = false): Promise<void> {
    const { length } = this.released;
    await this.metadata.commit(isLast);
    for (const zone of this.released.splice(0, length))
      this.free[this.isSequential(zone) ? 'sequential' : 'conventional'].push(zone);
  }

  /** Call only where `takes` has just said yes. After a failure nobody knows where a sequential zone ends, so it takes no more. */
  async write(zone: number, at: number, data: Buffer, writeKind?: WriteKind): Promise<void> {
    invariant(this.takes(zone, at), 'a write is not at the end of its sequential zone', this.disk.device);
    const end = this.ends.get(zone);
    const send = async (): Promise<void> => {
      if (end?.failure) throw new StackError('EIO', `the write before it failed: ${end.failure.message}`);
      await this.disk.write(zone * this.disk.zoneBytes + at, data, writeKind).catch((error: Error) => {
        if (end) {
          end.failure = error;
          end.at = Infinity;
        }
        throw error;
      });
    };
    if (!end) return send();
    end.at += data.length;
    return end.turn.run(send);
  }

  /** Fills `into` with what the zones hold from `at` on. */
  async read(held: Held[], at: number, into: Buffer): Promise<void> {
    const end = at + into.length;
    const parts: [offset: number, part: Buffer][] = [];
    for (let start = at, stop; start < end; start = stop) {
      const source = held.find(({ valid }) => valid.covers(start, start + 1));
      const from = start;
      stop = source
        ? source.valid.next(start, end, false)
        : Math.min(end, ...held.map(({ valid }) => valid.next(from, end)));
      const part = into.subarray(start - at, stop - at);
      if (source) parts.push([source.zone * this.disk.zoneBytes + start, part]);
      else part.fill(0);
    }
    await (parts.length === 1
      ? this.disk.read(...parts[0]!)
      : walk(parts, READS_AT_ONCE, (part) => this.disk.read(...part)));
    this.metadata.losses.requireNoLoss();
  }
}
