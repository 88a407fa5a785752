// Users call a volume's disk VOLUME/DISK. Linux allows no slash in the name of a mapped device, so that has a colon.

/** No other device has a UUID that begins so. */
export const DISK_UUID_PREFIX = 'DMSTACK-DISK-';

export function isDiskDevice({ uuid }: { uuid: string }): boolean {
  return uuid.startsWith(DISK_UUID_PREFIX);
}

/** `disk` is `DISK` or `DISK@SNAPSHOT`. */
export function deviceNameOf(volume: string, disk: string): string {
  return `${volume}:${disk}`;
}

/** Takes both spellings. A disk's own name has neither sign. */
export function splitDiskName(name: string): [volume: string, disk: string] | undefined {
  const [, volume, disk] = /^([^/]+)[/:]([^/:]+)$/.exec(name) ?? [];
  return volume && disk ? [volume, disk] : undefined;
}

/** What users call any mapped device. */
export function exportNameOf(device: { name: string; uuid: string }): string {
  return (isDiskDevice(device) && splitDiskName(device.name)?.join('/')) || device.name;
}

/** Whether it is a disk that is still being filled, and has no name yet. */
export function isStagedDevice(device: { name: string; uuid: string }): boolean {
  return isDiskDevice(device) && Boolean(splitDiskName(device.name)?.[1].startsWith('.'));
}
