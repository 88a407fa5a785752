import type { BlockDevice } from '../../../core/block/block-device.js';
import { Handle } from '../../../core/block/handle.js';
import { asOnlyWriter, requireVacant } from '../../../core/formats/ownership/only-writer.js';
import { systemEnvironment } from '../../../core/runtime/environment.js';
import { at, StackError } from '../../../core/runtime/errors.js';
import { endpointFor, FileDevice, isUri, LoneDisk, withoutSecrets } from '../../../core/transports/index.js';
import { StderrLogger } from '../../system/text/logger.js';

export const environment = systemEnvironment(new StderrLogger());

const alreadyNamed = new WeakSet<Error>();

/** Marks an error that names its device, since a tool may use one device inside the work on another. */
export function named(error: Error): Error {
  alreadyNamed.add(error);
  return error;
}

/**
 * Opens a file or URI for a tool, and names it in errors. `write` holds the lease of the metadata. A device of data has no
 * room for one, so `write data` only refuses one that is leased. `peek` reads a file even while a daemon has it locked.
 */
export async function withDevice<T>(
  name: string,
  use: 'read' | 'write' | 'write data' | 'peek',
  work: (device: BlockDevice) => Promise<T>,
): Promise<T> {
  const place = withoutSecrets(name);
  const writes = use === 'write' || use === 'write data';
  let device: LoneDisk | FileDevice | undefined;
  try {
    device = isUri(name)
      ? await LoneDisk.open(endpointFor(name, process.cwd()), environment)
      : await FileDevice.open(name, { readOnly: !writes, lock: use !== 'peek' });
    if (writes && device.readOnly) throw new StackError('EROFS', `${place} is read-only`);
    const opened = new Handle(device);
    const checked = use === 'write data' ? requireVacant(opened, environment) : Promise.resolve();
    const working = use === 'write' ? asOnlyWriter(opened, environment, work) : checked.then(() => work(opened));
    return await working.catch((error: Error) => Promise.reject(alreadyNamed.has(error) ? error : at(place, error)));
  } catch (error) {
    throw named(error as Error);
  } finally {
    await device?.close();
  }
}
