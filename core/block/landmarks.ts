import { ignore } from '../runtime/async.js';
import { reportedElsewhere, savedLater } from '../runtime/dropped.js';
import type { Clock } from '../runtime/environment.js';
import { TryAgain } from '../runtime/errors.js';
import { invariant } from '../runtime/invariant.js';
import type { Pipe } from '../runtime/pipe.js';
import {
  type BlockDevice,
  type BlockIo,
  type HardwareHandler,
  isZero,
  type LateSectors,
  type PathDevice,
  SECTOR,
  type WriteKind,
  type ZonedDisk,
} from './block-device.js';
import { type IoKind, type Operation } from './forwarder.js';
import { checksumOf, flushOf, isExact, type Landmark, NOT_BLANK, showsAge, sight, withFormer } from './landmark.js';
import { Layer } from './layer.js';
import { Sampler } from './sampler.js';

export { isOn, type Landmark } from './landmark.js';

/** For a caller that does not ask for their history. One that does gets twice as many. */
export const MAX_LANDMARKS = 8;
const RESEND_MS = 1000;
const MAX_NEW_PER_FLUSH = 4;
const MAX_LATES = 8;
/** This share has outlived the most writes. The others are recent, and tell the disk from an older copy of it. */
const OLDEST_SHARE = 3 / 8;
/** How far into a write a sector that is not blank is looked for. */
const SEARCHED_BYTES = 8 * SECTOR;
/** No other host takes a lease over in less. */
const LEASED_MS = 3000;

export interface Disk extends PathDevice {
  /** Counts its connections. */
  readonly generation?: number;
}

interface Candidate {
  readonly offset: number;
  readonly checksum: number;
  formers: readonly number[];
  lates?: readonly number[];
  /** It takes the place of a landmark that was overwritten. */
  readonly isSuccessor: boolean;
  /** Set once the write is acknowledged: only a flush of the same path covers it. */
  writtenTo: BlockIo | undefined;
}

interface Persistence {
  /** Calls `record`. If it rejects, so does the request that waited for it. */
  saveNow(): Promise<void>;
  saveSoon(): void;
  /** Whether another disk of the same size is remembered. */
  hasLookalike?(): boolean;
  /** With it, landmarks learn what their sectors held before. */
  readonly clock?: Clock;
}

function hasAny(marks: readonly Landmark[], start: number, end: number): boolean {
  for (const mark of marks) if (mark[0] >= start && mark[0] < end) return true;
  return false;
}

/** What a change from `start` on puts at `offset`, unless that may be zeros. */
function sectorAt(offset: number, start: number, data: Buffer | undefined): Buffer | undefined {
  const sector = data?.subarray(offset - start, offset - start + SECTOR);
  return sector && !isZero(sector) ? sector : undefined;
}

/**
 * A few sectors by which a disk is known again, kept up to date as it is written.
 *
 * - More than half of the `recorded` ones are always right: a write that would break that waits for a new record.
 * - So does a write after which the disk would look like an older copy of what is recorded.
 * - A disk with a lookalike needs all of them, since after a crash its mirror's record could fit it better than its own.
 */
export class Landmarks {
  /** Newest last. */
  present: Landmark[];
  private recorded: readonly Landmark[];
  /** While a new record is being written, a crash may leave either. */
  private recording: readonly Landmark[] = [];
  private candidates: Candidate[] = [];
  /** Those that have been overwritten. One is `reverted` if that was with zeros, or with what it held before. */
  private readonly fates = new WeakMap<Landmark, 'changed' | 'reverted'>();
  private readonly successors = new WeakSet<Landmark>();
  /** Set while a write waits for a record: what to fall back on if no landmark is likely to last. */
  private lastResort: Landmark[] | undefined;
  private readonly sampler: Sampler | undefined;
  private flushes: number;
  private leasedAt = -Infinity;
  private wantsMore = true;
  private isRecording = false;

  constructor(
    found: readonly Landmark[],
    recorded: readonly Landmark[],
    private readonly persistence: Persistence,
  ) {
    this.present = [...found];
    this.recorded = recorded.map((mark) => found.find(([at, sum]) => at === mark[0] && sum === mark[1]) ?? mark);
    for (const mark of this.recorded) if (!found.includes(mark)) this.fates.set(mark, 'changed');
    this.flushes = Math.max(0, ...found.map(flushOf));
    this.sampler = persistence.clock && new Sampler(persistence.clock);
  }

  /** Whether a lease on the disk was renewed so lately that no other host can have taken over. */
  get isLeased(): boolean {
    return (this.persistence.clock?.now() ?? Infinity) - this.leasedAt < LEASED_MS;
  }

  /** One call at a time. For the state folder `write` never rejects, since its failure must not hold I/O up. */
  async record(write: (landmarks: readonly Landmark[]) => Promise<void>): Promise<void> {
    invariant(!this.isRecording, 'two records of the same landmarks were to be written at once');
    const { lastResort } = this;
    const marks = lastResort ? this.likelyToLast(lastResort) : [...this.present];
    this.recording = marks;
    this.lastResort = undefined;
    if (lastResort) this.persistence.saveSoon();
    this.isRecording = true;
    try {
      await write(marks);
    } finally {
      this.isRecording = false;
    }
    this.recorded = marks;
    this.recording = [];
    this.wantsMore = true;
  }

  change(
    device: Disk,
    offset: number,
    length: number,
    data: Buffer | undefined,
    send: () => Promise<void>,
    isLease = false,
  ): Promise<void> {
    // Any host or tool may take a lease, so it says nothing about which disk this is.
    const usable = isLease ? undefined : data;
    const end = offset + length;
    const fresh = this.isKnownAt(offset, end) ? this.replace(offset, end, usable) : undefined;
    if (this.lastResort && hasAny(this.lastResort, offset, end)) this.lastResort = [];
    const isRecorded = hasAny(this.recorded, offset, end) || hasAny(this.recording, offset, end);
    const saving = isRecorded ? this.outdate(offset, end, data) : undefined;
    const leading = usable && !fresh ? this.offer(device, offset, usable) : undefined;
    const added = fresh ?? leading?.added;
    const waiting = leading?.wait ? Promise.all([saving, leading.wait]) : saving;
    const sending = waiting ? sendAfter(waiting, device, this.persistence.clock, send) : send();
    if (isLease) sending.then(() => (this.leasedAt = this.persistence.clock?.now() ?? -Infinity), reportedElsewhere);
    if (!added) return sending;
    this.candidates.push(...added);
    if (this.candidates.length > 2 * MAX_LANDMARKS) this.candidates = this.candidates.slice(-2 * MAX_LANDMARKS);
    sending.then(
      () => added.forEach((candidate) => (candidate.writtenTo = device)),
      () => this.drop(added),
    );
    return sending;
  }

  async flush(device: BlockDevice): Promise<void> {
    const covered = this.candidates.filter(({ writtenTo }) => writtenTo === device);
    try {
      await device.flush();
      const durable = covered.filter((candidate) => this.candidates.includes(candidate));
      if (durable.length === 0) return;
      this.promote(durable);
      this.persistence.saveSoon();
      // Until the first are recorded, any disk would pass for this one.
      if (this.recorded.length === 0) await this.persistence.saveNow();
    } finally {
      this.drop(covered);
    }
  }

  /** Whatever disk comes next is taken for it. */
  clear(): void {
    this.present = [];
    this.candidates = [];
    this.lastResort = undefined;
    this.persistence.saveNow().catch(savedLater);
  }

  /** Another writer has been there, and the disk holds only these. What we wrote is no longer the newest. */
  keepOnly(held: readonly Landmark[]): void {
    this.present = held.map(([offset, checksum]) => [offset, checksum]);
    this.persistence.saveNow().catch(savedLater);
  }

  /** A late write may yet land on what has just been written to the range. */
  allowLate(start: number, end: number, late: LateSectors): void {
    for (const candidate of this.candidates.filter(({ offset }) => offset >= start && offset < end)) {
      const sectors = late(candidate.offset);
      if (!sectors || sectors.length > MAX_LATES) this.drop([candidate]);
      else if (sectors.length > 0) candidate.lates = sectors.map(checksumOf);
    }
  }

  /** The device may have lost what it had not flushed. */
  distrust(device: BlockIo): void {
    this.drop(this.candidates.filter(({ writtenTo = device }) => writtenTo === device));
  }

  private drop(candidates: Candidate[]): void {
    if (candidates.length > 0) this.candidates = this.candidates.filter((other) => !candidates.includes(other));
  }

  private promote(durable: readonly Candidate[]): void {
    const limit = this.sampler ? 2 * MAX_LANDMARKS : MAX_LANDMARKS;
    const oldest = limit * OLDEST_SHARE;
    const present = this.present.filter(isExact);
    this.flushes++;
    for (const { offset, checksum, formers, lates, isSuccessor } of durable) {
      const mark: Landmark = lates
        ? [offset, checksum, this.flushes, formers, lates]
        : [offset, checksum, this.flushes, formers];
      if (isSuccessor) this.successors.add(mark);
      if (present.length >= limit) {
        const mute = present.findIndex((other, i) => i >= oldest && !showsAge(other));
        present.splice(Math.max(oldest, mute), 1);
      }
      present.push(mark);
    }
    this.present = present;
    this.wantsMore = false;
  }

  /** Makes a candidate of a write that has hit none. Most flushes get one, and a few learn what was there before. */
  private offer(device: Disk, start: number, data: Buffer): { added: Candidate[]; wait?: Promise<void> } | undefined {
    const { sampler, candidates } = this;
    // A disk with no landmarks is known as blank.
    const isSampled = this.present.length > 0 && (sampler?.take() ?? false);
    const hasRoom = this.wantsMore || this.present.length < MAX_LANDMARKS;
    const wanted = sampler ? 1 : hasRoom ? MAX_NEW_PER_FLUSH : 0;
    if (!isSampled && candidates.length >= wanted) return undefined;
    const end = start + Math.min(data.length, SEARCHED_BYTES);
    let offset = start;
    while (offset < end && !sectorAt(offset, start, data)) offset += SECTOR;
    if (offset === end || (!isSampled && this.present.length > 0 && sampler?.takeBlind() === false)) return undefined;
    const checksum = checksumOf(sectorAt(offset, start, data)!);
    const candidate: Candidate = { offset, checksum, formers: [], isSuccessor: false, writtenTo: undefined };
    if (!isSampled) return { added: [candidate] };
    const before = Buffer.alloc(SECTOR);
    // A landmark can do without what its sector held before.
    const reading = device.read(offset, before).then(() => (candidate.formers = [checksumOf(before)]), ignore);
    const wait = sampler!.lead(reading);
    return wait ? { added: [candidate], wait } : { added: [candidate] };
  }

  private isKnownAt(start: number, end: number): boolean {
    for (const { offset } of this.candidates) if (offset >= start && offset < end) return true;
    return hasAny(this.present, start, end);
  }

  /** Takes out the landmarks and candidates of a range. Returns the candidates that carry on their history, if any do. */
  private replace(start: number, end: number, data: Buffer | undefined): Candidate[] | undefined {
    const isHit = ([offset]: Landmark): boolean => offset >= start && offset < end;
    const hit = this.present.filter(isHit);
    const overtaken = this.candidates.filter(({ offset }) => offset >= start && offset < end);
    const others = this.present.filter((mark) => !isHit(mark));
    const last = others.length === 0 ? hit.find(([offset]) => sectorAt(offset, start, data)) : undefined;
    this.present = !last ? others : [isExact(last) ? [last[0], NOT_BLANK] : last];
    this.drop(overtaken);
    if (!this.sampler) return undefined;
    const known = [
      ...hit.filter(isExact).map(([offset, checksum, , formers = []]) => ({ offset, checksum, formers })),
      // Two writes that are under way together may land in either order.
      ...overtaken.filter(({ writtenTo }) => writtenTo),
    ];
    const successors = known.flatMap(({ offset, checksum, formers }): Candidate[] => {
      const sector = sectorAt(offset, start, data);
      if (!sector) return [];
      const history = withFormer(formers, checksum);
      return [{ offset, checksum: checksumOf(sector), formers: history, isSuccessor: true, writtenTo: undefined }];
    });
    return successors.length > 0 ? successors : undefined;
  }

  /** Notes what a change does to the record, and returns the wait for a new one if it needs that. */
  private outdate(start: number, end: number, data: Buffer | undefined): Promise<void> | undefined {
    const { recorded, recording, fates } = this;
    const isHit = ([offset]: Landmark): boolean => offset >= start && offset < end;
    const hit = [...recorded, ...recording].filter(isHit);
    for (const mark of hit) {
      const sector = sectorAt(mark[0], start, data);
      const shows = sector ? sight(mark, sector).shows : 'zeros';
      if (shows !== 'it' && fates.get(mark) !== 'reverted') fates.set(mark, shows === 'other' ? 'changed' : 'reverted');
    }
    const isRight = (mark: Landmark): boolean => !fates.has(mark);
    const needsAll = this.persistence.hasLookalike?.();
    const holds = (marks: readonly Landmark[]): boolean => {
      const right = marks.filter(isRight);
      const reached = Math.max(1, ...right.filter(showsAge).map(flushOf));
      if (this.sampler && marks.some((mark) => fates.get(mark) === 'reverted' && flushOf(mark) >= reached))
        return false;
      return (
        marks.length === 0 || (2 * right.length > marks.length && (!needsAll || marks.filter(isHit).every(isRight)))
      );
    };
    if (holds(recorded) && holds(recording)) return undefined;
    const filled = hit.find(([offset]) => sectorAt(offset, start, data));
    if (this.sampler) this.lastResort = filled ? [[filled[0], NOT_BLANK]] : [];
    return this.persistence.saveNow();
  }

  /** A record that a write waits for leaves out the sectors that are being rewritten, or the next write would wait too. */
  private likelyToLast(lastResort: Landmark[]): Landmark[] {
    const lasting = this.present.filter((mark) => !this.successors.has(mark));
    return lasting.length > 0
      ? lasting.slice(0, MAX_LANDMARKS)
      : lastResort.length > 0
        ? lastResort
        : [...this.present];
  }
}

/** What was checked on one connection says nothing about the next. */
async function sendAfter(
  waiting: Promise<unknown>,
  device: Disk,
  clock: Clock | undefined,
  send: () => Promise<void>,
): Promise<void> {
  const { generation } = device;
  const began = clock?.now() ?? 0;
  await waiting;
  // The process may have been paused, so whoever let the write go must look again.
  if (generation !== undefined && (clock?.now() ?? 0) - began > RESEND_MS)
    throw new TryAgain('it has waited', RESEND_MS);
  if (device.generation !== generation) throw new TryAgain('it has reconnected', RESEND_MS);
  return send();
}

/** A disk whose writes keep its landmarks up to date, if it has any. */
export class Marked extends Layer<Disk> implements PathDevice {
  /** Another way to the same disk, whose landmarks it shares. */
  alias: Marked | undefined;
  /** What the map of that alias knows the disk by. */
  aliasName: string | undefined;
  private own: Landmarks | undefined;
  /** How many tables rely on it. */
  tables = 0;
  private losses: number | undefined;

  get landmarks(): Landmarks | undefined {
    return this.own ?? this.alias?.landmarks;
  }

  set landmarks(landmarks: Landmarks | undefined) {
    this.own = landmarks;
  }

  get tryAgain(): TryAgain | undefined {
    return this.lower.tryAgain;
  }

  watchLoss(listener: (reason: string) => void): () => void {
    return this.lower.watchLoss?.(listener) ?? (() => {});
  }

  async isServed(handler: HardwareHandler): Promise<boolean> {
    return (await this.lower.isServed?.(handler)) ?? false;
  }

  async activate(handler: HardwareHandler): Promise<void> {
    await this.lower.activate?.(handler);
  }

  /** Its writes pass us by, so we keep no landmarks on it. */
  override async openZones(): Promise<ZonedDisk | undefined> {
    const zoned = await this.lower.openZones?.();
    if (zoned) await this.landmarks?.change(this.lower, 0, this.size, undefined, async () => {});
    return zoned;
  }

  /** A new connection may have come without the cache of the one before. */
  get generation(): number {
    return (this.lower.generation ?? 0) + this.lower.lossCount;
  }

  override read(offset: number, into: Buffer, pipe?: Pipe): Promise<void> {
    return this.lower.read(offset, into, pipe);
  }

  override write(offset: number, data: Buffer, writeKind?: WriteKind): Promise<void> {
    const { lower, landmarks } = this;
    if (!landmarks) return lower.write(offset, data, writeKind);
    this.noticeLoss();
    const isLease = writeKind === 'lease' || writeKind === 'heartbeat';
    return landmarks.change(lower, offset, data.length, data, () => lower.write(offset, data, writeKind), isLease);
  }

  allowLate(start: number, end: number, late: LateSectors): void {
    this.landmarks?.allowLate(start, end, late);
  }

  override flush(): Promise<void> {
    this.noticeLoss();
    return this.landmarks ? this.landmarks.flush(this.lower) : this.lower.flush();
  }

  protected forward<T>(kind: IoKind, offset: number, length: number, operation: Operation<T>): Promise<T> {
    const send = (): Promise<T> => operation(this.lower, offset);
    if (!this.landmarks || kind === 'extents') return send();
    return this.landmarks.change(this.lower, offset, length, undefined, send as () => Promise<void>) as Promise<T>;
  }

  private noticeLoss(): void {
    if (this.losses === this.generation) return;
    this.losses = this.generation;
    this.landmarks?.distrust(this.lower);
  }
}
