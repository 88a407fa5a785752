// An image holds its zones from byte 0, as a disk does. Then come the write pointers, 4 bytes for each zone in blocks, and a last block
// that describes it. That block stays where it is when the device grows.
import {
  type BlockDevice,
  isPowerOfTwo,
  KiB,
  MiB,
  roundDown,
  roundUp,
  type WriteKind,
  type Zone,
  type ZonedDisk,
} from '../../block/block-device.js';
import { readAgreed } from '../../block/verified-read.js';
import { allFinished, coalesced } from '../../runtime/async.js';
import { invalid, StackError } from '../../runtime/errors.js';
import { bitmapBlocksPerZone, BLOCK, Superblock } from './superblock.js';

const MAGIC = Buffer.from('DMSTKZN1');
const At = { ZONE_BLOCKS: 8, ZONES: 12, CONVENTIONAL: 16 } as const;
const POINTER_BYTES = 4;
const MIN_ZONE_BYTES = 64 * KiB;
const MAX_ZONES = 2 ** 20;

export async function openZonedDisk(device: BlockDevice): Promise<ZonedDisk> {
  const disk = (await device.openZones?.()) ?? (await ImageDisk.find(device));
  if (!disk)
    throw invalid(
      'it is no zoned block device, and no image of one; "dmstack zoned format --zone-size SIZE" makes an image',
    );
  return disk;
}

function isDescription(block: Buffer): boolean {
  return block.subarray(0, MAGIC.length).equals(MAGIC);
}

/** The superblocks say where the zones end. Data may look like a description, and larger zones would end later, so those come first. */
async function findFormerEnd(device: BlockDevice): Promise<Buffer | undefined> {
  const first = new Superblock(await readAgreed(device, 0, BLOCK));
  if (!first.isSoundAt(0)) return undefined;
  const { metaBlocks, bitmapBlocks } = first.sizes;
  for (let zoneBytes = 2 ** Math.floor(Math.log2(device.size)); zoneBytes >= MIN_ZONE_BYTES; zoneBytes /= 2) {
    const zones = bitmapBlocks / bitmapBlocksPerZone(zoneBytes);
    const second = roundUp(metaBlocks * BLOCK, zoneBytes);
    if (!Number.isInteger(zones) || zones * zoneBytes >= device.size || second >= zones * zoneBytes) continue;
    if (!new Superblock(await readAgreed(device, second, BLOCK)).isSoundAt(second)) continue;
    const description = await findDescription(device, zoneBytes, zones);
    if (description) return description;
  }
  return undefined;
}

/** The device had no room for one more zone. Of two descriptions, the later is the newer. */
async function findDescription(device: BlockDevice, zoneBytes: number, zones: number): Promise<Buffer | undefined> {
  const start = zones * zoneBytes;
  const most = zoneBytes + roundUp((zones + 2) * POINTER_BYTES, BLOCK) + BLOCK;
  for (let end = Math.min(start + most, roundDown(device.size, BLOCK)); end > start; end -= MiB) {
    const from = Math.max(start, end - MiB);
    const bytes = await readAgreed(device, from, end - from);
    for (let at = bytes.length - BLOCK; at >= 0; at -= BLOCK) {
      const block = bytes.subarray(at, at + BLOCK);
      const fits = block.readUInt32LE(At.ZONE_BLOCKS) * BLOCK === zoneBytes && block.readUInt32LE(At.ZONES) === zones;
      if (fits && isDescription(block)) return block;
    }
  }
  return undefined;
}

/** Refuses what a host-managed disk would. */
export class ImageDisk implements ZonedDisk {
  private readonly pointers: Buffer;
  private readonly unsaved = new Set<number>();
  private readonly writing = new Set<number>();
  private isNew = false;

  private constructor(
    readonly device: BlockDevice,
    readonly zoneBytes: number,
    private readonly zones: number,
    private readonly conventional: number,
  ) {
    this.pointers = Buffer.alloc(roundUp(zones * POINTER_BYTES, BLOCK));
  }

  /** The zones that fit on a device. */
  static capacityOf({ size }: BlockDevice, zoneBytes: number): number {
    if (!isPowerOfTwo(zoneBytes) || zoneBytes < MIN_ZONE_BYTES)
      throw invalid('the zone size must be a power of two, of 64K or more');
    const zones = Math.floor((size - BLOCK - roundUp(Math.floor(size / zoneBytes) * POINTER_BYTES, BLOCK)) / zoneBytes);
    if (zones > MAX_ZONES) throw invalid(`that makes ${zones} zones, and the limit is ${MAX_ZONES}; use larger zones`);
    return Math.max(0, zones);
  }

  /** It is known as an image only after `describe`. The first zones are the conventional ones. */
  static blank(device: BlockDevice, zoneBytes: number, conventional: number): ImageDisk {
    const image = new ImageDisk(device, zoneBytes, ImageDisk.capacityOf(device, zoneBytes), conventional);
    if (conventional >= image.zones)
      throw invalid(`there is room for only ${image.zones} zones; make the image larger, or the zones smaller`);
    for (let at = 0; at < image.pointers.length; at += BLOCK) image.unsaved.add(at);
    image.isNew = true;
    return image;
  }

  static async find(device: BlockDevice): Promise<ImageDisk | undefined> {
    if (device.size < BLOCK) return undefined;
    const end = await readAgreed(device, roundDown(device.size, BLOCK) - BLOCK, BLOCK);
    const last = isDescription(end) ? end : await findFormerEnd(device);
    if (!last) return undefined;
    const zoneBytes = last.readUInt32LE(At.ZONE_BLOCKS) * BLOCK;
    const zones = last.readUInt32LE(At.ZONES);
    if (zones > ImageDisk.capacityOf(device, zoneBytes))
      throw invalid(`the image claims ${zones} zones, which do not fit in it`);
    return new ImageDisk(device, zoneBytes, zones, last.readUInt32LE(At.CONVENTIONAL));
  }

  async describe(): Promise<void> {
    const last = Buffer.concat([MAGIC], BLOCK);
    last.writeUInt32LE(this.zoneBytes / BLOCK, At.ZONE_BLOCKS);
    last.writeUInt32LE(this.zones, At.ZONES);
    last.writeUInt32LE(this.conventional, At.CONVENTIONAL);
    await this.device.write(roundDown(this.device.size, BLOCK) - BLOCK, last);
    await this.flush();
  }

  /** Pointers that were never flushed are forgotten, as a disk forgets its cache. */
  async report(): Promise<Zone[]> {
    if (!this.isNew) {
      this.pointers.set(await readAgreed(this.device, this.zones * this.zoneBytes, this.pointers.length));
      this.unsaved.clear();
    }
    return Array.from({ length: this.zones }, (_, zone) => ({
      kind: zone < this.conventional ? 'conventional' : 'sequential',
      written: Math.min(this.zoneBytes, this.writtenIn(zone)),
    }));
  }

  read(offset: number, into: Buffer): Promise<void> {
    return this.device.read(offset, into);
  }

  async write(offset: number, data: Buffer, writeKind?: WriteKind): Promise<void> {
    const { zoneBytes, writing } = this;
    const zone = Math.floor(offset / zoneBytes);
    const at = offset % zoneBytes;
    if (offset + data.length <= this.conventional * zoneBytes) return this.device.write(offset, data, writeKind);
    if (
      zone < this.conventional ||
      zone >= this.zones ||
      writing.has(zone) ||
      at !== this.writtenIn(zone) ||
      at + data.length > zoneBytes
    )
      throw new StackError('EIO', `the write at byte ${offset} is not at the write pointer of zone ${zone}`);
    writing.add(zone);
    await this.device.write(offset, data, writeKind).finally(() => writing.delete(zone));
    this.point(zone, at + data.length);
  }

  async reset(zone: number): Promise<void> {
    if (this.writtenIn(zone) > 0 && !this.device.traits.refusesDiscard)
      await this.device.discard(zone * this.zoneBytes, this.zoneBytes);
    this.point(zone, 0);
  }

  readonly flush = coalesced(async () => {
    const { device, pointers, unsaved } = this;
    const pages = [...unsaved];
    unsaved.clear();
    try {
      await allFinished(
        pages.map((at) =>
          device.write(this.zones * this.zoneBytes + at, Buffer.from(pointers.subarray(at, at + BLOCK)), 'metadata'),
        ),
      );
      await device.flush();
    } catch (error) {
      for (const at of pages) unsaved.add(at);
      throw error;
    }
  });

  async close(): Promise<void> {}

  private writtenIn(zone: number): number {
    return this.pointers.readUInt32LE(zone * POINTER_BYTES) * BLOCK;
  }

  private point(zone: number, written: number): void {
    this.pointers.writeUInt32LE(written / BLOCK, zone * POINTER_BYTES);
    this.unsaved.add(roundDown(zone * POINTER_BYTES, BLOCK));
  }
}
