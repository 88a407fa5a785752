import { setTimeout as sleep } from 'node:timers/promises';
import { codeOf } from '../../../../core/runtime/errors.js';
import type { DeviceMapper } from '../../../ioctl/client/client.js';
import { ToolClient } from '../../../multipath/multipathd/protocol.js';
import type { Folder } from '../../../system/site/folder.js';
import type { Status as StackStatus } from '../../../system/text/status.js';
import type { Progress } from '../../terminal/progress.js';

const POLL_MS = 100;
/** The states of a volume that is on its way back, or has just come. */
const COMING = ['starting', 'waiting', 'suspended', 'running'];

export interface WorkClient extends Pick<DeviceMapper, 'message'> {
  stackStatus(): Promise<StackStatus>;
}

export function workClient(dm: DeviceMapper, { multipathdSocket }: Folder): WorkClient {
  return {
    message: dm.message.bind(dm),
    async stackStatus() {
      const tools = new ToolClient(multipathdSocket);
      const { stdout } = await tools.run('status', []).finally(() => tools.close());
      return JSON.parse(stdout) as StackStatus;
    },
  };
}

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

/** Starts the work, and resolves with a function that asks for its status, and waits for the volume after a restart. */
export async function startWork<Status>(
  client: WorkClient,
  name: string,
  work: 'scrub' | 'compact',
): Promise<() => Promise<Status>> {
  const ask = async (): Promise<Status> => JSON.parse((await client.message(name, `${work}-status`))!) as Status;
  const askOrBegin = (): Promise<Status> =>
    ask().catch(async (error: unknown) => {
      if (codeOf(error) !== 'EINVAL') throw error;
      // A restarted daemon knows nothing of it.
      await client.message(name, work);
      return ask();
    });
  const isComing = async (): Promise<boolean> =>
    (await client.stackStatus()).items.some(
      (item) => item.name === name && item.target === 'vdo' && COMING.includes(item.state),
    );
  await client.message(name, work);
  return async () => {
    for (; ; await sleep(POLL_MS)) {
      try {
        return await askOrBegin();
      } catch (error) {
        if (!['ENXIO', 'EBUSY'].includes(codeOf(error)) || !(await isComing())) throw error;
      }
    }
  };
}
