import type { BlockIo } from '../../block/block-device.js';
import type { Pages } from '../../block/pages.js';
import type { Clock } from '../../runtime/environment.js';
import type { ExclusiveLock, Reservations } from './fencing.js';

export const DEFAULT_TIMEOUT_MS = 5000;

/** What a disk says about itself. A field that the transport cannot learn is empty. */
export interface Identity {
  /** Tells apart disks that have had one WWID in turn, as Ceph's snapshots of one name do. */
  edition?: string | undefined;
  wwid: string;
  /** As scsi_id spells it. Set only where `wwid` is the other spelling of an earlier release. */
  standardWwid?: string | undefined;
  vendor: string;
  product: string;
  revision: string;
  serial: string;
  nodeName: string;
}

export const NO_IDENTITY: Identity = { wwid: '', vendor: '', product: '', revision: '', serial: '', nodeName: '' };

/** A text field of a disk, without its padding and with nothing that a terminal would act on. */
export function printable(bytes: Buffer): string {
  return bytes
    .toString('latin1')
    .replace(/\0.*/s, '')
    .replace(/[^ -~]/g, '_')
    .trim();
}

export type AccessState = 'optimized' | 'non-optimized' | 'lba-dependent' | 'standby' | 'unavailable';

/** Asymmetric access, on disks that report it: SCSI's ALUA, or NVMe's ANA. */
export interface PortAccess {
  readonly kind: 'alua' | 'ana';
  query(): Promise<{ state: AccessState; preferred: boolean; portGroup: number }>;
  /** Makes this path usable. Unset if only the array may. Fails with EAGAIN while it is worth trying again. */
  readonly activate?: (() => Promise<void>) | undefined;
}

export const VENDOR_NAMES = ['emc', 'rdac', 'hp_sw', 'hds', 'ontap', 'datacore'] as const;
export type VendorName = (typeof VENDOR_NAMES)[number];

/** What some makers' SCSI arrays have in place of ALUA. An answer is undefined if the disk is of another kind. */
export interface VendorCommands {
  check(vendor: VendorName): Promise<'ready' | 'standby' | undefined>;
  priority(vendor: VendorName, args: readonly string[]): Promise<number | undefined>;
  isServed(vendor: VendorName): Promise<boolean | undefined>;
  takeOver(vendor: VendorName, settings: readonly number[]): Promise<void>;
  volumeName(): Promise<string>;
}

/** An end of a connection after which the far side should soon be back. */
export interface Departure {
  /** The server itself is going down, so another path is the better choice. */
  readonly isRestart: boolean;
  /** How long it has asked us to stay away. */
  readonly waitMs: number;
}

export const RECONNECT: Departure = { isRestart: false, waitMs: 0 };

/**
 * What the far side says unasked: that we should `leave` and connect again, that the disk's `identity` or size may have
 * changed, that the `access` state of its ports has, or a `warning` for the operator.
 */
export type Notice = 'leave' | 'identity' | 'access' | 'warning';

/** One connection to a disk. It never recovers: after `onLost`, every request fails. */
export interface Connection extends BlockIo {
  readonly size: number;
  readonly readOnly: boolean;
  readonly identity: Identity;
  readonly sectorSize?: number | undefined;
  /** Set if an acknowledged write is durable already. */
  readonly writesThrough?: boolean | undefined;
  readonly pages?: Pages | undefined;
  readonly portAccess?: PortAccess | undefined;
  readonly vendorCommands?: VendorCommands | undefined;
  readonly reservations?: Reservations | undefined;
  readonly lock?: ExclusiveLock | undefined;
  /** When the oldest unanswered request was sent, flushes aside. */
  readonly waitingSince?: number | undefined;
  /** When the far side last showed that it is working through a queue. */
  readonly progressAt?: number;
  /** The cheapest proof that the disk answers. A SCSI disk that is of that vendor's kind gets the vendor's check. */
  ping(vendor?: VendorName): Promise<'ready' | 'standby'>;
  /** Reads the disk's size and identity again, where that takes no new connection. */
  refresh?(): Promise<void>;
  /** For a stop, if it waits for longer than the timeout otherwise. */
  stopWaiting?(): void;
  /** Goes out of service, as after a timeout. */
  abandon(reason: string, departure?: Departure): void;
  close(): Promise<void>;
}

export interface Geometry {
  size: number;
  sectorSize?: number | undefined;
}

export interface ConnectOptions {
  clock: Clock;
  /** How long the far side may be silent. */
  timeoutMs: () => number;
  /** Ends a connect that is under way. */
  signal?: AbortSignal;
  /** `silent` resolves once no request of the lost connection can still reach the disk. */
  onLost: (reason: string, silent: Promise<void>, departure?: Departure) => void;
  onNotice?: (notice: Notice, reason: string) => void;
  /** What another path knows of the disk with this WWID. A port on standby need not tell it. */
  geometryOf?: (wwid: string) => Geometry | undefined;
  /** Asked for a disk that an earlier release gave another WWID than scsi_id does. */
  keepsFormerWwid?: (former: string, standard: string) => boolean;
  /** Whose sense codes a SCSI disk is expected to use. */
  vendorOf?: (identity: Omit<Identity, 'nodeName'>) => VendorName | undefined;
}

/** What holds for every connection of an endpoint. */
export interface EndpointRules {
  writesNeedLock?: boolean;
  /** Set for a disk with reservations, which belong to a session's name and id. Those then follow from these words. */
  steady?: { host: string; path: string };
  /** The name under which it last logged in. */
  initiator?: string;
}

/** A way to reach a disk. */
export interface Endpoint {
  /** Safe to log: it holds no secret. */
  readonly label: string;
  readonly protocol: 'file' | 'nbd' | 'iscsi' | 'nvme' | 'rbd';
  readonly lun: number;
  /** The same for each spelling of its URI. */
  place?(): string;
  /** Set where the storage can fence. */
  readonly rules?: EndpointRules;
  connect(options: ConnectOptions): Promise<Connection>;
  /** Once connected: the bytes after the last whole sector. Set where a disk can have such. */
  readTail?(): Promise<Buffer>;
  /** Once connected: reads one copy of a mirror behind the server, from 0. Resolves with false if there is no such copy. */
  readCopy?(copy: number, offset: number, into: Buffer): Promise<boolean>;
}

/** A reported WWID, unless it is of a kind that no authority hands out, such as tgt's, which every host repeats. */
export function uniqueWwid(identity: Identity): string | undefined {
  const wwid = identity.standardWwid ?? identity.wwid;
  return /^$|^3[256]0{6}|^33|^1IET|^[0S]|^nvme\./.test(wwid) ? undefined : wwid;
}
