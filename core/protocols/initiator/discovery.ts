// What iSCSI and NVMe have in common when an array is asked for its disks.
import type { StackError } from '../../runtime/errors.js';
import type { ConnectOptions, Identity } from './connection.js';

export type Timing = Pick<ConnectOptions, 'clock' | 'timeoutMs' | 'signal'>;

/** A target or subsystem at one address, as a portal names it. */
export interface NamedPort {
  target: string;
  host: string;
  port: number;
  /** Why it is not worth a try. */
  obstacle?: StackError | undefined;
}

/** A session that only asks a port about its disks. An `identity` notice says that they may have changed. */
export interface PortSession {
  /** The LUNs or namespaces, by the numbers that a URI takes. */
  list(): Promise<number[]>;
  /** For one that the last list had. Undefined if it is no disk. */
  identify(lun: number): Promise<Identity | undefined>;
  sizeOf(lun: number): Promise<number>;
  close(): Promise<void>;
}

/** A port that listens on every address is reached where its portal was. */
export function reachableHost(named: string, portal: string): string {
  return ['0.0.0.0', '::'].includes(named) ? portal : named;
}
