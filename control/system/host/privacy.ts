// Closes the ways in which Node and Linux would hand a process's memory to others. It loads nothing, so that it can come first.
import { writeFileSync } from 'node:fs';

function ignoreSignal(): void {}

/** Node's own answer to SIGUSR1 is a debugger on a TCP port, which asks for no password. */
export function ignoreDebugSignal(): void {
  if (!process.listeners('SIGUSR1').includes(ignoreSignal)) process.on('SIGUSR1', ignoreSignal);
}

/** For a SIGUSR1 that came while Node was starting. A debugger that the user asked for stays. */
export function closeUnaskedDebugger(): void {
  if ([...process.execArgv, process.env.NODE_OPTIONS ?? ''].some((option) => option.includes('--inspect'))) return;
  // This is `inspector.close`, without the time that its module takes to load.
  const close = (): void => (process as { _debugEnd?: () => void })._debugEnd?.();
  close();
  // Another thread opens it, and may be late.
  for (const delayMs of [0, 100, 1000]) setTimeout(close, delayMs).unref();
}

/** A core file then has none of its memory. The programs that it starts inherit that. */
export function keepMemoryOutOfCoreFiles(): void {
  try {
    writeFileSync('/proc/self/coredump_filter', '0');
  } catch {
    // A kernel without this file writes no core files.
  }
}
