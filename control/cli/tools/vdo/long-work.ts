import { setTimeout as sleep } from 'node:timers/promises';
import { codeOf } from '../../../../core/runtime/errors.js';
import type { DeviceMapper } from '../../../ioctl/client/client.js';
import type { Progress } from '../../terminal/progress.js';

const POLL_MS = 100;

/** Shows the progress of the work, and resolves with its status once it has ended. */
export async function followWork<Status extends { running: boolean; totalBlocks: number }>(
  statusOf: () => Status | Promise<Status>,
  progress: Progress,
  blocksDoneIn: (status: Status) => number,
): Promise<Status> {
  try {
    for (;;) {
      const status = await statusOf();
      if (!status.running) return status;
      progress.update(blocksDoneIn(status), status.totalBlocks);
      await sleep(POLL_MS);
    }
  } finally {
    progress.end();
  }
}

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
