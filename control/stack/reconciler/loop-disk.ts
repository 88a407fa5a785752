import {
  type BlockDevice,
  type BlockIo,
  type Extent,
  PLAIN_TRAITS,
  roundDown,
  SECTOR,
  type Traits,
} from '../../../core/block/block-device.js';
import { Forwarder, type IoKind, type Operation } from '../../../core/block/forwarder.js';
import { RangeLock } from '../../../core/block/range-lock.js';
import { Realigned } from '../../../core/block/realigned.js';
import type { Partition } from '../../../core/formats/partitions/partition-table.js';
import { savedLater } from '../../../core/runtime/dropped.js';
import { StackError } from '../../../core/runtime/errors.js';
import type { HealthAlert } from '../../../core/target-api/target.js';
import type { LoopInfo, LoopSettings } from '../../ioctl/codec/block-layer.js';

/** `loops/MINOR.json`. */
export interface LoopRecord extends LoopSettings {
  file: string;
  /** Set if `file` names one of our mapped devices. */
  isOnDevice?: boolean | undefined;
  /** Tells the file from another of the same name. */
  token?: string | undefined;
  /** Set once another writer has had that device. Only the first daemon after that writer can tell. */
  isOvertaken?: boolean | undefined;
  partitions?: Partition[] | undefined;
  /** Set if it was attached to another loop device or a partition: that one's name, and its bytes in the file. */
  window?: { name: string; offset: number; length: number } | undefined;
}

/** What a loop device has open. */
export interface Backing {
  /** Other loop devices may lie on the same. */
  readonly device: BlockDevice;
  /** It takes requests at multiples of `unit`. */
  readonly io: BlockIo;
  readonly unit: number;
  /** It may end inside a unit. */
  readonly bytes: number;
  /** The name to show. */
  readonly name: string;
  /** `DEVICE:INODE` of a file. */
  readonly inode?: string | undefined;
  readonly healthAlert: HealthAlert | undefined;
  /** Its name for claims. */
  readonly key: string;
  /** Its names for facts. */
  lastingNames(): string[];
  /** What the record must say for a restart to find it now. */
  whereabouts(): Pick<LoopRecord, 'file' | 'token'> | undefined;
  /** Brings `healthAlert` up to date. It never rejects. */
  check?(): Promise<void>;
  /** Learns its size again. With `mayShrink`, a smaller one is no damage. */
  refresh?(mayShrink: boolean): Promise<void>;
  /** `memory` says whether the daemon still has to know it again. */
  close(memory: 'kept' | 'dropped'): Promise<void>;
}

/** Two loop devices may share a sector of their file, and each rewrites it whole. */
const REWRITES = new WeakMap<BlockDevice, RangeLock>();

/** A part of a file or of a mapped device, from any byte on. It has no size until that is open. */
export class LoopDisk extends Forwarder implements BlockDevice {
  backing: Backing | undefined;
  private realigned: BlockIo | undefined;

  constructor(
    public record: LoopRecord,
    private readonly save: () => Promise<void>,
  ) {
    super();
  }

  /** Its bytes in the file. With no length, it ends where the file does. */
  get place(): { offset: number; length: number | undefined } {
    const { offset, sizeLimit, window } = this.record;
    if (!window) return { offset, length: sizeLimit || undefined };
    return {
      offset: window.offset + offset,
      length: Math.max(0, Math.min(window.length - offset, sizeLimit || Infinity)),
    };
  }

  get size(): number {
    const { offset, length = Infinity } = this.place;
    return roundDown(Math.max(0, Math.min((this.backing?.bytes ?? 0) - offset, length)), this.record.sectorSize);
  }

  get traits(): Traits {
    return { ...(this.backing?.device.traits ?? PLAIN_TRAITS), sectorSize: this.record.sectorSize };
  }

  get readOnly(): boolean {
    return this.record.readOnly || (this.backing?.device.readOnly ?? false);
  }

  get lossCount(): number {
    return this.backing?.device.lossCount ?? 0;
  }

  get obstacle(): string | undefined {
    return this.backing?.device.obstacle;
  }

  get info(): LoopInfo {
    const { offset, sizeLimit, sectorSize, readOnly, autoclear, partscan, window, file } = this.record;
    const settings = { offset, sizeLimit, sectorSize, readOnly, autoclear, partscan };
    if (window) return { ...settings, file: window.name };
    return { ...settings, file: this.backing?.name ?? file, inode: this.backing?.inode };
  }

  adopt(backing: Backing): void {
    const rewrites = REWRITES.get(backing.device) ?? new RangeLock();
    REWRITES.set(backing.device, rewrites);
    this.backing = backing;
    this.realigned = new Realigned(backing.io, backing.unit, rewrites);
    this.record = { ...this.record, ...backing.whereabouts() };
  }

  /** A restart must find what has been flushed. */
  override async flush(): Promise<void> {
    await super.flush();
    await this.followRename();
  }

  /** Holes must be whole sectors. */
  override async extents(offset: number, length: number): Promise<Extent[]> {
    return this.place.offset % SECTOR === 0 ? super.extents(offset, length) : [{ length, hole: false }];
  }

  async noteOvertaken(): Promise<void> {
    this.record = { ...this.record, isOvertaken: true };
    await this.save().catch(savedLater);
  }

  /** It never rejects. */
  async followRename(): Promise<void> {
    const found = this.backing?.whereabouts();
    if (!found || (found.file === this.record.file && found.token === this.record.token)) return;
    this.record = { ...this.record, ...found };
    await this.save().catch(savedLater);
  }

  protected forward<T>(kind: IoKind, offset: number, length: number, operation: Operation<T>): Promise<T> {
    const { backing, record } = this;
    if (!backing || offset + length > this.size)
      return Promise.reject(new StackError('EIO', `the loop device of ${record.file} ends at byte ${this.size}`));
    if (record.readOnly && (kind === 'write' || kind === 'discard'))
      return Promise.reject(new StackError('EROFS', `the loop device of ${record.file} is read-only`));
    const start = this.place.offset;
    const isAligned = backing.unit === SECTOR && start % SECTOR === 0;
    return operation(isAligned ? backing.io : this.realigned!, start + offset);
  }
}
