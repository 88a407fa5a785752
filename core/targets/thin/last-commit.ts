import { type BlockDevice, SECTOR } from '../../block/block-device.js';
import { Lease } from '../../formats/ownership/lease.js';
import { BLOCK_BYTES, type BlockManager, liveCaches, TransactionHandle } from '../../formats/persistent-data/index.js';
import {
  encodeSuperblock,
  findSuperblock,
  NEEDS_CHECK,
  POOL_LEASE,
  type Superblock,
  ThinMetadata,
} from '../../formats/thin/index.js';
import type { Environment } from '../../runtime/environment.js';

/**
 * The last commit of a pool, from which its metadata can be built again after the device has failed a request.
 *
 * A commit that failed may have reached the device. So until `settle` has put this one back, the pool may write no
 * block that this one leaves free.
 */
export class LastCommit {
  readonly device: TransactionHandle;
  readonly lease: Lease;
  private readonly newCache: () => BlockManager;
  isSettled = true;
  /** Undefined on a blank device. */
  private superblock: Superblock | undefined;

  constructor(
    lower: BlockDevice,
    private readonly blockBytes: number,
    environment: Environment,
  ) {
    this.lease = new Lease(POOL_LEASE, lower, environment);
    this.device = new TransactionHandle(this.lease.device);
    this.newCache = liveCaches(this.device, this.lease, environment.clock);
  }

  get exists(): boolean {
    return this.superblock !== undefined;
  }

  async read(): Promise<void> {
    this.device.reset();
    this.superblock = await findSuperblock(this.newCache());
  }

  /** On a blank device it begins a new pool, which the first commit writes. */
  async load(): Promise<ThinMetadata> {
    this.device.reset();
    const blocks = this.newCache();
    return this.superblock
      ? ThinMetadata.open(blocks, this.superblock)
      : ThinMetadata.create(blocks, this.blockBytes / SECTOR);
  }

  /** Writes it again, with the present stamp. */
  async settle(): Promise<void> {
    const { device, lease, superblock } = this;
    await lease.verify();
    this.isSettled = false;
    if (superblock) superblock.uuid = lease.stamp;
    await device.write(0, superblock ? encodeSuperblock(superblock).sealed() : Buffer.alloc(BLOCK_BYTES));
    await device.flush();
    device.reset();
    this.isSettled = true;
    if (superblock) await lease.noteCommit();
  }

  async replaceWith(metadata: ThinMetadata): Promise<void> {
    metadata.superblock.uuid = this.lease.stamp;
    await metadata.commit();
    this.device.reset();
    this.superblock = { ...metadata.superblock };
    await this.lease.noteCommit();
  }

  /** Goes by what the device holds, which may be the commit that failed. */
  async markNeedsCheck(): Promise<ThinMetadata> {
    this.device.reset();
    const blocks = this.newCache();
    const metadata = await ThinMetadata.open(blocks);
    metadata.superblock.flags |= NEEDS_CHECK;
    await blocks.commit(encodeSuperblock(metadata.superblock));
    this.superblock = { ...metadata.superblock };
    this.isSettled = true;
    return metadata;
  }
}
