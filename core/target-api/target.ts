import type { BlockDevice, BlockIo, Traits } from '../block/block-device.js';
import type { Range } from '../block/overlay.js';
import type { GuardShare, WriteGuard } from '../guard/index.js';
import type { Environment } from '../runtime/environment.js';
import { invalid, StackError } from '../runtime/errors.js';
import type { LeaseGate } from '../runtime/lease-gate.js';
import type { Arguments } from './arguments.js';

/** A device that a table uses. If the line owns it, `factsOf` gives what is remembered about that range. */
export interface LowerDevice {
  /** `MAJOR:MINOR`. */
  readonly number: string;
  /** What the log calls it, if not by its number. */
  readonly label?: string;
  readonly device: BlockDevice;
}

/** What a restart hands back to a line that was live. */
export interface Known {
  /** What `settings` returned. */
  readonly settings?: unknown;
  /** Its operator has said that whatever it finds is right. */
  readonly isAccepted?: boolean | undefined;
}

/** Settings that a table line has no words for. */
export interface Tuning {
  /** Unflushed writes that a disk's write guard keeps for replay. With 0 it sends none twice. */
  replayBytes: number;
  /** How many recent blocks the deduplication index of a volume remembers. */
  indexWindow: (deviceName: string) => number | undefined;
  /** Whether the storage has fenced the writer before this volume, which then need not answer for itself. */
  hasFenced?: (deviceName: string) => boolean;
  /** The key of that name in stack.ini, if there is one. The caller wipes it. */
  keyNamed?(name: string, bytes: number): Promise<Buffer | undefined>;
}

export type KeySource = Pick<Tuning, 'keyNamed'>;

/**
 * What a line does with a device.
 *
 * - `own`, the default: it keeps state about the range, which nobody else may then write. `metadata` may fill the device.
 * - `map`: it only passes requests on, and with them the claims of whoever makes them.
 * - `path`: the same, for one way to a disk, below the write guard. It may be read-only under a table that is not.
 * - `read only`: it claims nothing.
 * - `inside`: it writes through the target of that device, and to none of the device's sectors. So it claims none.
 * - `sharedAs`: it owns the range together with all that give the same word. Unless it `writes`, the range must only stay as it is.
 */
export type Use = 'own' | 'metadata' | 'map' | 'path' | 'read only' | 'inside' | { sharedAs: string; writes: boolean };

/** One of several interleaved parts of a range. Two that are parts `of` the same thing do not overlap. */
export interface Lane {
  readonly of: string;
  readonly index: number;
}

export interface LowerPlace extends Range {
  readonly lower: LowerDevice;
  readonly lane?: Lane;
}

/** Why something is not well, and what its operator does about it. */
export interface HealthAlert {
  state: string;
  cause: string;
  next: string;
  /** Clients are still served in full, and nothing is lost yet. */
  isWarning?: boolean | undefined;
}

/** How an array stands. */
export interface Redundancy {
  members: number;
  inSync: number;
  /** `idle`, `frozen`, `resync`, `recover`, `check` or `repair`. */
  action: string;
  /** From 0 to 1. */
  progress: number;
  mismatchedSectors: number;
}

/** How a map sends requests. It is a view of the running line, and follows every message and failure. */
export interface Routing {
  readonly queues: boolean;
  /** These two and `selectorText` are as a table has them, with their counts. */
  readonly features: string;
  readonly handler: string;
  readonly groups: readonly {
    readonly selectorText: string;
    readonly paths: readonly { readonly number: string; readonly active: boolean }[];
  }[];
}

/** How a thin pool stands. Its sizes count blocks. */
export interface Pooling {
  mode: 'rw' | 'ro' | 'out_of_data_space' | 'fail';
  dataUsed: number;
  dataTotal: number;
  metadataUsed: number;
  metadataTotal: number;
}

/** How a cache stands. Hits and misses count blocks. */
export interface Caching {
  readHits: number;
  readMisses: number;
  writeHits: number;
  writeMisses: number;
  bytes: number;
  usedBytes: number;
  /** What the origin lacks. */
  dirtyBytes: number;
}

/** A stretch that was written, or was not. */
export interface Stretch {
  length: number;
  isChanged: boolean;
}

/** What a target knows of when its blocks were written. */
export interface History {
  readonly era: number;
  /** Describes the range from its start, possibly not all of it, by whether it was written in that era or a later one. */
  since(era: number, offset: number, length: number): Promise<Stretch[]>;
}

/** What has changed since each of some named moments. */
export interface DirtyBitmaps {
  /** Those to list. There may be more. */
  names(): string[];
  has(name: string): boolean;
  /** Describes the range from its start, possibly not all of it. */
  describe(name: string, offset: number, length: number): Promise<Stretch[]>;
}

/** Tells the next daemon which ranges a kill has caught half written. It reaches the target through `limitTears`. */
export interface WritesUnderWay {
  readonly isKept: boolean;
  /** Call only while nothing is half written, and `add` every write from then on. */
  begin(): void;
  /** Returns what to call once all devices have the write. */
  add(start: number, end: number): (() => void) | undefined;
  /** Call before anything else may be torn. */
  end(): void;
}

export interface TargetContext extends Environment {
  /** Bytes that this line maps. */
  readonly length: number;
  readonly readOnly: boolean;
  readonly tuning: Tuning;
  readonly underWay: WritesUnderWay;
  /** Set if this line was live before a restart. Its words that act once have then acted. */
  readonly known: Known | undefined;
  /** Whether tables close because the daemon stops, and will come back. */
  isStopping(): boolean;
  /** Whether its device has yet to serve anybody. It may be getting the writes that a kill has left. */
  isComingUp(): boolean;
  deviceName(): string;
  /** `MAJOR:MINOR` of the device that this table is for. */
  readonly deviceNumber: string;
  /** Opens the bytes of a device from `start` up to `bytesNeeded`, for as long as the table exists. */
  open(name: string, bytesNeeded: number, use?: Use, start?: number): Promise<LowerDevice>;
  /** The same for a device that the line can do without. After a restart it may be away, and fails until it is back. */
  openMember(name: string, bytesNeeded: number, use?: Use, start?: number): Promise<LowerDevice>;
  /** The write guard of the disk that the paths opened so far lead to. */
  guardOfPaths(): GuardShare;
  /** The number of a device named in a message. */
  numberOf(name: string): Promise<string>;
  /** State that outlives a reload: tables of one device that ask for one key get one value, closed after the last. */
  keep<State extends KeptState>(key: string, create: () => State): State;
  /** Like `keep`, for state that the tables of several devices share. */
  share<State extends KeptState>(key: string, create: () => State): State;
  /** Resolves once what `saved` now returns is durable. Commands need not call it: they save by themselves. */
  save(): Promise<void>;
  /** Wakes `dmsetup wait`. With variables, it also sends a uevent. */
  raiseEvent(variables?: Record<string, string>): void;
}

export interface KeptState {
  close(): Promise<void>;
}

/** One line of a table. Offsets count from the start of the line. The traits that it leaves out are those of the devices below. */
export interface Target extends BlockIo, Partial<Pick<Traits, 'sectorSize' | 'refusesDiscard' | 'sealingKey'>> {
  table(): string;
  status(): string;
  /** Brings what `status` reports up to date. With `noflush` it writes nothing. */
  beforeStatus?(noflush: boolean): Promise<void>;
  /** What the next daemon should load, if not `table()`; or why no file can say. It may still be handed over `inMemory`. */
  saved?(): string | { lostBecause: string; inMemory?: string | undefined };
  /** Rejects if a daemon with these keys could not get what `saved` refers to. */
  checkSaved?(keys: KeySource): Promise<void>;
  /** What messages have set and `table` does not show, as JSON can hold it. A restart hands it back in `known`. */
  settings?(): unknown;
  healthAlert?(): HealthAlert | undefined;
  redundancy?(): Redundancy | undefined;
  caching?(): Caching | undefined;
  readonly routing?: Routing;
  /** Undefined while it has no metadata. */
  pooling?(): Pooling | undefined;
  readonly history?: History | undefined;
  /** Only for a table's one line. */
  readonly bitmaps?: DirtyBitmaps;
  /** Set if its metadata, and not its line, says how many bytes it maps. */
  readonly length?: number;
  /** Its operator has given up what lay on its devices that have failed. An array rebuilds such a member. */
  accept?(): Promise<void>;
  /** Another host has taken the disk, so no write that is remembered may be sent again. Writes must fail meanwhile. */
  disown?(): Promise<void>;
  /** As a device's. Set by targets that make up for what the devices below lose, or lose writes themselves. */
  readonly lossCount?: number;
  readonly obstacle?: string | undefined;
  /** Set by a map, which has its disk's guard even while no path leads there. */
  readonly guard?: WriteGuard;
  /** Set if it answers from the state of another line, whose lease must then hold its reads. */
  readonly leaseGate?: LeaseGate | undefined;
  /** It zeroes a range by writing every byte, so a client's zeroing reaches it in steps. */
  readonly writesZerosOut?: boolean;
  /**
   * Whether the devices below now have every write that it has acknowledged, and all that is needed to find it. Those
   * devices then keep such writes through a kill. A leased target needs this if others can use its data without its
   * metadata: its own ring is replayed on the word of the lease alone.
   */
  readonly passesWritesOn?: (() => boolean) | undefined;
  /** Set if its flush only flushes its devices. The table then does that in its place, once for all such lines. */
  readonly flushBypassesMap?: boolean;
  /** Called after its first `resume`, if a kill can have torn only these of the ranges that it gave to `underWay`. */
  limitTears?(ranges: readonly Range[]): void;
  /** Only for speed: as `flush`, but it leaves the devices below unflushed. */
  writeOut?(): Promise<void>;
  /** At a stop, a target closes only after those whose `feeds` is its `fedBy`. */
  readonly feeds?: object;
  readonly fedBy?: object;
  /** For a pure mapping that does not keep each byte at the same distance from the start of each device that it maps. */
  placesOf?(start: number, end: number): LowerPlace[];
  /** Set if lines with the same key may run in several devices at once, as LVM has them for a moment. They share their data. */
  readonly twinKey?: string | undefined;
  /** Tells its content from that of another line of its type, with the same name. */
  readonly contentKey?: string | undefined;
  /** Whether a client's write to it would go behind the back of its own metadata. */
  keepsClientsOut?(): boolean;
  message?(words: Arguments): Promise<string | void>;
  /** The table is about to go live. A failure leaves the one before it in place. */
  prepare?(): Promise<void>;
  /** It is suspended, and a table with these types is about to take its place. A failure keeps it in place. */
  beforeReplace?(types: readonly string[]): Promise<void>;
  /** Requests that wait for something must now end: with `Requeue` if `noflush`, or else with an error. */
  stopWaiting?(noflush: boolean): void;
  /** No request is in flight. Nothing may be written from now until `resume`. */
  suspend?(noflush: boolean): Promise<void>;
  /** The table is live and about to resume. A failure leaves the device suspended. */
  beforeResume?(): Promise<void>;
  resume?(): void;
  close?(): void;
}

export interface TargetType {
  readonly name: string;
  readonly version: readonly [number, number, number];
  /** The table line after the name, for errors. */
  readonly usage: string;
  /** It must be its table's only line, and only `error` may take its place. */
  readonly ownsDevice?: boolean;
  /** It keeps its data when one of its disks is replaced. */
  readonly isRedundant?: boolean;
  /** Must not change any device: the table may never go live. */
  create(args: Arguments, context: TargetContext): Promise<Target>;
}

/** Hands a request back to the mapped device, which sends it again after the resume. */
export class Requeue extends StackError {
  constructor() {
    super('EAGAIN', 'the device is being suspended');
  }
}

/** A device that is suspended, or has yet to get its table, cannot be read when a line is loaded. The resume then decides. */
export function canBeRead({ device }: LowerDevice): boolean {
  return !device.obstacle && device.size > 0;
}

export function requireDistinct(lowers: readonly LowerDevice[]): void {
  if (new Set(lowers.map(({ number }) => number)).size < lowers.length)
    throw invalid('a device is named twice; each needs one of its own');
}

export function refuseDiscard(why: string): Promise<never> {
  return Promise.reject(new StackError('ENOTSUP', why));
}
