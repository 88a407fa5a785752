// Keeps signals waiting while a restart leaves the process without handlers. `native/restart/` says which, and how.
import { existsSync } from 'node:fs';
import { join } from 'node:path';
import { nativeFolder, restartCalls } from '../../../core/runtime/native.js';

const LIBRARY = join(nativeFolder, 'libdmstack-signals.so');

/** What must be preloaded into this installation's Node, so that held signals stay held. */
export function signalLibrary(): string | undefined {
  return existsSync(LIBRARY) ? LIBRARY : undefined;
}

/** In the old code. Those that came earlier still reach their listeners. */
export function holdSignals(): void {
  restartCalls!.now.holdSignals();
}

/** In the new code, once it listens for them all. Those that have waited then arrive. */
export function releaseSignals(): void {
  restartCalls!.now.releaseSignals();
}
