import { isZero, KiB, MiB, roundDown, roundUp, SECTOR } from '../block/block-device.js';
import { clip, overlaps, Overlay, type Patch, type Range, withOwnBytes } from '../block/overlay.js';
import type { RangeLock } from '../block/range-lock.js';
import type { Clock, Timer } from '../runtime/environment.js';
import type { DoubtfulWrite } from '../runtime/errors.js';
import { type Ring, type RingEntry, type SavedPatch, State } from './ring/index.js';
import { isFrom, paint, readableParts, runsOf } from './sectors.js';

const MAX_SHIELDED_BYTES = 256 * MiB;
const MAX_UNPROVABLE = 1024;
const FIRST_LOOK_MS = 1000;
const LONGEST_LOOK_MS = 3_600_000;
/** How long a write is watched for once nobody can ask about it: one that was merely under way, and one that hung. */
const UNDER_WAY_MS = 600_000;
const HUNG_MS = 24 * 3_600_000;
const BLOCK = 4 * KiB;

interface Doubt {
  readonly late: Patch;
  readonly entry: RingEntry;
  /** Set if no proof of its end can come. It then counts as over at that time. */
  expiresAt: number | undefined;
  isOver: boolean;
}

export interface DoubtsHost {
  clock: Clock;
  /** As `RingStore` has it. */
  now(): number;
  order: RangeLock;
  sectorSize(): number;
  /** `needsReview` has become true. */
  onReviewDue(): void;
}

/**
 * The writes that were given up on and may still land, and the newest content of their ranges.
 * Only a sector that holds such a write's own bytes is ever put right, so what another host has written stays.
 */
export class Doubts {
  readonly shielded = new Overlay();
  /** Set while the disk must be looked at before a flush succeeds. */
  needsReview = false;
  private readonly all = new Set<Doubt>();
  private ranges = new Overlay();
  /** What the ring has of `shielded`, oldest first, with all that has been overwritten since. */
  private saved: RingEntry[] = [];
  private savedBytes = 0;
  private shields = 0;
  private timer: Timer | undefined;

  constructor(
    private readonly ring: Ring,
    private readonly host: DoubtsHost,
  ) {}

  get isEmpty(): boolean {
    return this.all.size === 0;
  }

  /** The ranges of the writes that hang, and that would undo newer ones. */
  get dangers(): Range[] {
    const hanging = [...this.all].filter(({ isOver, expiresAt }) => !isOver && expiresAt === undefined);
    return hanging.map(({ late }) => late);
  }

  /** The writes in doubt that touch the range. */
  lateIn(range: Range): Patch[] {
    if (this.ranges.within(range).length === 0) return [];
    return [...this.all].map(({ late }) => late).filter((late) => overlaps(late, range));
  }

  /** What each of them would put in that sector. Nothing says what a discard leaves. */
  sectorsAt(start: number): Buffer[] | undefined {
    const sector = { start, end: start + SECTOR };
    const late = this.lateIn(sector);
    if (late.some(({ content }) => content === 'unknown')) return undefined;
    return late.map((write) => clip(write, sector).data ?? Buffer.alloc(SECTOR));
  }

  hasRoomFor(range: Range): boolean {
    if (this.shielded.bytes <= MAX_SHIELDED_BYTES || this.shielded.within(range).length > 0) return true;
    if (this.shielded.bytes > MAX_SHIELDED_BYTES) this.expire(Infinity);
    return !this.dangers.some((late) => overlaps(late, range));
  }

  /** Call once a write is acknowledged. */
  shield(patch: Patch): void {
    if (this.all.size === 0) return;
    for (const range of this.ranges.within(patch)) {
      const own = withOwnBytes(clip(patch, range));
      this.shielded.put(own);
      this.save(own);
    }
    if (this.savedBytes > 2 * this.shielded.bytes + MiB) this.saveAnew();
  }

  add(patch: Patch, { settled }: DoubtfulWrite): void {
    const doubt = this.watch(patch, this.host.now() + HUNG_MS);
    void settled.then(async (outcome) => {
      // A write in flight may have landed before the late one. Let it finish, so that it is shielded too.
      await this.host.order.whenFree(patch.start, patch.end);
      if (!this.all.has(doubt)) return;
      if (outcome === 'unproven') this.setExpiry(doubt, this.host.now() + UNDER_WAY_MS);
      else doubt.isOver = true;
      this.askForReview();
    });
  }

  /** Takes over what a ring's last user left. */
  inherit(patches: readonly SavedPatch[]): void {
    const now = this.host.now();
    for (const patch of patches) {
      const expiresAt = patch.state === State.IN_FLIGHT ? now + UNDER_WAY_MS : patch.order;
      if (patch.state === State.IN_FLIGHT || (patch.state === State.IN_DOUBT && expiresAt > now))
        this.setExpiry(this.watch(patch, expiresAt), expiresAt);
    }
    for (const patch of patches) if (patch.state === State.SHIELDED) this.shield(patch);
    this.needsReview = !this.isEmpty;
  }

  /**
   * Puts the newest content in place of late bytes in what was read. `late` and `newest` are as they were before the read.
   * Returns whether it found any.
   */
  patch(offset: number, into: Buffer, late: readonly Patch[], newest: readonly Patch[]): boolean {
    let hasLanded = false;
    for (const patch of newest) {
      const found = into.subarray(patch.start - offset, patch.end - offset);
      for (const run of runsOf(patch.start, found, judgeBy(patch, late))) {
        if (run.verdict !== 'late' && run.verdict !== 'late zeros') continue;
        paint(clip(patch, run), offset, into);
        hasLanded = true;
      }
    }
    return hasLanded;
  }

  /** What a reader has seen must stay, even where no newer write has been made. */
  pin(offset: number, seen: Buffer, late: readonly Patch[]): void {
    if (this.shielded.bytes > MAX_SHIELDED_BYTES) return;
    const whole: Patch = { start: offset, end: offset + seen.length, content: 'data', data: seen };
    for (const write of late) {
      const { start, data } = clip(whole, write);
      const isBare = (at: number, sector: Buffer): boolean =>
        runsOf(at, sector, (from, part) => isFrom(write, from, part)).some(({ verdict }) => !verdict) &&
        this.shielded.within({ start: at, end: at + sector.length }).length === 0;
      for (const run of runsOf(start, data!, isBare, this.host.sectorSize()))
        if (run.verdict) this.shield(clip(whole, run));
    }
  }

  /** The parts of a shielded patch on which a late write lies, given what the disk holds there. */
  overwritten(patch: Patch, found: Buffer): Patch[] {
    const runs = runsOf(patch.start, found, judgeBy(patch, this.lateIn(patch)));
    // Anybody writes zeros. Beside a stranger's sector they are more likely the stranger's too.
    const strangers = new Overlay();
    for (const { start, end, verdict } of runs) {
      const block = { start: roundDown(start, BLOCK), end: roundDown(end - 1, BLOCK) + BLOCK };
      if (verdict === 'other') strangers.put({ ...block, content: 'zeros', data: undefined });
    }
    const repairs = new Overlay();
    const sectorSize = this.host.sectorSize();
    for (const run of runs) {
      if (run.verdict !== 'late' && run.verdict !== 'late zeros') continue;
      const whole = { start: roundDown(run.start, sectorSize), end: roundUp(run.end, sectorSize) };
      repairs.put(clip(patch, strangers.within(whole).length > 0 ? run : whole));
      if (run.verdict === 'late zeros') for (const block of strangers.within(run)) repairs.erase(block);
    }
    return repairs.first(Infinity);
  }

  /** Returns what to look at, and what to call once the repairs are durable. */
  beginReview(): { patches: Patch[]; end: () => void } {
    this.needsReview = false;
    this.expire(this.host.now());
    const over = [...this.all].filter(({ isOver }) => isOver);
    const isAtRisk = (patch: Patch): boolean =>
      patch.content !== 'unknown' && this.lateIn(patch).some((late) => !isSame(clip(late, patch), patch));
    const patches = this.shielded.first(Infinity).filter(isAtRisk).flatMap(readableParts);
    return { patches, end: () => this.remove(over) };
  }

  askForReview(): void {
    this.needsReview = true;
    this.host.onReviewDue();
  }

  /** The range is another writer's now. */
  unshield(range: Range): void {
    if (this.shielded.within(range).length === 0) return;
    this.shielded.erase(range);
    this.saveAnew();
  }

  /** The ring keeps them for its next user. */
  stop(): void {
    this.timer?.cancel();
    this.all.clear();
  }

  private watch(patch: Patch, watchedUntil: number): Doubt {
    const { start, end, content, data } = patch;
    const late = withOwnBytes({ start, end, content, data });
    const entry = this.ring.append(late, State.IN_DOUBT, watchedUntil);
    const doubt = { late, entry, expiresAt: undefined, isOver: false };
    this.all.add(doubt);
    this.cover(late);
    this.lookAfter(FIRST_LOOK_MS);
    return doubt;
  }

  private cover({ start, end }: Range): void {
    this.ranges.put({ start, end, content: 'zeros', data: undefined });
  }

  private setExpiry(doubt: Doubt, expiresAt: number): void {
    doubt.expiresAt = expiresAt;
    doubt.entry.mark(State.IN_DOUBT, expiresAt);
  }

  private expire(now: number): void {
    const unprovable = [...this.all].filter(({ expiresAt, isOver }) => expiresAt !== undefined && !isOver);
    unprovable.sort((one, other) => other.expiresAt! - one.expiresAt!);
    for (const [index, doubt] of unprovable.entries())
      doubt.isOver = doubt.expiresAt! <= now || index >= MAX_UNPROVABLE;
    if (now === Infinity && unprovable.length > 0) this.askForReview();
  }

  private remove(doubts: readonly Doubt[]): void {
    const removed = doubts.filter((doubt) => this.all.delete(doubt));
    if (removed.length === 0) return;
    for (const { entry } of removed) this.ring.release(entry);
    this.ranges = new Overlay();
    for (const { late } of this.all) this.cover(late);
    const kept = this.ranges.first(Infinity).flatMap((range) => this.shielded.within(range));
    this.shielded.erase({ start: 0, end: Infinity });
    for (const patch of kept) this.shielded.put(patch);
    this.saveAnew();
    if (this.isEmpty) this.timer?.cancel();
  }

  private save(patch: Patch): void {
    for (const part of patch.data ? readableParts(patch) : [patch]) {
      this.saved.push(this.ring.append(part, State.SHIELDED, ++this.shields));
      this.savedBytes += KiB + (part.data?.length ?? 0);
    }
  }

  private saveAnew(): void {
    const old = this.saved;
    this.saved = [];
    for (const patch of this.shielded.first(Infinity)) this.save(patch);
    this.savedBytes = this.shielded.bytes;
    for (const entry of old) this.ring.release(entry);
  }

  /** Nothing may ever say that a late write has landed. */
  private lookAfter(milliseconds: number): void {
    this.timer?.cancel();
    this.timer = this.host.clock.after(milliseconds, () => {
      this.lookAfter(Math.min(LONGEST_LOOK_MS, 2 * milliseconds));
      this.askForReview();
    });
    this.timer.unref?.();
  }
}

function isSame(one: Patch, other: Patch): boolean {
  if (one.start !== other.start || one.end !== other.end || one.content === 'unknown') return false;
  return one.data && other.data ? one.data.equals(other.data) : one.data === other.data;
}

function judgeBy(newest: Patch, late: readonly Patch[]) {
  return (at: number, sector: Buffer): 'newest' | 'late' | 'late zeros' | 'other' => {
    if (newest.content === 'unknown' || isFrom(newest, at, sector)) return 'newest';
    if (!late.some((write) => isFrom(write, at, sector))) return 'other';
    return isZero(sector) ? 'late zeros' : 'late';
  };
}
