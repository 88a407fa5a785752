// What the kernel's block layer would tell and do, for the device nodes of "dmstack exec". It travels as JSON.
import type { Labels } from '../../../core/formats/partitions/labels.js';
import type { Partition } from '../../../core/formats/partitions/partition-table.js';

export interface LoopSettings {
  /** Bytes. A `sizeLimit` of 0 is none. */
  offset: number;
  sizeLimit: number;
  sectorSize: number;
  readOnly: boolean;
  /** It is detached when its last user goes. */
  autoclear: boolean;
  /** It reads its partition table, and does so again when asked. */
  partscan?: boolean | undefined;
}

export interface LoopInfo extends LoopSettings {
  /** Its name now, as /proc gives it. */
  file: string;
  /** `DEVICE:INODE`, while it is open. */
  inode?: string | undefined;
}

export interface PartitionChange {
  how: 'add' | 'delete' | 'resize';
  partition: Partition;
}

export interface DiskLabels extends Labels {
  partitions: Partition[];
}

/** A file that a program has open. */
export interface OpenFile {
  name: string;
  /** `DEVICE:INODE`. */
  inode: string;
  /** In /proc. */
  descriptor: string;
}

export interface DiskInfo {
  /** `MAJOR:MINOR`. */
  number: string;
  kernelName: string;
  /** An `image` is a file or a URI that a table names. */
  kind: 'mapped' | 'path' | 'loop' | 'partition' | 'image';
  source: string;
  size: number;
  sectorSize: number;
  readOnly: boolean;
  discards: boolean;
  /** The numbers of the devices that its tables use. */
  lowers: string[];
  /** `volume` is the identity of a volume, whose name stack.ini may give to another. */
  mapped?:
    { name: string; firstName: string; uuid: string; suspended: boolean; volume?: string | undefined } | undefined;
  /**
   * Empty unless another writer may have had it before it came up, and then new each time. It is null while that is not
   * known yet, and unset by earlier releases.
   */
  handover?: string | null | undefined;
  loop?: LoopInfo | undefined;
  /** `whole` is the number of its loop device. */
  partition?: (Partition & { whole: string }) | undefined;
  /** Set for a mapped device with no table in either slot. To Linux that is no disk yet. */
  isBare?: boolean | undefined;
  /** For a `vdo` table, in blocks. */
  usage?: { data: number; logical: number } | undefined;
}

export interface Inventory {
  /** Differs after every change, and after a restart. */
  version: string;
  /** Left out if the caller has this version. */
  disks?: DiskInfo[] | undefined;
  /** The numbers of the saved devices and loop devices that are not back yet. It comes with `disks`. */
  awaited?: string[] | undefined;
  /** By number, if they were asked for. */
  labels?: Record<string, DiskLabels | undefined>;
}

export type LoopRequest = { minor: number } & (
  | { ask: 'attach'; file: OpenFile; settings: LoopSettings }
  | { ask: 'attach-over'; number: string; settings: LoopSettings }
  | { ask: 'change'; settings: Partial<LoopSettings> }
  | { ask: 'detach' | 'scan' }
  | ({ ask: 'partition' } & PartitionChange)
);

export interface InventoryRequest {
  ask: 'inventory';
  have?: string | undefined;
  /** A snapshot, which has a device only once it is asked for. */
  wanted?: string | undefined;
  /** The numbers of devices to read. */
  labelled?: string[];
  /** The number of a device that a program could not open with O_EXCL. */
  refused?: string;
}

export type BlockRequest = InventoryRequest | LoopRequest;

/** The last word of an export's name on disks.sock, for the nodes of `dmstack exec`. */
export const TOOL_CLIENT = 'tool';

/** Whether another writer may have had a device between the times at which it showed these two. */
export function hasChangedHands(before: DiskInfo['handover'], now: DiskInfo['handover']): boolean {
  return before !== undefined && !!now && now !== before;
}
