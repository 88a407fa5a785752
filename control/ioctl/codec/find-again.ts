// Finds a device again in a later inventory. By then its name or its number may be another device's.
import type { DiskInfo, Inventory } from './block-layer.js';

/** What a mapped device was last known by. Earlier releases kept only the first two. */
export interface DeviceLabel {
  name: string;
  uuid: string;
  number?: string | undefined;
  firstName?: string | undefined;
}

export type Listing = Pick<Inventory, 'disks' | 'awaited'>;

export function labelOf({ mapped, number }: DiskInfo): DeviceLabel {
  const { name, uuid, firstName } = mapped!;
  return { name, uuid, number, firstName };
}

/**
 * A saved device keeps its number, and may be renamed. A volume keeps its name, and may be renumbered. So does a device
 * that its user must create again.
 */
export function findMapped({ disks = [], awaited = [] }: Listing, label: DeviceLabel): DiskInfo | undefined {
  if (label.uuid) return disks.find(({ mapped }) => mapped?.uuid === label.uuid);
  if (label.number && awaited.includes(label.number)) return undefined;
  return (
    disks.find(({ number, mapped }) => number === label.number && mapped?.firstName === label.firstName) ??
    disks.find(({ mapped }) => mapped?.name === label.name)
  );
}

/** Its device may have been renamed since the record was written. */
export function withPresentLabel<T extends DeviceLabel>(record: T, listing: Listing): T {
  const info = findMapped(listing, record);
  return info ? { ...record, ...labelOf(info) } : record;
}

function findDisk(listing: Listing, last: DiskInfo): DiskInfo | undefined {
  const { disks = [], awaited = [] } = listing;
  if (last.mapped) return findMapped(listing, labelOf(last));
  if (!last.loop) return disks.find(({ kind, source }) => kind === last.kind && source === last.source);
  if (awaited.includes(last.number)) return undefined;
  const found = disks.find(({ number }) => number === last.number);
  const { file, inode } = last.loop;
  return found?.loop?.file === file || (inode && found?.loop?.inode === inode) ? found : undefined;
}

/** Undefined while it is not back. Only a loop device can lose its size in any other way. */
export function findAgain(listing: Listing, last: DiskInfo): DiskInfo | undefined {
  const found = findDisk(listing, last);
  return found?.size === 0 && last.size > 0 && !last.loop ? undefined : found;
}
