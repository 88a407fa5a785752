import type { PathDevice, WriteKind } from '../block/block-device.js';
import type { Range } from '../block/overlay.js';
import type { RangeLock } from '../block/range-lock.js';
import type { Environment } from '../runtime/environment.js';
import type { LeaseGate } from '../runtime/lease-gate.js';
import type { Contact } from './contact.js';
import type { Debts } from './debts.js';
import type { Doubts } from './doubts.js';
import type { LeaseSectors } from './lease-sectors.js';
import type { Ring, RingEntry, Rings } from './ring/index.js';
import type { Route } from './route.js';
import type { Debt, UnflushedWrites } from './unflushed.js';

/** The target that alone writes a range. */
export interface RangeOwner {
  /** Set if it answers for its own writes after a kill. */
  readonly keepsWrites?: boolean;
}

export interface GuardHost extends Pick<Environment, 'clock' | 'log' | 'memory'> {
  readonly rings: Rings;
  /** How many bytes may be unflushed. With 0, no write is ever sent twice. */
  replayBytes(): number;
  ownerOf(range: Range): RangeOwner | undefined;
  /** The leases of a line that has a claim there, if they are in doubt. They may lie on any disk. */
  doubtedLeases(range: Range): LeaseGate | undefined;
  onLoss(): void;
}

/** What a guard lends to its settler and its repairs: what it remembers, and its way to the disk below the clients' checks. */
export interface GuardedDisk {
  readonly host: GuardHost;
  readonly order: RangeLock;
  readonly debts: Debts;
  readonly doubts: Doubts;
  readonly unflushed: UnflushedWrites;
  readonly leases: LeaseSectors;
  readonly contact: Contact;
  readonly ring: Ring;
  readonly sequence: number;
  readonly sectorSize: number;
  send<T>(route: Route, bytes: number, attempt: (device: PathDevice) => Promise<T>): Promise<T>;
  put(route: Route, patch: Debt, kind: WriteKind | undefined, isStillWanted: () => boolean): Promise<void>;
  look(route: Route, range: Range): Promise<{ found: Buffer; device: PathDevice }>;
  sound(route: Route, offset: number): Promise<void>;
  acknowledge(patch: Debt, entry: RingEntry, device: PathDevice): void;
  giveUp(debts: readonly Debt[], cause?: string): void;
  isLeased(range: Range): boolean;
  noteLoss(): void;
}
