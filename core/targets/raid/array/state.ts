import { SECTOR } from '../../../block/block-device.js';
import type { Range } from '../../../block/overlay.js';
import { RangeLock } from '../../../block/range-lock.js';
import { RegionSet } from '../../../block/region-set.js';
import { WriteIntent } from '../../../block/write-intent.js';
import type { Member } from './member.js';

/** What the metadata gives, besides the state of each member. */
export interface Found {
  missed: RegionSet;
  torn: RegionSet;
  freshFrom: number;
  isMismatched?: boolean | undefined;
}

/** Who has what. Positions count as in Linux's bitmap: along the array if it has copies, and along a member if it has parity. */
export class ArrayState {
  readonly size: number;
  /** Written while a member was away. */
  readonly missed: RegionSet;
  /** Writes may have reached only some members here. Each holds old or new data, and parity may match neither. It may be finer than `missed`. */
  readonly torn: RegionSet;
  /** From here on the members have never been made to agree. What was written there since is whole. */
  freshFrom: number;
  /** The same two, as far as their repair is flushed. */
  savedTorn: RegionSet;
  savedFreshFrom: number;
  /** Set while every write has been flushed but those in these ranges, which have failed. */
  failedWrites: [start: number, end: number][] | undefined;
  /** A check has found that the members differ. */
  isMismatched: boolean;
  /** A resync has ended, and the metadata does not say so yet. */
  isResyncUnrecorded = false;
  /** Counts the changes of members that the metadata must hold before a flush succeeds. */
  changes = 0;
  readonly intent: WriteIntent;
  /** Held by writes, and by whatever reads several members together. */
  readonly lock = new RangeLock();
  /** Set by the array. */
  store: () => Promise<void> = () => Promise.resolve();

  constructor(
    readonly members: readonly Member[],
    { missed, torn, freshFrom, isMismatched = false }: Found,
  ) {
    this.size = missed.size;
    this.missed = missed;
    this.torn = torn;
    this.savedTorn = torn.copy();
    this.freshFrom = this.savedFreshFrom = freshFrom < this.size ? freshFrom : Infinity;
    this.intent = new WriteIntent(this.size, missed.unit, () => this.store());
    this.isMismatched = isMismatched;
    if (this.isWhole) missed.remove(0, this.size);
    for (const member of members) if (member.isUp || member.isBlank) this.markLacking(member);
  }

  get isWhole(): boolean {
    return this.members.every(({ isInSync }) => isInSync);
  }

  get needsResync(): boolean {
    return !this.savedTorn.isEmpty || this.savedFreshFrom < Infinity || this.isResyncUnrecorded;
  }

  get isAllUp(): boolean {
    return this.members.every(({ isUp }) => isUp);
  }

  /** The least that a member can write without reading. */
  get sectorSize(): number {
    return Math.max(...this.members.map(({ lower }) => lower?.device.traits.sectorSize ?? SECTOR));
  }

  /** Where the members may disagree after a crash now. */
  get unsettled(): RegionSet {
    return this.intent.marked.copy().addAll(this.savedTorn);
  }

  /** The same as ranges, if it is known more closely than by regions. */
  get doubts(): [start: number, end: number][] {
    const { savedTorn, failedWrites, intent } = this;
    if (!failedWrites && savedTorn.isEmpty) return [];
    const doubts = savedTorn.copy();
    for (const [start, end] of failedWrites ?? intent.marked.runs()) doubts.add(start, end);
    return [...doubts.runs()];
  }

  /** All that some member may lack. */
  get dirty(): RegionSet {
    return this.unsettled.addAll(this.missed).add(this.savedFreshFrom, this.size);
  }

  /** Linux gives a member that comes back only what the bitmap marks, even if its rebuild had not ended. */
  markLacking({ isInSync, catchesUp, savedTo }: Member): void {
    if (!isInSync && !catchesUp) this.missed.add(savedTo, this.size);
  }

  holds(member: Member, start: number, end: number): boolean {
    return member.isUp && (end <= member.validTo || (member.catchesUp && !this.missed.overlaps(start, end)));
  }

  isSettled(start: number, end: number): boolean {
    return end <= this.freshFrom && !this.torn.overlaps(start, end);
  }

  /** Whether a crash now would leave nothing half written. */
  get isAtRest(): boolean {
    const isSound = ({ owes, isUp, losses }: Member): boolean => !owes && !(isUp && losses.hasLoss);
    return this.intent.marked.isEmpty && this.torn.isEmpty && this.savedTorn.isEmpty && this.members.every(isSound);
  }

  /** The members have all that they acknowledged before a kill, and only writes to these ranges were under way. */
  limitTears(ranges: readonly Range[]): void {
    const underWay = new RegionSet(this.torn.size, this.torn.unit);
    for (const { start, end } of ranges) underWay.add(start, end);
    this.torn.removeAll(underWay.inverse());
    this.savedTorn = this.torn.copy();
    this.changes++;
  }

  /** What was not flushed may be on some members only. */
  doubtUnflushed(): void {
    this.savedTorn = this.savedTorn.copy().addAll(this.intent.marked);
    this.torn.addAll(this.savedTorn);
    this.freshFrom = this.savedFreshFrom;
  }
}
