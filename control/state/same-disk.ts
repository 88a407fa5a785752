// A WWID may be only stated, or given to two disks. So content has to show that two paths lead to one disk.
import { type BlockDevice, KiB, readBytes, roundDown, SECTOR } from '../../core/block/block-device.js';
import type { Landmark } from '../../core/block/landmark.js';
import { codeOf } from '../../core/runtime/errors.js';

const SAMPLE_BYTES = 4 * KiB;
const HEAD_BYTES = 16 * KiB;
const SPREAD_SAMPLES = 4;
const ALLOCATED_SAMPLES = 8;
/** A sample may differ because it is being written. One that differs this often in a row is another disk's. */
const ATTEMPTS = 5;

interface Sample {
  offset: number;
  length: number;
}

/** The head, the end, an even spread, and the first places that the disk says are allocated. */
export async function samplesOf(device: BlockDevice): Promise<Sample[]> {
  const { size } = device;
  const offsets = Array.from({ length: SPREAD_SAMPLES }, (_, i) =>
    roundDown(Math.floor((Math.max(0, size - SAMPLE_BYTES) / SPREAD_SAMPLES) * (i + 1)), SECTOR),
  );
  let position = 0;
  for (const { length, hole } of size > 0 ? await device.extents(0, size) : []) {
    if (!hole && offsets.length < SPREAD_SAMPLES + ALLOCATED_SAMPLES) offsets.push(position);
    position += length;
  }
  return [{ offset: 0, length: HEAD_BYTES }, ...offsets.map((offset) => ({ offset, length: SAMPLE_BYTES }))];
}

/** NBD has no error of its own for one. */
function mayBeBadSector(error: unknown): boolean {
  return ['ENODATA', 'EIO'].includes(codeOf(error));
}

/** The offset at which the two differ, if they do. */
export async function differenceBetween(
  known: BlockDevice,
  candidate: BlockDevice,
  landmarks: readonly Landmark[],
): Promise<number | undefined> {
  // One of them may have learned that the disk has grown.
  const size = Math.min(known.size, candidate.size);
  const read = (device: BlockDevice, { offset, length }: Sample): Promise<Buffer> =>
    readBytes(device, offset, Math.min(length, size - offset));
  const differs = async (sample: Sample): Promise<boolean> => {
    let suspects: number[] | undefined;
    for (let attempt = 0; attempt < ATTEMPTS && suspects?.length !== 0; attempt++) {
      const before = await read(known, sample);
      const theirs = await read(candidate, sample);
      if (before.equals(theirs)) return false;
      const after = await read(known, sample);
      const sectorDiffers = (at: number): boolean => {
        const sector = theirs.subarray(at, at + SECTOR);
        // A sector that changed while we looked proves nothing.
        return (
          !sector.equals(before.subarray(at, at + SECTOR)) &&
          before.compare(after, at, at + SECTOR, at, at + SECTOR) === 0
        );
      };
      suspects = (suspects ?? Array.from({ length: theirs.length / SECTOR }, (_, i) => i * SECTOR)).filter(
        sectorDiffers,
      );
    }
    return suspects!.length > 0;
  };
  const all = [
    ...(await samplesOf(known)),
    ...(await samplesOf(candidate)),
    ...landmarks.map(([offset]) => ({ offset, length: SECTOR })),
  ].filter(({ offset }) => offset < size);
  const samples = [...new Map(all.map((sample) => [`${sample.offset} ${sample.length}`, sample])).values()];
  const failures: unknown[] = [];
  // A bad sector fails down both paths alike, and says nothing about which disk it is.
  const unlessBad = async (sample: Sample, error: unknown): Promise<boolean> => {
    const failsOn = (device: BlockDevice): Promise<boolean> => read(device, sample).then(() => false, mayBeBadSector);
    if (!mayBeBadSector(error) || !(await failsOn(known)) || !(await failsOn(candidate))) throw error;
    failures.push(error);
    return false;
  };
  const outcomes = await Promise.all(
    samples.map((sample) => differs(sample).catch((error: unknown) => unlessBad(sample, error))),
  );
  if (2 * failures.length > samples.length) throw failures[0];
  return samples[outcomes.indexOf(true)]?.offset;
}
