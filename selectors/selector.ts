/** What a selector may know of a path. Multipath owns health, counters, repeat counts and retries. */
export interface PathLoad {
  /** `MAJOR:MINOR`. */
  readonly number: string;
  readonly inFlight: number;
  readonly inFlightBytes: number;
  /** The values of the selector's `pathArguments`. */
  readonly settings: readonly number[];
  /** One bit for each CPU, for a selector that takes a mask. */
  readonly cpus?: bigint | undefined;
}

/** What a selector may ask of the process. */
export interface SelectorHost {
  /** Milliseconds. */
  now(): number;
  /** The CPU that is sending the request. */
  cpu(): number;
}

export interface Selector {
  /** Chooses among the live paths of one group. They are never empty, and come least recently chosen first. */
  <Path extends PathLoad>(livePaths: readonly Path[], bytes: number): Path;
  /** Told of each request that a path has carried out. */
  onAnswer?(path: PathLoad, sentAt: number, livePaths: number): void;
  /** What the status line adds for a path, after the type's `pathStatus`. */
  statusOf?(path: PathLoad): number[];
}

export interface NumericArgument {
  readonly name: string;
  readonly min: number;
  readonly max: number;
  readonly fallback: number;
}

export interface SelectorType {
  readonly name: string;
  /** How many arguments a group may give to `create`. */
  readonly maxGroupArguments: number;
  /** Set if they are numbers. `create`, the table and the status then get all of them. */
  readonly groupSettings?: readonly NumericArgument[];
  /** What comes first for each path, if not a repeat count that the table shows. */
  readonly firstPathArgument?: 'hidden repeat count' | 'CPU mask';
  /** What may follow that. */
  readonly pathArguments: readonly NumericArgument[];
  /** What the status line adds for each path. */
  readonly pathStatus: readonly ((path: PathLoad) => number)[];
  create(groupArguments: readonly string[], host: SelectorHost, paths: readonly PathLoad[]): Selector;
}
