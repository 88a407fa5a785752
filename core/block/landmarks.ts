import { createHash } from 'node:crypto';
import { Postponed } from '../runtime/errors.js';
import {
  type BlockDevice,
  type BlockIo,
  type HardwareHandler,
  isZero,
  type PathDevice,
  SECTOR,
  type WriteKind,
} from './block-device.js';
import { type IoKind, type Operation } from './forwarder.js';
import { Layer } from './layer.js';
import type { ZonedDisk } from './zoned-disk.js';

export const MAX_LANDMARKS = 8;
const RESEND_MS = 1000;
const MAX_NEW_PER_FLUSH = 4;
/** These have outlived the most writes. The others are recent, and tell the disk from an older copy of it. */
const OLDEST_KEPT = 3;
/** In place of a checksum, for the last landmark of a disk while it is being overwritten: anything but zeros. */
const NOT_BLANK = -1;

/** A sector that is not blank, and the checksum of what it durably holds. */
export type Landmark = readonly [offset: number, checksum: number];

/** Not a CRC, which is the same for all sectors that end in their own, as superblocks do. */
export function checksumOf(sector: Buffer): number {
  return createHash('sha1').update(sector).digest().readUIntBE(0, 6);
}

export function isExact([, checksum]: Landmark): boolean {
  return checksum !== NOT_BLANK;
}

export function isOn([, checksum]: Landmark, sector: Buffer): boolean {
  return checksum === NOT_BLANK ? !isZero(sector) : checksum === checksumOf(sector);
}

export interface Disk extends PathDevice {
  /** Counts its connections. */
  readonly generation?: number;
}

interface Candidate {
  offset: number;
  checksum: number;
  /** Set once the write is acknowledged: only a flush of the same path covers it. */
  writtenTo: BlockIo | undefined;
}

/**
 * A few sectors by which a disk is known again, kept up to date as it is written.
 *
 * More than half of the `recorded` ones are always right: a write that would break that waits for a new record.
 * A disk with a lookalike needs all of them, since after a crash its mirror's record could fit it better than its own.
 */
export class Landmarks {
  /** Newest last. */
  present: Landmark[];
  private recorded: readonly Landmark[];
  /** While a new record is being written, a crash may leave either. */
  private recording: readonly Landmark[] = [];
  private candidates: Candidate[] = [];
  private wantsMore = true;

  constructor(
    found: readonly Landmark[],
    recorded: readonly Landmark[],
    private readonly keeper: {
      /** Calls `record`. If it rejects, so does the request that waited for it. */
      saveNow(): Promise<void>;
      saveSoon(isUrgent: boolean): void;
      /** Whether another disk of the same size is remembered. */
      hasLookalike?(): boolean;
    },
  ) {
    this.present = [...found];
    this.recorded = recorded.map((mark) => found.find(([at, sum]) => at === mark[0] && sum === mark[1]) ?? mark);
  }

  /** One call at a time. For the state folder `write` never rejects, since its failure must not hold I/O up. */
  async record(write: (landmarks: readonly Landmark[]) => Promise<void>): Promise<void> {
    const marks = (this.recording = [...this.present]);
    await write(marks);
    [this.recorded, this.recording, this.wantsMore] = [marks, [], true];
  }

  change(
    device: Disk,
    offset: number,
    length: number,
    data: Buffer | undefined,
    send: () => Promise<void>,
  ): Promise<void> {
    const saving = this.forget(offset, offset + length, data);
    const { generation } = device;
    // What was checked on one connection says nothing about the next.
    const sendLater = (): Promise<void> =>
      device.generation === generation ? send() : Promise.reject(new Postponed('it has reconnected', RESEND_MS));
    const sending = saving ? saving.then(sendLater) : send();
    const isWanted = this.wantsMore || this.present.length < MAX_LANDMARKS;
    if (!data || !isWanted || this.candidates.length >= MAX_NEW_PER_FLUSH) return sending;
    const sector = data.subarray(0, SECTOR);
    if (isZero(sector)) return sending;
    const candidate: Candidate = { offset, checksum: checksumOf(sector), writtenTo: undefined };
    this.candidates.push(candidate);
    sending.then(
      () => (candidate.writtenTo = device),
      () => this.drop([candidate]),
    );
    return sending;
  }

  async flush(device: BlockDevice): Promise<void> {
    const covered = this.candidates.filter(({ writtenTo }) => writtenTo === device);
    try {
      await device.flush();
      const durable = covered.filter((candidate) => this.candidates.includes(candidate));
      if (durable.length === 0) return;
      const isUrgent = !this.recorded.some(isExact);
      const added = durable.map(({ offset, checksum }) => [offset, checksum] as const);
      this.present = [...this.present.filter(isExact), ...added];
      this.present.splice(OLDEST_KEPT, this.present.length - MAX_LANDMARKS);
      this.wantsMore = false;
      // Until the first are recorded, any disk would pass for this one.
      if (this.recorded.length === 0) await this.keeper.saveNow();
      else this.keeper.saveSoon(isUrgent);
    } finally {
      this.drop(covered);
    }
  }

  /** Whatever disk comes next is taken for it. */
  clear(): void {
    this.present = [];
  }

  /** The device may have lost what it had not flushed. */
  distrust(device: BlockIo): void {
    this.drop(this.candidates.filter(({ writtenTo = device }) => writtenTo === device));
  }

  private drop(candidates: Candidate[]): void {
    if (candidates.length > 0) this.candidates = this.candidates.filter((other) => !candidates.includes(other));
  }

  private forget(start: number, end: number, data: Buffer | undefined): Promise<void> | undefined {
    for (const { offset } of this.candidates)
      if (offset >= start && offset < end) this.candidates = this.candidates.filter((other) => other.offset !== offset);
    const isHit = ([offset]: Landmark): boolean => offset >= start && offset < end;
    if (this.present.some(isHit)) {
      const others = this.present.filter((mark) => !isHit(mark));
      const staysFilled = ([offset]: Landmark): boolean =>
        !!data && !isZero(data.subarray(offset - start, offset - start + SECTOR));
      const last = others.length === 0 ? this.present.find(staysFilled) : undefined;
      this.present = !last ? others : [isExact(last) ? [last[0], NOT_BLANK] : last];
    }
    if (!this.recorded.some(isHit) && !this.recording.some(isHit)) return undefined;
    const isRight = (mark: Landmark): boolean => this.present.includes(mark);
    const needsAll = this.keeper.hasLookalike?.();
    const holds = (marks: readonly Landmark[]): boolean =>
      marks.length === 0 ||
      (2 * marks.filter(isRight).length > marks.length && (!needsAll || marks.filter(isHit).every(isRight)));
    return holds(this.recorded) && holds(this.recording) ? undefined : this.keeper.saveNow();
  }
}

/** A disk whose writes keep its landmarks up to date, if it has any. */
export class Marked extends Layer<Disk> implements PathDevice {
  /** Another way to the same disk, whose landmarks it shares. */
  twin: Marked | undefined;
  private own: Landmarks | undefined;
  /** How many tables rely on it. */
  tables = 0;
  private losses: number | undefined;

  get landmarks(): Landmarks | undefined {
    return this.own ?? this.twin?.landmarks;
  }

  set landmarks(landmarks: Landmarks | undefined) {
    this.own = landmarks;
  }

  get postponement(): Postponed | undefined {
    return this.lower.postponement;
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

  override read(offset: number, into: Buffer): Promise<void> {
    return this.lower.read(offset, into);
  }

  override write(offset: number, data: Buffer, writeKind?: WriteKind): Promise<void> {
    const { lower, landmarks } = this;
    if (!landmarks) return lower.write(offset, data, writeKind);
    this.noticeLoss();
    // Any host or tool may take a lease, so it says nothing about which disk this is.
    const mark = writeKind === 'lease' || writeKind === 'heartbeat' ? undefined : data;
    return landmarks.change(lower, offset, data.length, mark, () => lower.write(offset, data, writeKind));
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
