// Why a program cannot have a device for itself, as O_EXCL asks.
import { exportNameOf, isDiskDevice } from '../../../core/target-api/disk-names.js';
import type { DiskInfo } from './block-layer.js';

/** A table on a partition uses the whole too, and one on the whole each partition. */
function holdersOf(disks: readonly DiskInfo[], number: string): NonNullable<DiskInfo['mapped']>[] {
  const whole = disks.find((disk) => disk.number === number)?.partition?.whole;
  const parts = disks.flatMap((disk) => (disk.partition?.whole === number ? disk.number : []));
  const overlaps = (lower: string): boolean => lower === number || lower === whole || parts.includes(lower);
  return disks.flatMap(({ lowers, mapped }) => (mapped && lowers.some(overlaps) ? mapped : []));
}

export function namedDisksOn(disks: readonly DiskInfo[], number: string): string[] {
  return holdersOf(disks, number).filter(isDiskDevice).map(exportNameOf);
}

/** Undefined if no table uses it. */
export function whyInUse(disks: readonly DiskInfo[], number: string): string | undefined {
  const [holder] = holdersOf(disks, number);
  if (!holder) return undefined;
  const disk = disks.find((some) => some.number === number);
  const name = disk?.mapped?.name ?? disk?.kernelName ?? number;
  const [named] = namedDisksOn(disks, number);
  const refusal = `${name} cannot be opened exclusively`;
  if (!named) return `${refusal}, since the mapped device ${holder.name} lies on it; use that, or remove it first`;
  return (
    `${refusal}, since it has named disks such as ${named}; ` +
    `make one with "dmstack disk create ${name}/NAME --size SIZE", and use /dev/${name}/NAME`
  );
}
