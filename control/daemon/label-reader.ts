// Reads what udev would find on a device. Nothing is remembered, so a name is right as soon as mkfs has ended.
import type { BlockDevice } from '../../core/block/block-device.js';
import { readLabels } from '../../core/formats/partitions/labels.js';
import { readPartitions } from '../../core/formats/partitions/partition-table.js';
import { MappedDevice, type Mapper } from '../../core/mapper/index.js';
import { asMissing } from '../../core/runtime/dropped.js';
import { awake, settlesWithin } from '../../core/runtime/environment.js';
import type { DiskLabels } from '../ioctl/codec/block-layer.js';

const SILENT_MS = 5000;

async function labelsOf(device: BlockDevice): Promise<DiskLabels> {
  return { ...(await readLabels(device)), partitions: await readPartitions(device) };
}

/** It does not count as a user of a device, so it never makes a removal fail. */
export class LabelReader {
  /** These have one read waiting, and get no other. */
  private readonly silent = new WeakSet<BlockDevice>();

  constructor(private readonly mapper: Mapper) {}

  /** By number. It leaves out the devices that cannot be read now. */
  async read(numbers: readonly string[]): Promise<Record<string, DiskLabels | undefined>> {
    const reads = numbers.map(async (number) => [number, await this.readOne(number)] as const);
    return Object.fromEntries(await Promise.all(reads));
  }

  private async readOne(number: string): Promise<DiskLabels | undefined> {
    const { registry, environment } = this.mapper;
    const device = registry.withNumber(number)?.device;
    if (!device?.size || this.silent.has(device) || (device instanceof MappedDevice && device.suspended))
      return undefined;
    const reading = labelsOf(device).catch(asMissing);
    if (await settlesWithin(awake(environment.clock), SILENT_MS, reading)) return reading;
    this.silent.add(device);
    void reading.then(() => this.silent.delete(device));
    return undefined;
  }
}
