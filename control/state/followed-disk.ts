import type { BlockDevice } from '../../core/block/block-device.js';
import { settleLeftovers } from '../../core/block/handle.js';
import { flushOf, isExact, type Landmark, type Sighting, signOfAge } from '../../core/block/landmark.js';
import { Landmarks } from '../../core/block/landmarks.js';
import { coalesced, ignore } from '../../core/runtime/async.js';
import { type Clock, settlesWithin, type Timer } from '../../core/runtime/environment.js';
import { codeOf } from '../../core/runtime/errors.js';
import { type DiskRecord, heldIn, lookAt, requireRecognised, survey, volumeOn } from './recognition.js';

/** A record is saved once flushes have paused for one tick, and at the latest after so many. */
const TICK_MS = 250;
const MAX_TICKS = 20;
const LAST_LOOK_MS = 1000;
const MAX_FOUND = 16;

/** What a followed disk needs of the records. */
export interface Shelf {
  readonly clock: Clock;
  /** It never rejects. With nothing, the record is dropped. */
  put(disk: string, record: DiskRecord | undefined): Promise<void>;
  others(names: readonly string[]): DiskRecord[];
  countedAt(disk: string, offset: number): string | undefined;
  hasChanged(disk: string): boolean;
  isCopyWaiting(): boolean;
  /** Settles as the verdict does. */
  noteVerdict(disk: string, verdict: Promise<void>): Promise<void>;
}

export interface Terms {
  token: string | undefined;
  /** How much of it is in use. */
  size: () => number;
}

/** Drops those that the device no longer holds, and looks for more if any are missing. Nothing may be writing to it. */
export async function renewed(landmarks: readonly Landmark[], device: BlockDevice): Promise<Landmark[]> {
  // A disk that another host has reserved takes no flush from us.
  await settleLeftovers(device).catch((error: Error) => codeOf(error) === 'EPERM' || Promise.reject(error));
  const held = heldIn(await lookAt(device, landmarks));
  if (held.length === landmarks.length && held.some(isExact)) return held;
  // Another has written since, so what we wrote says nothing about the disk's age any more.
  const kept = held.map(([offset, checksum]): Landmark => [offset, checksum]);
  const seen = (await survey(device)).filter(([offset]) => !kept.some((mark) => isExact(mark) && mark[0] === offset));
  return [...kept.filter((mark) => isExact(mark) || seen.length === 0), ...seen].slice(0, MAX_FOUND);
}

/** A disk that is in use, whose record follows what is written to it. */
export class FollowedDisk {
  readonly landmarks: Landmarks;
  /** Whether there was a record before. */
  readonly wasKnown: boolean;
  /** Called after each flush that has given it a landmark. */
  onFlushed: () => void = ignore;
  /** The id of the volume that was last seen on it. */
  volume: string | undefined;
  /** The token under each of its names. */
  private readonly tokens = new Map<string, string | undefined>();
  /** These were seen as zeros when no other host could have discarded them. */
  private readonly missed = new WeakSet<Landmark>();
  private hasNamesake: boolean | undefined;
  private state: 'followed' | 'released' | 'stopped' = 'followed';
  private timer: Timer | undefined;
  private isBusy = false;

  constructor(
    private readonly disk: string,
    private readonly terms: Terms,
    known: DiskRecord | undefined,
    found: readonly Landmark[],
    private readonly shelf: Shelf,
  ) {
    this.wasKnown = known !== undefined;
    this.hasNamesake = known?.isReleased ? undefined : known?.hasNamesake;
    this.tokens.set(disk, terms.token);
    this.landmarks = new Landmarks(found, known?.landmarks ?? [], {
      clock: shelf.clock,
      saveNow: this.save,
      saveSoon: () => this.saveSoon(),
      hasLookalike: () => this.others().some(({ size, isReleased }) => size === terms.size() && !isReleased),
    });
  }

  /** The last landmark that we wrote. */
  get newest(): Landmark | undefined {
    return this.landmarks.present.findLast((mark) => flushOf(mark) > 0);
  }

  readonly save = coalesced(async () => {
    this.timer?.cancel();
    this.timer = undefined;
    if (this.state === 'stopped') return;
    await this.landmarks.record(async (marks) => {
      await Promise.all([...this.tokens.keys()].map((name) => this.shelf.put(name, this.recordOf(name, marks))));
    });
  });

  /** A table reaches it under that name too. */
  async addName(name: string, token: string | undefined): Promise<void> {
    this.tokens.set(name, token);
    await this.save();
  }

  async dropName(name: string): Promise<void> {
    this.tokens.delete(name);
    await this.shelf.put(name, undefined);
  }

  /** Another disk has the same token, so from now on only its content tells it. */
  async distrustToken(): Promise<void> {
    if (this.terms.token === undefined || this.hasNamesake) return;
    this.hasNamesake = true;
    await this.save();
  }

  /** What the device has at the landmarks that we have not overwritten meanwhile. */
  async look(device: BlockDevice): Promise<Sighting[]> {
    const sightings = await lookAt(device, [...this.landmarks.present]);
    return sightings.filter(({ mark }) => this.landmarks.present.includes(mark));
  }

  isOlder(sightings: readonly Sighting[]): boolean {
    return signOfAge(sightings, (mark) => this.isCounted(mark)) !== undefined;
  }

  /** For a new connection. It rejects with `NotOurs` unless that leads to this disk, as new as we left it or newer. */
  vet(device: BlockDevice, token: string | undefined, name = this.disk): Promise<void> {
    return this.shelf.noteVerdict(name, this.judge(device, token, name));
  }

  /** With a `reader`, landmarks that other programs have overwritten are dropped first. */
  async stop(record: 'kept' | 'released' | 'dropped', reader?: BlockDevice): Promise<void> {
    if (record === 'kept' && reader) await settlesWithin(this.shelf.clock, LAST_LOOK_MS, this.lookLast(reader));
    if (record !== 'kept') this.state = record === 'released' ? record : 'stopped';
    await this.save();
    // The first may have been one that a write was waiting for.
    await this.save();
    this.state = 'stopped';
    if (record === 'dropped') for (const name of [...this.tokens.keys()]) await this.dropName(name);
  }

  private async judge(device: BlockDevice, token: string | undefined, name: string): Promise<void> {
    const sightings = await this.look(device);
    const marks = sightings.map(({ mark }) => mark);
    const held = heldIn(sightings);
    if (held.length === marks.length) return;
    if (this.landmarks.isLeased) for (const { mark, shows } of sightings) if (shows === 'zeros') this.missed.add(mark);
    const isCounted = (mark: Landmark): boolean => this.isCounted(mark);
    const record = { ...this.recordOf(name, marks), size: 0 };
    await requireRecognised(record, device, {
      token,
      id: this.shelf.countedAt(name, 0),
      others: this.others(),
      hasChanged: (other) => this.shelf.hasChanged(other),
      sightings,
      isCounted,
    });
    // Zeros under a format may still be an older copy's, which that format is about to find out.
    if (sightings.some(({ shows }) => shows === 'other'))
      this.landmarks.keepOnly(this.landmarks.present.filter((mark) => held.includes(mark) || !marks.includes(mark)));
  }

  private async lookLast(reader: BlockDevice): Promise<void> {
    const { landmarks } = this;
    const still = await renewed(landmarks.present, reader);
    const isWhole = landmarks.present.every((mark) => still.includes(mark));
    // An older copy may have been put in its place while it was open. Zeros may have come by another way to the disk.
    const sightings = isWhole ? [] : await this.look(reader);
    if (signOfAge(sightings, () => true)) return;
    landmarks.present = still;
    this.volume ??= await volumeOn(reader);
  }

  private isCounted(mark: Landmark): boolean {
    return (
      !this.missed.has(mark) &&
      [...this.tokens.keys()].some((name) => this.shelf.countedAt(name, mark[0]) !== undefined)
    );
  }

  private others(): DiskRecord[] {
    return this.shelf.others([...this.tokens.keys()]);
  }

  private recordOf(disk: string, landmarks: readonly Landmark[]): DiskRecord {
    const { tokens, hasNamesake } = this;
    return {
      disk,
      size: this.terms.size(),
      token: hasNamesake ? undefined : tokens.get(disk),
      hasNamesake,
      volume: this.volume,
      aliases: tokens.size > 1 ? [...tokens.keys()] : undefined,
      isReleased: this.state === 'released' || undefined,
      hasChanged: (this.shelf.hasChanged(disk) && this.shelf.isCopyWaiting()) || undefined,
      landmarks,
    };
  }

  private saveSoon(): void {
    if (this.state === 'stopped') return;
    this.isBusy = this.timer !== undefined;
    if (!this.timer) this.tick(1);
    this.onFlushed();
  }

  private tick(count: number): void {
    this.timer = this.shelf.clock.after(TICK_MS, () => {
      if (this.isBusy && count < MAX_TICKS) this.tick(count + 1);
      else void this.save();
      this.isBusy = false;
    });
  }
}
