import { parentPort, workerData } from 'node:worker_threads';
import { Codec, defaultCodecs } from './codecs.js';
import { BLOCK } from './layout.js';
import { packGroup } from './packing.js';
import { type Job, type JobResult, slotOf } from './worker-job.js';

const codecs = defaultCodecs();

function run(job: Job): JobResult {
  const slot = slotOf(workerData as SharedArrayBuffer, job.slot);
  let [read, written] = [0, 0];
  const take = (count: number): Buffer[] => Array.from({ length: count }, () => slot.subarray(read, (read += BLOCK)));
  if ('blocks' in job) return take(job.blocks).map((block) => codecs.fingerprint(block));
  // A packed frame is shorter than its blocks, so it never reaches those still to be read.
  return job.groups.flatMap((count) =>
    packGroup(take(count), job.compression, codecs).flatMap(({ codec, bytes, checksum, blockCount }) => {
      if (codec !== Codec.RAW) written += bytes.copy(slot, written);
      return [codec, bytes.length, checksum, blockCount];
    }),
  );
}

parentPort!.on('message', (job: Job) => parentPort!.postMessage(run(job)));
parentPort!.postMessage([]);
