import { formatSize } from '../../../../conf/text/sizes.js';
import type { CompactStatus } from '../../../../core/volume/index.js';
import { at, StackError } from '../../../../core/runtime/errors.js';
import { print, printJson } from '../../terminal/io.js';
import { Progress } from '../../terminal/progress.js';
import { followWork, startWork, type WorkClient } from './long-work.js';

export function followCompaction(statusOf: () => CompactStatus | Promise<CompactStatus>): Promise<CompactStatus> {
  return followWork(statusOf, new Progress('packing', { speaksToLogs: true }), ({ blocksDone }) => blocksDone);
}

export async function compact(client: WorkClient, name: string, asJson: boolean): Promise<void> {
  const { error, usedBytesBefore, usedBytes } = await followCompaction(await startWork(client, name, 'compact'));
  if (error) throw at(name, new StackError('EIO', `packing stopped early, and nothing is lost: ${error}`));
  if (asJson) printJson({ physicalBytesUsedBefore: usedBytesBefore, physicalBytesUsed: usedBytes });
  else print(`${name} used ${formatSize(usedBytesBefore)}, and now uses ${formatSize(usedBytes)}.\n`);
}
