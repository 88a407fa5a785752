/** What a selector may know of a path. Multipath owns health, counters, repeat counts and retries. */
export interface PathLoad {
  /** `MAJOR:MINOR`. */
  readonly number: string;
  readonly inFlight: number;
  readonly inFlightBytes: number;
  /** The values of the selector's `pathArguments`. */
  readonly settings: readonly number[];
}

/** Chooses among the live paths of one group. They are never empty, and come least recently chosen first. */
export type Selector = <Path extends PathLoad>(livePaths: readonly Path[], bytes: number) => Path;

export interface SelectorType {
  readonly name: string;
  /** How many arguments a group may give to `create`. */
  readonly maxGroupArguments: number;
  /** What may follow the repeat count of each path. */
  readonly pathArguments: readonly { name: string; min: number; max: number; fallback: number }[];
  /** What the status line adds for each path. */
  readonly pathStatus: readonly ((path: PathLoad) => number)[];
  create(groupArguments: readonly string[]): Selector;
}
