import { createHash } from 'node:crypto';
import { join } from 'node:path';
import type { BlockDevice } from '../../core/block/block-device.js';
import { isExact, type Landmark } from '../../core/block/landmark.js';
import type { Disk } from '../../core/block/landmarks.js';
import { savedLater } from '../../core/runtime/dropped.js';
import type { Environment } from '../../core/runtime/environment.js';
import { NotOurs, Outage } from '../../core/runtime/errors.js';
import type { StateFiles } from '../system/site/files.js';
import { FollowedDisk, renewed, type Shelf, type Terms } from './followed-disk.js';
import { type DiskRecord, heldIn, lookAt, requireRecognised, volumeOn } from './recognition.js';
import { RecordFolder } from './record-folder.js';

/** The name of a disk's file in a folder of records. */
export function keyOf(disk: string): string {
  return createHash('sha256').update(disk).digest('hex').slice(0, 32);
}

/** Remembers which disk was behind each file, loop device, URI, path and WWID. */
export class DiskMemory {
  readonly folder: RecordFolder<DiskRecord>;
  /** The id of the format that lies there, if it has a count of its own. */
  countedAt: (disk: string, offset: number) => string | undefined = () => undefined;
  /** Whether a table is not back whose record was copied or restored. */
  isCopyWaiting: () => boolean = () => false;
  private records = new Map<string, DiskRecord>();
  private readonly changed = new Set<string>();
  private readonly refused = new Set<string>();
  private readonly shelf: Shelf;

  constructor(stateFolder: string, files: StateFiles, environment: Environment) {
    this.folder = new RecordFolder(join(stateFolder, 'disks'), files, environment, (key) => this.records.get(key));
    this.shelf = {
      clock: environment.clock,
      put: (disk, record) => this.put(disk, record).catch(savedLater),
      others: (names) => [...this.records.values()].filter(({ disk }) => !names.includes(disk)),
      countedAt: (disk, offset) => this.countedAt(disk, offset),
      hasChanged: (disk) => this.hasChanged(disk),
      isCopyWaiting: () => this.isCopyWaiting(),
      noteVerdict: (disk, verdict) => this.noteVerdict(disk, verdict),
    };
  }

  async load(): Promise<void> {
    this.records = await this.folder.load(
      ({ disk, landmarks }, key) => keyOf(disk) === key && landmarks.every(Array.isArray),
    );
    for (const { disk, hasChanged } of this.records.values()) if (hasChanged) this.changed.add(disk);
  }

  disks(): string[] {
    return [...this.records.values()].map(({ disk }) => disk);
  }

  /** Whether it has been found to lack any of its landmarks, so that somebody has written to it since they were recorded. */
  hasChanged(disk: string): boolean {
    return this.changed.has(disk);
  }

  noteChanged(disk: string): void {
    this.changed.add(disk);
  }

  /** Whether the last look found another disk there, or an older copy. */
  isRefused(disk: string): boolean {
    return this.refused.has(disk);
  }

  /** Rejects with `NotOurs` if the device is not the disk that is remembered, or is an older copy of it. */
  async vet(disk: string, device: BlockDevice, token: string | undefined): Promise<void> {
    const record = this.records.get(keyOf(disk));
    if (!record) return;
    const { landmarks, aliases = [disk] } = record;
    const sightings = await lookAt(device, landmarks);
    const isCounted = ([offset]: Landmark): boolean =>
      aliases.some((name) => this.countedAt(name, offset) !== undefined);
    // A map must not take another disk from its first path, while a later one leads to the right disk.
    const ends: Landmark[] = [0, record.size - 1].map((offset) => [offset, 0]);
    const isLeftToFormat = !disk.startsWith('wwid ') && [...ends, ...landmarks].every(isCounted);
    const others = this.shelf.others(aliases);
    const verdict = requireRecognised(record, device, {
      token,
      id: this.countedAt(disk, 0),
      others,
      hasChanged: (other) => this.hasChanged(other),
      sightings,
      isCounted,
      isLeftToFormat,
    });
    await this.noteVerdict(disk, verdict);
    if (heldIn(sightings).length < landmarks.length) this.changed.add(disk);
  }

  /** The disk's landmarks, if the device would pass for it by its content alone. */
  async couldBe(disk: string, device: BlockDevice): Promise<readonly Landmark[] | undefined> {
    const record = this.records.get(keyOf(disk));
    if (!record || record.isReleased) return undefined;
    if (!heldIn(await lookAt(device, record.landmarks)).some(isExact)) return undefined;
    return this.vet(disk, device, undefined).then(
      () => record.landmarks,
      () => undefined, // A disk that is refused, or cannot be vetted, is no rival.
    );
  }

  /** Takes the device for the disk from now on: with `mustVet`, only if it is recognised. Nothing may be writing to it yet. */
  async follow(disk: string, device: Disk, terms: Terms, mustVet: boolean): Promise<FollowedDisk> {
    const { generation } = device;
    if (mustVet) await this.vet(disk, device, terms.token);
    const known = this.records.get(keyOf(disk));
    const found = await renewed(known?.landmarks ?? [], device);
    const volume = found.length > 0 ? await volumeOn(device) : undefined;
    if (device.generation !== generation) throw new Outage(`${disk} reconnected while it was being checked`);
    if (known?.landmarks.length === 0 && found.length > 0) this.changed.add(disk);
    // A new table takes it at its word, and a copied one must not.
    if (this.refused.delete(disk) && this.isCopyWaiting()) this.changed.add(disk);
    const followed = new FollowedDisk(disk, terms, known, found, this.shelf);
    followed.volume = volume;
    await followed.save();
    return followed;
  }

  async forget(disk: string): Promise<void> {
    this.changed.delete(disk);
    this.refused.delete(disk);
    await this.put(disk, undefined);
  }

  /** A table is about to write to it with no map above. */
  async forgetIfReleased(disk: string): Promise<void> {
    if (this.records.get(keyOf(disk))?.isReleased) await this.forget(disk).catch(savedLater);
  }

  private async noteVerdict(disk: string, verdict: Promise<void>): Promise<void> {
    try {
      await verdict;
      this.refused.delete(disk);
    } catch (error) {
      if (error instanceof NotOurs) this.refused.add(disk);
      throw error;
    }
  }

  private async put(disk: string, record: DiskRecord | undefined): Promise<void> {
    const key = keyOf(disk);
    if (record) this.records.set(key, record);
    else if (!this.records.delete(key)) return;
    await this.folder.save(key);
  }
}
