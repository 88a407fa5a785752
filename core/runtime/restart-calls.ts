/** `native/restart.c` says what each does. Each gives its result, or a negative errno. */
export interface RestartCalls {
  now: {
    duplicate(fd: number): number;
    setInherited(fd: number, isInherited: number): number;
    memoryFile(): number;
    holdSignals(): number;
    releaseSignals(): number;
    execute(words: readonly Buffer[], environment: readonly Buffer[]): number;
  };
}
