// What one release hands to the next. Raise `FORMAT` with any change to it, or to a type in it, that the other would misread.
// A release must then go on reading the formats before, since the daemon that it replaces writes one of those.
import type { CarriedServer } from '../../../core/protocols/wire/wire-server.js';
import { StackError } from '../../../core/runtime/errors.js';
import type { KeptFile } from '../../../core/transports/index.js';
import type { CarriedStack } from '../../stack/reconciler/index.js';
import { takeCarried } from '../../system/host/re-execute.js';
import type { SocketName } from '../../system/site/folder.js';

export const FORMAT = 1;
export const READABLE_FORMATS = [FORMAT];

export interface CarriedSockets {
  /** Where they lie, which a logout may have changed. */
  folder: string;
  servers: Partial<Record<SocketName, { fd: number | undefined }>>;
}

export interface CarriedTcp extends CarriedServer {
  /** As it was asked for. */
  address: string | undefined;
}

export interface Carried {
  format: number;
  /** Of the release that wrote it. */
  version: string;
  /** When clients were first held, in milliseconds since 1970. */
  heldAt: number;
  /** What `--force` has given up. */
  dropped: string[];
  /** A signal came just before they were held. */
  isToStop: boolean;
  /** Everything was flushed, and no ring has anything. */
  needsNoRings: boolean;
  /** When the youngest process that has written began, in case the rings are lost meanwhile. */
  latestWriter: number;
  lock: { fd: number };
  leases: [key: number, count: number | null][];
  files: KeptFile[];
  stack: CarriedStack;
  sockets: CarriedSockets;
  tcp: CarriedTcp;
}

/** Undefined unless this process has been a daemon before. */
export function readCarried(): Carried | undefined {
  const carried = takeCarried() as Carried | undefined;
  if (!carried || READABLE_FORMATS.includes(carried.format)) return carried;
  throw new StackError(
    'EPROTO',
    `dmstack ${carried.version} has left a format that this release does not know; start it anew`,
  );
}
