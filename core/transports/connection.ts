import type { BlockIo } from '../block-device.js';
import type { Clock } from '../environment.js';

/** What a disk says about itself. A field that the transport cannot learn is empty. */
export interface Identity {
  wwid: string;
  vendor: string;
  product: string;
  revision: string;
  serial: string;
  nodeName: string;
}

export const NO_IDENTITY: Identity = { wwid: '', vendor: '', product: '', revision: '', serial: '', nodeName: '' };

export type AccessState = 'optimized' | 'non-optimized' | 'lba-dependent' | 'standby' | 'unavailable';

/** SCSI's asymmetric access (ALUA), on disks that report it. */
export interface PortAccess {
  query(): Promise<{ state: AccessState; preferred: boolean; portGroup: number }>;
  /** Makes this path usable, if the array lets hosts do that. Fails with EAGAIN while it is worth trying again. */
  activate(): Promise<void>;
}

/** One connection to a disk. It never recovers: after `onLost`, every request fails. */
export interface Connection extends BlockIo {
  readonly size: number;
  readonly readOnly: boolean;
  readonly identity: Identity;
  readonly sectorSize?: number;
  readonly portAccess?: PortAccess | undefined;
  /** When the oldest unanswered request was sent, flushes aside. */
  readonly waitingSince?: number | undefined;
  /** The cheapest proof that the disk answers. */
  ping(): Promise<'ready' | 'standby'>;
  /** Goes out of service, as after a timeout. */
  abandon(reason: string): void;
  close(): Promise<void>;
}

export interface ConnectOptions {
  clock: Clock;
  /** How long a request may go unanswered. */
  timeoutMs: () => number;
  /** Ends a connect that is under way. */
  signal?: AbortSignal;
  /** `silent` resolves once no request of the lost connection can still reach the disk. */
  onLost: (reason: string, silent: Promise<void>) => void;
}

/** A way to reach a disk. */
export interface Endpoint {
  /** Safe to log: it holds no secret. */
  readonly label: string;
  readonly protocol: 'file' | 'nbd' | 'iscsi';
  readonly lun: number;
  /** Whether a new connection ends the requests of the one before. */
  readonly reconnectFences: boolean;
  connect(options: ConnectOptions): Promise<Connection>;
}
