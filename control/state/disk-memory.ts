import { createHash } from 'node:crypto';
import { join } from 'node:path';
import type { BlockDevice } from '../../core/block/block-device.js';
import { type Disk, isExact, type Landmark, Landmarks, MAX_LANDMARKS } from '../../core/block/landmarks.js';
import { settleLeftovers } from '../../core/block/handle.js';
import { coalesced, ignore } from '../../core/runtime/async.js';
import { type Environment, settlesWithin, type Timer } from '../../core/runtime/environment.js';
import { codeOf, Outage } from '../../core/runtime/errors.js';
import type { StateFiles } from '../site/files.js';
import { type DiskRecord, landmarksOn, requireRecognised, survey } from './recognition.js';
import { RecordFolder } from './record-folder.js';

const SAVE_AFTER_MS = 5000;
const FIRST_SAVE_AFTER_MS = 50;
const LAST_LOOK_MS = 1000;

/** The name of a disk's file in a folder of records. */
export function keyOf(disk: string): string {
  return createHash('sha256').update(disk).digest('hex').slice(0, 32);
}

/** Drops those that the device no longer holds, and looks for more if any are missing. Nothing may be writing to it. */
async function renewed(landmarks: readonly Landmark[], device: BlockDevice): Promise<Landmark[]> {
  // A disk that another host has reserved takes no flush from us.
  await settleLeftovers(device).catch((error: Error) => codeOf(error) === 'EPERM' || Promise.reject(error));
  const kept = await landmarksOn(device, landmarks);
  if (kept.length === landmarks.length && kept.some(isExact)) return kept;
  const seen = (await survey(device)).filter(([offset]) => !kept.some((mark) => isExact(mark) && mark[0] === offset));
  return [...seen, ...kept.filter((mark) => isExact(mark) || seen.length === 0)].slice(-MAX_LANDMARKS);
}

interface Terms {
  token: string | undefined;
  mustVet: boolean;
  /** How much of it is in use, if not all. */
  size?: () => number;
}

/** A disk that is in use, whose record follows what is written to it. */
export interface FollowedDisk {
  readonly landmarks: Landmarks;
  /** Whether there was a record before. */
  readonly wasKnown: boolean;
  /** Another disk has the same token, so from now on only its content tells it. */
  distrustToken(): Promise<void>;
  /** With a `reader`, landmarks that other programs have overwritten are dropped first. */
  stop(keepsRecord: boolean, reader?: BlockDevice): Promise<void>;
}

/** Remembers which disk was behind each file, URI, path and WWID. */
export class DiskMemory {
  readonly folder: RecordFolder<DiskRecord>;
  private records = new Map<string, DiskRecord>();

  constructor(
    stateFolder: string,
    files: StateFiles,
    private readonly environment: Environment,
  ) {
    this.folder = new RecordFolder(join(stateFolder, 'disks'), files, environment, (key) => this.records.get(key));
  }

  async load(): Promise<void> {
    this.records = await this.folder.load(
      ({ disk, landmarks }, key) => keyOf(disk) === key && landmarks.every(Array.isArray),
    );
  }

  disks(): string[] {
    return [...this.records.values()].map(({ disk }) => disk);
  }

  /** Rejects with `NotOurs` if the device is not the disk that is remembered. */
  async vet(disk: string, device: BlockDevice, token: string | undefined): Promise<void> {
    const record = this.records.get(keyOf(disk));
    const others = [...this.records.values()].filter((other) => other !== record);
    if (record) await requireRecognised(record, device, token, others);
  }

  /** Takes the device for the disk from now on: with `mustVet`, only if it is recognised. Nothing may be writing to it yet. */
  async follow(disk: string, device: Disk, { token, mustVet, size = () => device.size }: Terms): Promise<FollowedDisk> {
    const { generation } = device;
    if (mustVet) await this.vet(disk, device, token);
    const key = keyOf(disk);
    const known = this.records.get(key);
    const found = await renewed(known?.landmarks ?? [], device);
    if (device.generation !== generation) throw new Outage(`${disk} reconnected while it was being checked`);
    let timer: Timer | undefined;
    let isStopped = false;
    let hasNamesake = known?.hasNamesake;
    const save = coalesced(async () => {
      timer?.cancel();
      timer = undefined;
      if (isStopped) return;
      await landmarks.record(async (marks) => {
        this.records.set(key, {
          disk,
          size: size(),
          token: hasNamesake ? undefined : token,
          hasNamesake,
          landmarks: marks,
        });
        await this.folder.save(key).catch(ignore);
      });
    });
    const saveSoon = (isUrgent: boolean): void => {
      if (!isStopped)
        timer ??= this.environment.clock.after(isUrgent ? FIRST_SAVE_AFTER_MS : SAVE_AFTER_MS, () => void save());
    };
    const landmarks: Landmarks = new Landmarks(found, known?.landmarks ?? [], {
      saveNow: save,
      saveSoon,
      hasLookalike: () => [...this.records.values()].some((other) => other.disk !== disk && other.size === size()),
    });
    await save();
    const stop = async (keepsRecord: boolean, reader?: BlockDevice): Promise<void> => {
      if (keepsRecord && reader) {
        const looking = renewed(landmarks.present, reader).then((still) => (landmarks.present = still));
        await settlesWithin(this.environment.clock, LAST_LOOK_MS, looking);
      }
      isStopped = !keepsRecord;
      await save();
      isStopped = true;
      if (!keepsRecord) await this.forget(disk).catch(ignore);
    };
    const distrustToken = async (): Promise<void> => {
      if (token === undefined || hasNamesake) return;
      hasNamesake = true;
      await save();
    };
    return { landmarks, wasKnown: known !== undefined, distrustToken, stop };
  }

  async forget(disk: string): Promise<void> {
    if (this.records.delete(keyOf(disk))) await this.folder.save(keyOf(disk));
  }
}
