export interface Timer {
  cancel(): void;
  /** Lets the process end before it is due. */
  unref?(): void;
}

export interface Clock {
  /** Milliseconds on a scale that never goes back. */
  now(): number;
  after(milliseconds: number, callback: () => void): Timer;
  /** Lets waiting I/O run before long work goes on. */
  yield(): Promise<void>;
  /** Use `awake`. A clock that knows no pauses has none. */
  whileAwake?: Clock;
}
