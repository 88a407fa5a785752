import { SECTOR } from '../../../block/block-device.js';
import { RangeLock } from '../../../block/range-lock.js';
import { RegionSet } from '../../../block/region-set.js';
import { WriteIntent } from '../../../block/write-intent.js';
import type { Member } from './member.js';

/** What a ledger finds, besides the state of each member. */
export interface Found {
  missed: RegionSet;
  torn: RegionSet;
  freshFrom: number;
}

/** Who has what. Positions count as in Linux's bitmap: along the array if it has copies, and along a member if it has parity. */
export class ArrayState {
  readonly size: number;
  /** Written while a member was away. */
  readonly missed: RegionSet;
  /** Writes may have reached only some members here. Each holds old or new data, and parity may match neither. */
  readonly torn: RegionSet;
  /** From here on the members have never been made to agree. What was written there since is whole. */
  freshFrom: number;
  /** The same two, as far as their repair is flushed. */
  savedTorn: RegionSet;
  savedFreshFrom: number;
  /** A resync has ended, and the ledger does not say so yet. */
  isResyncUnrecorded = false;
  /** Counts the changes of members that the ledger must hold before a flush succeeds. */
  changes = 0;
  readonly intent: WriteIntent;
  /** Held by writes, and by whatever reads several members together. */
  readonly lock = new RangeLock();
  /** Set by the array. */
  store: () => Promise<void> = () => Promise.resolve();

  constructor(
    readonly members: readonly Member[],
    { missed, torn, freshFrom }: Found,
  ) {
    [this.size, this.missed, this.torn, this.savedTorn] = [missed.size, missed, torn, torn.copy()];
    this.freshFrom = this.savedFreshFrom = freshFrom < this.size ? freshFrom : Infinity;
    this.intent = new WriteIntent(this.size, missed.unit, () => this.store());
    if (this.isWhole) missed.remove(0, this.size);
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
    return this.savedTorn.copy().addAll(this.intent.marked);
  }

  /** All that some member may lack. */
  get dirty(): RegionSet {
    return this.unsettled.addAll(this.missed).add(this.savedFreshFrom, this.size);
  }

  holds(member: Member, start: number, end: number): boolean {
    return member.isUp && (end <= member.validTo || (member.catchesUp && !this.missed.overlaps(start, end)));
  }

  isSettled(start: number, end: number): boolean {
    return end <= this.freshFrom && !this.torn.overlaps(start, end);
  }

  /** What was not flushed may be on some members only. */
  doubtUnflushed(): void {
    this.savedTorn = this.unsettled;
    this.torn.addAll(this.savedTorn);
    this.freshFrom = this.savedFreshFrom;
  }
}
