import { type BlockDevice, SECTOR } from '../../../block/block-device.js';
import { settleLeftovers } from '../../../block/handle.js';
import { Mutex } from '../../../runtime/async.js';
import type { Environment } from '../../../runtime/environment.js';
import { Outage } from '../../../runtime/errors.js';
import { Lease } from '../../ownership/lease.js';
import type { BlockManager } from '../blocks/block-manager.js';
import { liveCaches } from '../blocks/live-caches.js';
import { TransactionHandle } from '../blocks/transaction-handle.js';
import type { Superblock, SuperblockFormat } from './superblock-format.js';
import { Transaction } from './transaction.js';

/**
 * The metadata of a target that runs. Each change is committed at once, or does not happen.
 *
 * A commit that failed may have reached the device, so the one before it is put back before any other block is written.
 */
export class LiveStore<Field extends string> {
  /** Undefined on a blank device. */
  committed: Superblock<Field> | undefined;
  private readonly device: TransactionHandle;
  private readonly lease: Lease;
  private readonly newCache: () => BlockManager;
  private readonly turn = new Mutex();
  private blocks: BlockManager;
  private transaction: Transaction<Field> | undefined;
  private isSettled = true;
  private isReleased = false;

  constructor(
    private readonly format: SuperblockFormat<Field>,
    private readonly lower: BlockDevice,
    environment: Environment,
  ) {
    this.lease = new Lease(format.lease, lower, environment);
    this.device = new TransactionHandle(this.lease.device);
    this.newCache = liveCaches(this.device, this.lease, environment.clock);
    this.blocks = this.newCache();
  }

  get isOutOfReach(): boolean {
    return this.lease.isOutOfReach;
  }

  /** As Linux's status has it: the sectors of a block, then the blocks in use and in all. */
  get usage(): string {
    const { allocated, blocks } = this.committed?.spaceMap ?? { allocated: 0, blocks: this.blocks.deviceBlocks };
    return `${4096 / SECTOR} ${allocated}/${blocks}`;
  }

  /** Only reads. Call from `prepare` on. It refuses metadata that the facts about its range do not bear out. */
  async open(): Promise<this> {
    await settleLeftovers(this.lower);
    await this.lease.inspect();
    this.committed = await this.format.find(this.blocks);
    await this.lease.noteFound();
    return this;
  }

  /** For an owner that only reads. */
  watch(): void {
    this.lease.watch();
  }

  /** Becomes the writer, with a first change. */
  async claim(first: (transaction: Transaction<Field>) => Promise<void>): Promise<void> {
    await this.lease.take();
    await this.change(first).catch(async (error: unknown) => {
      await this.release();
      throw error;
    });
  }

  release(): Promise<void> {
    this.isReleased = true;
    return this.lease.release();
  }

  /** Lets go without touching the device. */
  abandon(): void {
    this.isReleased = true;
    this.lease.abandon();
  }

  /** No change runs meanwhile. */
  read<T>(work: (blocks: BlockManager, superblock: Superblock<Field>) => Promise<T>): Promise<T> {
    return this.turn.run(() => work(this.blocks, this.committed!));
  }

  change(work: (transaction: Transaction<Field>) => Promise<void>): Promise<void> {
    return this.turn.run(async () => {
      const { device, lease, format } = this;
      if (this.isReleased) throw new Outage('its table has closed');
      await (this.isSettled ? lease.ensure() : lease.verify());
      try {
        if (!this.isSettled) await this.settle();
        const transaction = (this.transaction ??= await Transaction.open(format, this.blocks, this.committed));
        await work(transaction);
        await transaction.commit(lease.stamp);
        this.committed = format.copy(transaction.superblock);
        await lease.noteCommit();
      } catch (error) {
        this.isSettled = false;
        this.transaction = undefined;
        this.blocks = this.newCache();
        throw error;
      } finally {
        device.reset();
      }
    });
  }

  private async settle(): Promise<void> {
    await this.device.write(0, this.format.encode(this.committed!, this.lease.stamp).sealed());
    await this.device.flush();
    this.isSettled = true;
    await this.lease.noteCommit();
  }
}
