import { codeOf } from '../../../../core/runtime/errors.js';
import type { DeviceMapper } from '../../../ioctl/client/client.js';

/** Starts the work, and resolves with a function that asks for its status. */
export async function startWork<Status>(
  dm: DeviceMapper,
  name: string,
  work: 'scrub' | 'compact',
): Promise<() => Promise<Status>> {
  const ask = async (): Promise<Status> => JSON.parse((await dm.message(name, `${work}-status`))!) as Status;
  await dm.message(name, work);
  return () =>
    ask().catch(async (error: unknown) => {
      if (codeOf(error) !== 'EINVAL') throw error;
      // A restarted daemon knows nothing of it.
      await dm.message(name, work);
      return ask();
    });
}
