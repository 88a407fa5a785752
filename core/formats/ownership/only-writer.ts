import type { BlockDevice } from '../../block/block-device.js';
import type { Environment } from '../../runtime/environment.js';
import { isTransient } from '../../runtime/errors.js';
import { unlessTransient } from '../../runtime/dropped.js';
import { Lease } from './lease.js';
import type { LeaseFormat } from './lease-format.js';
import { HEAD_BYTES, isBlankHead, LAST_SECTOR, LEASE_PLACES, readHead, recordIn, salvageHead } from './lease-record.js';
import { awaitVacancy, mayWake } from './newcomer.js';
import { holdsSuperblock } from './signatures.js';

const ANY_FORMAT: LeaseFormat = { kind: 'device', place: LAST_SECTOR };

/** A tool may be there to mend a bad sector. */
function readAnyHead(device: BlockDevice): Promise<Buffer> {
  return readHead(device, 0).catch(async (error: Error) =>
    isTransient(error) ? Promise.reject(error) : (await salvageHead(device, 0)).head,
  );
}

/** Refuses a device on which a lease of any format is being renewed. */
export async function requireVacant(device: BlockDevice, environment: Environment): Promise<void> {
  if (device.size > 0) await awaitVacancy(ANY_FORMAT, () => readAnyHead(device), environment);
}

/** Runs a tool's work on the metadata of any format, and holds the lease meanwhile. */
export async function asOnlyWriter<T>(
  device: BlockDevice,
  environment: Environment,
  work: (device: BlockDevice) => Promise<T>,
): Promise<T> {
  // A tool writes to real zones through a descriptor of its own, and a zone may refuse a lease.
  const zones = await device.openZones?.();
  await zones?.close();
  const head = zones || device.size < HEAD_BYTES ? undefined : await readHead(device, 0).catch(unlessTransient);
  if (!head) return requireVacant(device, environment).then(() => work(device));
  // A holder that is only paused watches its own place, so that is where it must find its lease gone.
  for (const place of LEASE_PLACES) {
    if (place === LAST_SECTOR || !mayWake(recordIn(head, place), environment)) continue;
    const left = new Lease({ ...ANY_FORMAT, place }, device, environment);
    await left.inspect();
    await left.take();
    await left.release();
  }
  const lease = new Lease(ANY_FORMAT, device, environment);
  await lease.inspect();
  // The tool may yet refuse to destroy what else the device holds.
  if (isBlankHead(head) || holdsSuperblock(head)) await lease.take();
  else lease.want();
  return work(lease.device).finally(() => lease.release());
}
