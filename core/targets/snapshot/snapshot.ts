import { type BlockIo, type Extent, partOf, SECTOR, type WriteKind } from '../../block/block-device.js';
import { extentsOfParts } from '../../block/extents.js';
import type { RangeFacts } from '../../block/facts.js';
import type { Place } from '../../block/remapper.js';
import { allFinished } from '../../runtime/async.js';
import { savedLater } from '../../runtime/dropped.js';
import { invalid, isTransient, messageOf, StackError } from '../../runtime/errors.js';
import type { LeaseGate } from '../../runtime/lease-gate.js';
import { walk } from '../../runtime/walk.js';
import { nearlyFull } from '../../target-api/nearly-full.js';
import { stalled } from '../../target-api/stalled.js';
import { refuseDiscard, type Target, type TargetContext, type HealthAlert } from '../../target-api/target.js';
import { type Exceptions, type Owner, StoreFull } from './exceptions.js';

const RUNS_AT_ONCE = 64;

export interface SnapshotLine {
  origin: string;
  cow: string;
  kind: 'P' | 'PO' | 'N';
  /** As the line gives it. That of the store wins. */
  chunkBytes: number;
  /** Reads the store, unless that has been done. */
  open(): Promise<void>;
  /** Of the store. */
  facts: RangeFacts;
}

/** Changes `length` bytes of a device, which are those from `from` on in the request. */
export type Change = (device: BlockIo, offset: number, length: number, from: number) => Promise<void>;

interface Settings {
  overflowed: boolean;
}

/** The `snapshot` target: the origin as it was, and whatever was written here since. */
export class Snapshot implements Target, Owner {
  readonly refusesDiscard = true;
  isRunning = false;
  private overflowed: boolean;
  private hasBeenOwner = false;

  constructor(
    protected readonly line: SnapshotLine,
    protected readonly exceptions: Exceptions,
    protected readonly context: TargetContext,
  ) {
    this.overflowed = (context.known?.settings as Settings | undefined)?.overflowed ?? false;
  }

  get deviceNumber(): string {
    return this.context.deviceNumber;
  }

  /** A merge takes its store over. */
  get twinKey(): string {
    return `snapshot ${this.line.cow}`;
  }

  get fedBy(): object {
    return this.exceptions.origin;
  }

  read(offset: number, into: Buffer): Promise<void> {
    const reads: Promise<void>[] = [];
    for (let from = 0, length; from < into.length; from += length) {
      length = this.exceptions.locate(offset + from, into.length - from).length;
      reads.push(this.readRun(offset + from, partOf(into, from, length)));
    }
    return reads.length === 1 ? reads[0]! : allFinished(reads);
  }

  write(offset: number, data: Buffer, writeKind?: WriteKind): Promise<void> {
    return this.change(offset, data.length, (device, at, length, from) =>
      device.write(at, partOf(data, from, length), writeKind),
    );
  }

  writeZeroes(offset: number, length: number, mayUnmap: boolean): Promise<void> {
    return this.change(offset, length, (device, at, part) => device.writeZeroes(at, part, mayUnmap));
  }

  discard(): Promise<void> {
    return refuseDiscard('a snapshot takes no discards');
  }

  flush(): Promise<void> {
    return this.exceptions.cow.flush();
  }

  async extents(offset: number, length: number): Promise<Extent[]> {
    this.requireValid();
    return extentsOfParts(this.runsIn(offset, length), (run) => this.extentsOfRun(offset + run.from, run.length));
  }

  get leaseGate(): LeaseGate | undefined {
    return this.exceptions.leaseGate;
  }

  table(): string {
    const { origin, cow, kind } = this.line;
    const { chunkBytes } = this.exceptions.isOpen ? this.exceptions.store : this.line;
    return `${origin} ${cow} ${kind} ${chunkBytes / SECTOR}`;
  }

  settings(): Settings | undefined {
    return this.overflowed ? { overflowed: true } : undefined;
  }

  saved(): string | { lostBecause: string } {
    if (this.line.kind === 'N') return { lostBecause: 'an N snapshot does not outlast its daemon' };
    if (this.exceptions.storeIsStale || this.wasTakenOver)
      return { lostBecause: 'the snapshot is invalid; zero the first sector of its store before using that again' };
    return this.table();
  }

  healthAlert(): HealthAlert | undefined {
    const { invalidBecause, stall } = this.exceptions;
    const cause = this.wasTakenOver ? 'another device has taken over its store' : invalidBecause;
    if (cause !== undefined) return { state: 'invalid', cause, next: 'remove it' };
    if (this.overflowed)
      return { state: 'full', cause: 'its store is full', next: 'grow the store, and reload the table' };
    return stall ? stalled(stall) : this.shortage();
  }

  private shortage(): HealthAlert | undefined {
    const { isOpen, store, cow, copies, origin } = this.exceptions;
    if (!isOpen || origin.merging === this.exceptions) return undefined;
    // Each chunk that is still shared would take its bytes, and an entry in an area.
    const shared = Math.ceil(this.context.length / store.chunkBytes) - copies.size;
    const mostAreas = this.line.kind === 'N' ? 0 : Math.floor((shared * 16) / store.chunkBytes);
    if (store.usedBytes + (shared + mostAreas) * store.chunkBytes <= cow.size) return undefined;
    return nearlyFull('its store', store.usedBytes, cow.size, 'grow the store, and reload the table');
  }

  status(): string {
    const { invalidBecause, store, cow } = this.exceptions;
    if (invalidBecause !== undefined || this.wasTakenOver) return 'Invalid';
    if (this.overflowed) return 'Overflow';
    if (!this.exceptions.isOpen) return 'Unknown';
    return `${this.usedBytes / SECTOR}/${cow.size / SECTOR} ${store.metadataBytes / SECTOR}`;
  }

  protected get usedBytes(): number {
    return this.exceptions.store.usedBytes;
  }

  async prepare(): Promise<void> {
    if (this.isSuperseded) return;
    await this.line.open();
    const { owner, store } = this.exceptions;
    if (owner?.isRunning)
      throw invalid(`another device is running on the store ${this.line.cow}; suspend or remove it first`);
    if (store.lease) store.lease.facts = this.line.facts;
    await this.exceptions.inTurn(() => store.activate());
    this.exceptions.wake = undefined;
  }

  /** A kill came just after a merge had taken its store over, and the merge is back first. */
  protected get isSuperseded(): boolean {
    return this.context.known !== undefined && this.exceptions.origin.merging === this.exceptions;
  }

  /** The store changes hands only here, where the table before can no longer come back. */
  async beforeResume(): Promise<void> {
    this.hasBeenOwner ||= this.isSuperseded;
    if (this.hasBeenOwner) return;
    await this.prepare();
    await this.attach();
    const previous = this.exceptions.owner;
    this.exceptions.owner = this;
    this.hasBeenOwner = true;
    if (previous && previous.deviceNumber !== this.deviceNumber) await previous.save().catch(savedLater);
  }

  async suspend(): Promise<void> {
    this.isRunning = false;
    if (this.exceptions.owner === this) await this.exceptions.store.lease?.pause();
  }

  resume(): void {
    this.isRunning = true;
    if (this.exceptions.owner === this) this.exceptions.store.lease?.resume();
  }

  onInvalid(reason: string): void {
    this.context.log.warn(`the snapshot is now invalid: ${reason}`);
    this.context.raiseEvent();
  }

  save(): Promise<void> {
    return this.context.save();
  }

  /** The snapshot begins here. What it shares with the origin must not be undone by a crash. */
  protected async attach(): Promise<void> {
    const { exceptions } = this;
    const { origin, originDevice } = exceptions;
    if (origin.merging === exceptions) origin.merging = undefined;
    if (origin.snapshots.has(exceptions) && exceptions.hasBegun) return;
    await origin.add(exceptions);
    // One that comes back has begun before, and must be readable in spite of the outage.
    await originDevice
      .flush()
      .catch((error: Error) => (this.context.known && isTransient(error)) || Promise.reject(error));
    exceptions.hasBegun = true;
  }

  protected async change(offset: number, length: number, change: Change): Promise<void> {
    this.requireValid();
    if (this.overflowed) throw new StackError('EIO', 'the snapshot has overflowed: its store is full');
    try {
      await this.exceptions.copyOut(offset, length);
    } catch (error) {
      if (!(error instanceof StoreFull)) throw error;
      await (this.line.kind === 'PO' ? this.overflow() : this.exceptions.invalidate(messageOf(error)));
      throw new StackError('EIO', `the snapshot cannot take the write: ${messageOf(error)}`);
    }
    await this.changeInPlace(offset, length, change);
  }

  protected async changeInPlace(offset: number, length: number, change: Change): Promise<void> {
    const { origin, originDevice } = this.exceptions;
    const changeRun = (place: Place, from: number): Promise<void> => {
      const run = (): Promise<void> => change(place.device, place.offset, place.length, from);
      return place.device === originDevice ? origin.change(place.offset, place.length, run) : run();
    };
    const first = this.exceptions.locate(offset, length);
    if (first.length === length) return changeRun(first, 0);
    await walk(this.runsIn(offset, length), RUNS_AT_ONCE, (run) => changeRun(run, run.from));
  }

  protected requireValid(): void {
    this.exceptions.requireValid();
    if (this.exceptions.owner !== this)
      throw new StackError('EIO', 'another device has taken over the store of this snapshot');
  }

  /** The store has no place for this, and no byte depends on it. */
  private async overflow(): Promise<void> {
    this.overflowed = true;
    await this.save().catch(savedLater);
  }

  private get wasTakenOver(): boolean {
    return this.hasBeenOwner && this.exceptions.owner !== this;
  }

  /** `from` is where each starts in the range. */
  private *runsIn(offset: number, length: number): Generator<Place & { from: number }> {
    for (let from = 0; from < length;) {
      const place = this.exceptions.locate(offset + from, length - from);
      yield { ...place, from };
      from += place.length;
    }
  }

  private async extentsOfRun(offset: number, length: number): Promise<Extent[]> {
    for (;;) {
      const place = this.exceptions.locate(offset, length);
      const extents = await place.device.extents(place.offset, place.length);
      if (this.isStillAt(offset, place)) return extents;
    }
  }

  /** The origin changes only after its chunk has a copy, so a read that still finds none saw the right bytes. */
  private async readRun(offset: number, into: Buffer): Promise<void> {
    this.requireValid();
    const place = this.exceptions.locate(offset, into.length);
    await place.device.read(place.offset, into);
    if (!this.isStillAt(offset, place)) await this.read(offset, into);
  }

  private isStillAt(offset: number, before: Place): boolean {
    this.requireValid();
    const now = this.exceptions.locate(offset, before.length);
    return now.device === before.device && now.length === before.length;
  }
}
