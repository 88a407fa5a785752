import type { BlockManager } from '../blocks/block-manager.js';
import { MAX_METADATA_BLOCKS, MetadataSpaceMap } from '../space-maps/metadata-space-map.js';
import { TransactionManager } from '../transactions/transaction-manager.js';
import type { Superblock, SuperblockFormat } from './superblock-format.js';

/** Metadata that is open for changes. After an error it must be opened anew. */
export class Transaction<Field extends string> {
  private constructor(
    private readonly format: SuperblockFormat<Field>,
    readonly manager: TransactionManager,
    readonly spaceMap: MetadataSpaceMap,
    readonly superblock: Superblock<Field>,
  ) {}

  /** Without a superblock it begins new metadata. It takes in what the device has grown by. */
  static async open<Field extends string>(
    format: SuperblockFormat<Field>,
    blocks: BlockManager,
    committed?: Superblock<Field>,
  ): Promise<Transaction<Field>> {
    const manager = new TransactionManager(blocks);
    const spaceMap = committed
      ? await MetadataSpaceMap.open(manager, committed.spaceMap)
      : MetadataSpaceMap.create(manager);
    const usable = Math.min(blocks.deviceBlocks, MAX_METADATA_BLOCKS);
    if (usable > manager.counts.size) manager.counts.grow(usable);
    return new Transaction(format, manager, spaceMap, committed ? format.copy(committed) : format.blank());
  }

  async commit(stamp?: Buffer): Promise<void> {
    this.superblock.spaceMap = await this.spaceMap.save();
    await this.manager.commit(this.format.encode(this.superblock, stamp));
  }
}
