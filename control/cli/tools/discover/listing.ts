// Opens each disk behind a port, for its identity and its size.
import type { Identity } from '../../../../core/protocols/initiator/connection.js';
import { ignore } from '../../../../core/runtime/async.js';
import { systemClock } from '../../../../core/runtime/environment.js';
import { codeOf } from '../../../../core/runtime/errors.js';
import { DEFAULT_TIMEOUT_MS, type Route } from '../../../../core/transports/index.js';

export const TIMING = { clock: systemClock, timeoutMs: (): number => DEFAULT_TIMEOUT_MS };

export interface FoundDisk {
  lun: number;
  size: number;
  identity: Identity;
}

/** Leaves out LUNs that are not disks, and tells `onFailure` of those that cannot be opened. */
export async function disksBehind(
  { port, portal }: Route,
  onFailure: (lun: number, error: unknown) => void,
): Promise<FoundDisk[]> {
  if (port.obstacle) throw port.obstacle;
  const options = { ...TIMING, onLost: ignore };
  let session = await portal.openPort(port, options);
  try {
    const disks: FoundDisk[] = [];
    for (const lun of await session.list()) {
      try {
        const identity = await session.identify(lun);
        if (identity) disks.push({ lun, identity, size: await session.sizeOf(lun) });
      } catch (error) {
        onFailure(lun, error);
        if (codeOf(error) !== 'ENOTCONN') continue;
        await session.close();
        session = await portal.openPort(port, options);
        await session.list();
      }
    }
    return disks;
  } finally {
    await session.close();
  }
}
