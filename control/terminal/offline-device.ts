import type { BlockDevice } from '../../core/block/block-device.js';
import { Handle } from '../../core/block/handle.js';
import { asOnlyWriter } from '../../core/formats/only-writer.js';
import { systemEnvironment } from '../../core/runtime/environment.js';
import { at, StackError } from '../../core/runtime/errors.js';
import { endpointFor, FileDevice, isUri, LoneDisk, withoutSecrets } from '../../core/transports/index.js';
import { StderrLogger } from '../text/logger.js';

export const environment = systemEnvironment(new StderrLogger());

const alreadyNamed = new WeakSet<Error>();

/** Marks an error that names its device, since a tool may use one device inside the work on another. */
export function named(error: Error): Error {
  alreadyNamed.add(error);
  return error;
}

/** Opens a file or URI for a tool, and names it in errors. `peek` reads a file even while a daemon has it locked. */
export async function withDevice<T>(
  name: string,
  use: 'read' | 'write' | 'peek',
  work: (device: BlockDevice) => Promise<T>,
): Promise<T> {
  const place = withoutSecrets(name);
  let device: LoneDisk | FileDevice | undefined;
  try {
    device = isUri(name)
      ? await LoneDisk.open(endpointFor(name, process.cwd()), environment)
      : await FileDevice.open(name, { readOnly: use !== 'write', lock: use !== 'peek' });
    if (use === 'write' && device.readOnly) throw new StackError('EROFS', `${place} is read-only`);
    const opened = new Handle(device);
    const working = use === 'write' ? asOnlyWriter(opened, environment, () => work(opened)) : work(opened);
    return await working.catch((error: Error) => Promise.reject(alreadyNamed.has(error) ? error : at(place, error)));
  } catch (error) {
    throw named(error as Error);
  } finally {
    await device?.close();
  }
}
