export interface Holder {
  /** As the storage names it. */
  name: string;
  /** It is only the mark that a holder left, and anybody may take the storage. */
  isVacancy?: boolean;
  /** It has no connection left to write through, and the storage is being kept for it. */
  isAway?: boolean;
}

/** What one kind of storage does to keep other hosts out. Any call may fail while the storage is away. */
export interface Fence {
  /** The WWID. */
  readonly disk: string;
  /** Whether another daemon could have our name. */
  readonly mayHaveNamesake: boolean;
  /** What `holder` gives while we hold it. */
  name(): string;
  describe(holder: string): string;
  holder(): Promise<Holder | undefined>;
  /** Rejects if the storage could not tell that holder from us. */
  requireDistinctFrom?(holder: Holder): Promise<void>;
  /** Afterwards no write of `from` lands. It fails with EPERM or EBUSY if somebody else was quicker. */
  take(from: Holder | undefined): Promise<void>;
  isHeld(): Promise<boolean>;
  /** For storage that is held by a connection: it stays that holder's without one, until the next `take` or `release`. */
  keepFor?(holder: string): Promise<void>;
  /** Refuses our own writes, until `leave`. */
  stopWrites(): void;
  /** What a release must leave behind, so that a holder that was fenced and has not noticed stays out. */
  vacancyAfter?(from: Holder): string | undefined;
  release(vacancy: string | undefined): Promise<void>;
  /** Ends the reservation on our side. */
  leave(): void;
}
