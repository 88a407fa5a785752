import { NotOurs } from '../runtime/errors.js';

/** What the daemon remembers about a range of a disk. A fact that is missing is unknown, and never means that all is well. */
export interface Facts {
  /** Whose data lies there, such as `pool 1a2b3c`. It is empty for data that has no id, or whose id was not recorded. */
  readonly id?: string | undefined;
  /** The count that this data has durably reached. */
  readonly generation?: number | undefined;
  /** It lacks writes that the other ranges of its `id` have. */
  readonly isStale?: boolean | undefined;
  /** It may differ from those others, and nothing on the disks says where. */
  readonly isDirty?: boolean | undefined;
  /** Nothing that it holds counts: it is new, or its operator has let another disk in below. */
  readonly isBlank?: boolean | undefined;
  /** It has writes that another range of its `id` lacks. */
  readonly isAhead?: boolean | undefined;
  /** A check has found that it differs from those others. */
  readonly isMismatched?: boolean | undefined;
  /** It has been made to agree with them up to this byte. Set only while nothing on the disks says so. */
  readonly settledTo?: number | undefined;
  /** Which part of an array it holds, and in what layout. */
  readonly place?: string | undefined;
  /** Of a cache's metadata: how far its fast device has come since a slot was last given up. */
  readonly eviction?: string | undefined;
  /** Of a pool's metadata: zeros that a client wrote were stored as blocks that are not mapped. */
  readonly hasZeroHoles?: boolean | undefined;
  /** Its operator has said that whatever it holds now is right. That lasts until an `id` is noted. */
  readonly isAccepted?: boolean | undefined;
  /** The last era that an `era` device has given its writes. Backups name it, so it outlasts all the others. */
  readonly era?: number | undefined;
}

/** What a header says about itself. */
export interface Found {
  /** Empty if it has none, as after a tool has written it anew. */
  readonly id: string;
  readonly generation?: number | undefined;
  /** The id of the data that a command destroyed to make this. */
  readonly replaces?: string | undefined;
}

/** The facts about one range that a line owns. They stay with the disk, so each table that names it meets them. */
export interface RangeFacts {
  readonly known: Facts;
  /** Whether a line has held the range ever since they were noted, as at a reload or a restart. If not, others may have used it. */
  readonly isUnbroken: boolean;
  /** Whether the live table of the line's own device maps straight onto the range. */
  readonly isMapped: boolean;
  /** Called once `isBlank` has been set from outside, before the other disk is let in. */
  onBlank: (() => Promise<void>) | undefined;
  /**
   * Call with what the range holds, before building on it. It throws for a lower generation of the same data. After a
   * restart, or once this line has noted an id, it also throws for other data and for none.
   */
  require(found: Found | undefined): void;
  /** The error for any other doubt about the range. `dmstack accept` then sets `isAccepted`. */
  refuse(problem: string): Error;
  /**
   * Changes some facts, from `prepare` on. Another `id` drops the rest. Calls made in one turn are saved as one.
   * It rejects only if a restart might miss that the range is stale, dirty or blank.
   */
  note(change: Facts): Promise<void>;
  /** For facts that are neither an id nor a warning. They are saved soon, and nothing waits for that. */
  noteSoon(change: Facts): void;
  /** The data has durably reached that generation. It is saved soon, and nothing waits for that. */
  reach(generation: number): void;
  /** Marks as stale each range that had this `id` together with it, and that no table holds now. */
  outdateAbsent(): Promise<void>;
}

/** For pure mappings, and for tools that run without a daemon. */
export const NO_FACTS: RangeFacts = Object.freeze({
  known: {},
  isUnbroken: false,
  isMapped: false,
  onBlank: undefined,
  require() {},
  refuse: (problem: string) => new NotOurs(problem),
  async note() {},
  noteSoon() {},
  reach() {},
  async outdateAbsent() {},
});
