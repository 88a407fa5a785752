import { type BlockIo, type Extent, MiB, type Traits, type WriteKind } from '../../block/block-device.js';
import { clip, type Patch, type Range } from '../../block/overlay.js';
import { MAX_RECORD_BYTES, type Ring, type RingEntry, State } from '../../guard/index.js';
import { allFinished, coalesced } from '../../runtime/async.js';
import { retriedLater } from '../../runtime/dropped.js';
import type { Clock, Timer } from '../../runtime/environment.js';
import { type FailStop, invariant } from '../../runtime/invariant.js';
import type { MemoryBudget, Share } from '../../runtime/memory.js';
import type { Target } from '../../target-api/target.js';
import { keepsState, type LowerUse } from '../tables/footprint.js';
import { Stacked } from '../tables/stacked.js';
import type { Table } from '../tables/table.js';
import { seal } from './sealing.js';

/**
 * A flush begins by itself at the first, and writers wait at the second. A ring that stays small stays in the CPU's cache.
 * When memory is short, these marks and the next shrink with the ring's share.
 */
const FLUSH_BYTES = 16 * MiB;
const MAX_BYTES = 64 * MiB;
const LEAST_BYTES = MiB;
/**
 * Writing out costs far less than a flush. So it begins sooner, and writers wait where a flush would only begin.
 * Each write that is left slows the start after a kill.
 */
const WRITE_OUT_BYTES = 4 * MiB;
const WRITE_OUT_WRITES = 256;
/** What a write counts for besides its data. */
const WRITE_BYTES = 256;
const IDLE_FLUSH_MS = 5000;

export interface RecordedTableHost {
  clock: Clock;
  failStop: FailStop;
  budget: MemoryBudget;
  /** Whether a target above owns the range, and has what its clients wrote in its own ring. */
  isKeptAbove(range: Range): boolean;
  /** The rings of other devices that lead to the same data. */
  twins(): RecordedTable[];
  /** Changes whenever any device's table does. */
  version(): number;
  relabel(): void;
  /** Call before a write is acknowledged. A ring that another device has left for the same data is then out of date. */
  overtakeLeftovers(): void;
  /** Flushes the device, as any user would. */
  flushDevice(): Promise<void>;
  /** Call before writes leave the ring that may have been lost. */
  onLoss(): void;
}

function isLocal({ segments }: Table): boolean {
  const isOnFile = ({ use, device }: LowerUse): boolean =>
    use === 'inside' && device instanceof Stacked
      ? !!device.table && isLocal(device.table)
      : device.traits.allocatesOnWrite;
  return segments.every(({ uses }) => uses.every(isOnFile));
}

/** Later writes to the other lines are not recorded, so a replay there would undo them. */
function statefulParts(table: Table, patch: Patch): Patch[] {
  const lines = table.segmentsIn(patch).filter(keepsState);
  return lines.map((line) => clip(patch, line));
}

/**
 * The table of a device whose targets keep state. They may hold an acknowledged write in memory, so it is in the device's
 * ring until a flush has covered it.
 */
export class RecordedTable implements BlockIo {
  private entries: { entry: RingEntry; sequence: number; bytes: number }[] = [];
  private bytes = 0;
  private sequence = 0;
  private lossCount: number;
  private sealingKey: Traits['sealingKey'];
  private version: number | undefined;
  private stateful: Target[] = [];
  private timer: Timer | undefined;
  private mayWriteOut = false;
  private isFlushing = false;
  private readonly share: Share;

  constructor(
    readonly ring: Ring,
    private table: Table,
    private readonly host: RecordedTableHost,
  ) {
    this.share = host.budget.share({ kind: 'writes', least: LEAST_BYTES, most: MAX_BYTES });
    this.lossCount = table.lossCount;
    this.use(table);
  }

  get isEmpty(): boolean {
    return this.entries.length === 0;
  }

  /** Call at each resume. Its writes must mean the same to that table. */
  use(table: Table): void {
    if (table !== this.table) this.lossCount = table.lossCount;
    this.table = table;
    this.version = undefined;
    this.stateful = table.segments.filter(keepsState).map(({ target }) => target);
  }

  read(offset: number, into: Buffer): Promise<void> {
    return this.table.read(offset, into);
  }

  async write(start: number, data: Buffer, kind?: WriteKind): Promise<void> {
    await this.table.write(start, data, kind);
    // With no lease of its own to keep other hosts out, the target must not hide the one above from them.
    if (kind === 'heartbeat') return this.table.segmentAt(start).gate.hasLease ? undefined : this.flushShared();
    const waiting = this.record({ start, end: start + data.length, content: 'data', data });
    if (waiting) await waiting;
  }

  async writeZeroes(start: number, length: number, mayUnmap: boolean): Promise<void> {
    await this.table.writeZeroes(start, length, mayUnmap);
    await this.record({ start, end: start + length, content: mayUnmap ? 'holes' : 'zeros', data: undefined });
  }

  async discard(start: number, length: number): Promise<void> {
    await this.table.discard(start, length);
    await this.record({ start, end: start + length, content: 'unknown', data: undefined });
  }

  async flush(): Promise<void> {
    const { sequence, table } = this;
    await table.flush();
    this.letGo(sequence);
  }

  extents(offset: number, length: number): Promise<Extent[]> {
    return this.table.extents(offset, length);
  }

  dropThrough(sequence: number): void {
    const firstKept = this.entries.findIndex((other) => other.sequence > sequence);
    for (const { entry, bytes } of this.entries.splice(0, firstKept < 0 ? Infinity : firstKept)) {
      this.ring.release(entry);
      this.bytes -= bytes;
    }
    this.share.use(this.bytes);
    invariant(this.isEmpty === (this.bytes === 0), 'a ring has lost count of its writes', this.host);
  }

  stop(): void {
    this.timer?.cancel();
    this.share.close();
  }

  private isPast(mark: number): boolean {
    return this.bytes > (mark * this.share.limit) / MAX_BYTES;
  }

  private get isWorthWritingOut(): boolean {
    return this.isPast(WRITE_OUT_BYTES) || this.entries.length > WRITE_OUT_WRITES;
  }

  private readonly flushShared = coalesced(() => this.flush());

  private readonly writeOutShared = coalesced(() => this.writeOut());

  private letGo(sequence: number): void {
    // A target that has met a bug may be wrong about what is durable.
    if (this.isEmpty || this.host.failStop.error) return;
    const { lossCount } = this.table;
    if (lossCount !== this.lossCount) this.host.onLoss();
    this.lossCount = lossCount;
    this.dropThrough(sequence);
  }

  /** Returns what the write must wait for before it is acknowledged. */
  private record(patch: Patch): Promise<unknown> | undefined {
    const { table, host } = this;
    host.overtakeLeftovers();
    if (host.isKeptAbove(patch)) return undefined;
    const parts = table.segments.length === 1 ? [patch] : statefulParts(table, patch);
    if (parts.length === 0) return undefined;
    const twins = host.twins();
    if (twins.length > 0)
      return Promise.all([this, ...twins.filter(({ isEmpty }) => !isEmpty)].map((twin) => twin.flushShared()));
    if (this.stateful.every((target) => target.passesWritesOn?.())) return void this.letGo(Infinity);
    this.followReloads();
    if (!parts.every((part) => this.append(part)) || this.isPast(MAX_BYTES)) return this.flushShared();
    if (this.mayWriteOut ? this.isWorthWritingOut : this.isPast(FLUSH_BYTES)) this.flushInBackground(this.mayWriteOut);
    if (!this.timer) this.flushLater();
    return this.mayWriteOut && this.isPast(FLUSH_BYTES) ? this.writeOutShared() : undefined;
  }

  /** One further down may have moved the data, or put `crypt` under it. */
  private followReloads(): void {
    const version = this.host.version();
    if (version === this.version) return;
    this.version = version;
    this.sealingKey = this.table.traits.sealingKey;
    // The page cache of a local file outlives the daemon as well as the ring does.
    this.mayWriteOut = isLocal(this.table) && this.stateful.every((target) => target.writeOut !== undefined);
    this.host.relabel();
  }

  /** Returns whether a kill would leave all of it in the ring. */
  private append(patch: Patch): boolean {
    const { start, end, content, data } = patch;
    if (data && data.length > MAX_RECORD_BYTES) {
      const middle = MAX_RECORD_BYTES;
      const isKept = this.append({ start, end: start + middle, content, data: data.subarray(0, middle) });
      return isKept && this.append({ start: start + middle, end, content, data: data.subarray(middle) });
    }
    const { sealingKey } = this;
    const key = sealingKey?.();
    if (sealingKey && !key) return false;
    const stored = key && data ? { start, end, content, data: seal(key, data) } : patch;
    const entry = this.ring.append(stored, State.UNFLUSHED, ++this.sequence);
    const bytes = WRITE_BYTES + (data?.length ?? 0);
    this.entries.push({ entry, sequence: this.sequence, bytes });
    this.bytes += bytes;
    this.share.use(this.bytes);
    return entry.slab.isKept;
  }

  private flushLater(): void {
    this.timer = this.host.clock.after(IDLE_FLUSH_MS, () => {
      this.timer = undefined;
      if (this.isEmpty || this.host.failStop.error) return;
      this.flushInBackground();
      this.flushLater();
    });
    this.timer.unref?.();
  }

  /** After a failure the writes stay in the ring, and each client's own flush meets the same. */
  private flushInBackground(onlyWritesOut = false): void {
    if (this.isFlushing) return;
    this.isFlushing = true;
    void (onlyWritesOut ? this.writeOutShared() : this.host.flushDevice())
      .catch(retriedLater)
      .then(() => (this.isFlushing = false));
  }

  private async writeOut(): Promise<void> {
    const { sequence, stateful } = this;
    await allFinished(stateful.map((target) => target.writeOut!().catch(this.host.failStop.rethrow)));
    this.letGo(sequence);
  }
}
