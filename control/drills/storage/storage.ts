/** What lies behind the paths of a drill. Each path has a gateway or a port of its own. */
export interface Storage {
  start(): Promise<void>;
  uriOf(path: string): string;
  isRunning(path: string): boolean;
  kill(path: string): Promise<void>;
  /** With `dropsWrites`, it acknowledges writes and loses them from then on. */
  restart(path: string, dropsWrites?: boolean): Promise<void>;
  setFrozen(path: string, isFrozen: boolean): void;
  /** What the disk itself holds. */
  content(): Promise<Buffer>;
  /** Ends everything at once, also what is frozen. */
  close(): Promise<void>;
}
