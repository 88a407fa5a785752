import { type BlockDevice, SECTOR, type Zone, type ZonedDisk } from '../../block/block-device.js';
import { invalid } from '../../runtime/errors.js';
import { native } from '../../runtime/native.js';
import type { Descriptor } from './descriptor.js';
import { failure } from './facts.js';

const ZONES_PER_REPORT = 1024;
/** Of Linux's `blk_zone_report` and `blk_zone`. */
const HEADER_BYTES = 16;
const ZONE_BYTES = 64;
const At = { START: 0, LENGTH: 8, POINTER: 16, TYPE: 24, CONDITION: 25, CAPACITY: 32 } as const;
const CONVENTIONAL = 1;
const Condition = { READ_ONLY: 0xd, FULL: 0xe, OFFLINE: 0xf } as const;

type DirectDevice = BlockDevice & { file: Descriptor; close(): Promise<void> };

/** `device` is open below the page cache, which would write in an order of its own. */
export class ZonedBlockDevice implements ZonedDisk {
  constructor(
    readonly device: DirectDevice,
    readonly zoneBytes: number,
  ) {}

  read(offset: number, into: Buffer): Promise<void> {
    return this.device.read(offset, into);
  }

  write(offset: number, data: Buffer): Promise<void> {
    return this.device.write(offset, data);
  }

  flush(): Promise<void> {
    return this.device.flush();
  }

  close(): Promise<void> {
    return this.device.close();
  }

  async report(): Promise<Zone[]> {
    const { device, zoneBytes } = this;
    const zones = [] as Zone[];
    const report = Buffer.alloc(HEADER_BYTES + ZONES_PER_REPORT * ZONE_BYTES);
    while (zones.length * zoneBytes < device.size) {
      const count = await device.file.call('read', (fd) =>
        native.onOwnThread.reportZones(fd, (zones.length * zoneBytes) / SECTOR, report),
      );
      if (count < 0) throw failure(`${device.file.path}: cannot list its zones`, count);
      if (count === 0) break;
      for (let i = 0; i < count; i++) zones.push(this.decode(report.subarray(HEADER_BYTES + i * ZONE_BYTES)));
    }
    return zones;
  }

  async reset(zone: number): Promise<void> {
    const { file } = this.device;
    const sectors = this.zoneBytes / SECTOR;
    const result = await file.call('range', (fd) => native.onOwnThread.resetZones(fd, zone * sectors, sectors));
    if (result < 0) throw failure(`${file.path}: cannot reset zone ${zone}`, result);
  }

  private decode(zone: Buffer): Zone {
    const bytesAt = (at: number): number => Number(zone.readBigUInt64LE(at)) * SECTOR;
    const condition = zone[At.CONDITION];
    const capacity = bytesAt(At.CAPACITY);
    if (bytesAt(At.LENGTH) !== this.zoneBytes || condition === Condition.READ_ONLY || condition === Condition.OFFLINE)
      return { kind: 'unusable', written: 0 };
    if (capacity > 0 && capacity < this.zoneBytes)
      throw invalid('its zones cannot be filled to their end, which dm-zoned needs');
    if (zone[At.TYPE] === CONVENTIONAL) return { kind: 'conventional', written: 0 };
    return {
      kind: 'sequential',
      written: condition === Condition.FULL ? this.zoneBytes : bytesAt(At.POINTER) - bytesAt(At.START),
    };
  }
}
