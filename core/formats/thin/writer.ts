import { invalid } from '../../runtime/errors.js';
import { type BlockManager, BTreeBuilder } from '../persistent-data/index.js';
import type { DeviceEntry, MappingRun, PoolHeader, PoolSink } from './contents.js';
import { encodeMapping } from './format.js';
import { type ThinDevice, ThinMetadata } from './metadata.js';

/** Writes new metadata, whose space maps and sizes follow from the mappings alone. */
export class MetadataWriter implements PoolSink {
  private metadata!: ThinMetadata;
  private builder!: BTreeBuilder;
  private device!: ThinDevice;
  private nextBlock = 0;
  /** Until a mapping comes out of order, the device's tree is built from the bottom up. */
  private isBuilding = false;

  constructor(private readonly blocks: BlockManager) {}

  async begin({ time, transaction, flags, version, blockSectors, dataBlocks }: PoolHeader): Promise<void> {
    this.metadata = ThinMetadata.create(this.blocks, blockSectors);
    Object.assign(this.metadata.superblock, { time, transaction, flags, version });
    await this.metadata.grow(dataBlocks);
    this.builder = new BTreeBuilder(this.metadata.mappings);
  }

  async beginDevice(device: DeviceEntry): Promise<void> {
    await this.metadata.requireUnused(device.id);
    this.reachTime(device.snapshotTime);
    this.device = { ...device, root: 0, mappedBlocks: 0 };
    this.nextBlock = 0;
    this.isBuilding = true;
  }

  async map({ block, dataBlock, length, time }: MappingRun): Promise<void> {
    const { device, metadata } = this;
    if (dataBlock + length > metadata.dataMap.size)
      throw invalid(
        `data block ${dataBlock + length - 1} is past the end of the pool, which has ${metadata.dataMap.size}`,
      );
    if (block < this.nextBlock && this.isBuilding) {
      await this.endDevice();
      this.builder = new BTreeBuilder(metadata.mappings); // The leaves that the old one knows may now change.
    }
    this.nextBlock = block + length;
    this.reachTime(time);
    for (let i = 0; i < length; i++) {
      if (this.isBuilding) {
        device.mappedBlocks++;
        const storing = this.builder.add(block + i, encodeMapping(dataBlock + i, time));
        if (storing) await storing;
      } else if (await metadata.mappings.get(device.root, block + i))
        throw invalid(`block ${block + i} of device ${device.id} is mapped twice`);
      else await metadata.map(device, block + i, dataBlock + i, time);
    }
  }

  async endDevice(): Promise<void> {
    if (!this.isBuilding) return;
    this.isBuilding = false;
    this.device.root = await this.builder.finish();
    await this.metadata.adopt(this.device);
  }

  end(): Promise<void> {
    return this.metadata.commit();
  }

  /** A mapping from the future would pass as unshared after the next snapshot. */
  private reachTime(time: number): void {
    this.metadata.superblock.time = Math.max(this.metadata.superblock.time, time);
  }
}
