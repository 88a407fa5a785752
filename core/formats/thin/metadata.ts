import { Damage, invalid, StackError } from '../../runtime/errors.js';
import {
  type BlockManager,
  BTree,
  decodeRoot,
  DiskSpaceMap,
  MAX_METADATA_BLOCKS,
  MetadataSpaceMap,
  packU64,
  readU64,
  TransactionManager,
} from '../persistent-data/index.js';
import {
  dataBlockAt,
  decodeDetails,
  type Details,
  DETAILS_BYTES,
  encodeDetails,
  encodeMapping,
  encodeSuperblock,
  MAPPING_BYTES,
  MAX_TIME,
  readSuperblock,
  type Superblock,
  VERSION,
} from './format.js';

const NO_MAP = decodeRoot(Buffer.alloc(32));

export interface ThinDevice extends Details {
  readonly id: number;
  /** Of its mappings. */
  root: number;
}

function bitOf(id: number): number {
  return 1 << (id % 32);
}

/** A request that was turned down before it changed anything. After any other error, the transaction is lost. */
export class Refusal extends StackError {}

/** The devices and mappings of a pool, changed in transactions by one task at a time. */
export class ThinMetadata {
  /** Whether there is anything to commit. */
  changed = false;
  /** Told of each data block that loses its last reference. */
  onFreed: ((dataBlock: number) => void) | undefined;
  readonly mappings: BTree;
  private readonly roots: BTree;
  private readonly details: BTree;
  /** Devices in use. Their roots and details reach the trees at the commit. */
  private readonly devices = new Map<number, ThinDevice>();
  private readonly changedDevices = new Set<ThinDevice>();

  private constructor(
    readonly transactions: TransactionManager,
    readonly metadataMap: MetadataSpaceMap,
    readonly dataMap: DiskSpaceMap,
    readonly superblock: Superblock,
  ) {
    this.mappings = new BTree(transactions, {
      bytes: MAPPING_BYTES,
      retain: (values) => this.countMappings(values, 1),
      release: (values) => this.countMappings(values, -1),
    });
    this.roots = new BTree(transactions, {
      bytes: 8,
      retain(values) {
        for (let at = 0; at < values.length; at += 8) transactions.counts.add(readU64(values, at), 1);
      },
      release: async (values) => {
        for (let at = 0; at < values.length; at += 8) await this.mappings.destroy(readU64(values, at));
      },
    });
    this.details = new BTree(transactions, { bytes: DETAILS_BYTES });
  }

  /** An empty pool of no blocks, which exists on the device from its first commit. */
  static create(blocks: BlockManager, blockSectors: number): ThinMetadata {
    const transactions = new TransactionManager(blocks);
    const metadata = new ThinMetadata(
      transactions,
      MetadataSpaceMap.create(transactions),
      DiskSpaceMap.create(transactions),
      {
        flags: 0,
        uuid: Buffer.alloc(16),
        version: VERSION,
        time: 0,
        transaction: 0n,
        heldRoot: 0,
        dataMap: NO_MAP,
        metadataMap: NO_MAP,
        mappingRoot: 0,
        detailsRoot: 0,
        blockSectors,
        compatibleFeatures: 0,
      },
    );
    metadata.superblock.mappingRoot = metadata.roots.createNode().number;
    metadata.superblock.detailsRoot = metadata.details.createNode().number;
    metadata.changed = true;
    return metadata;
  }

  /** With `committed`, as it was at that commit, whatever superblock the device holds. */
  static async open(blocks: BlockManager, committed?: Superblock): Promise<ThinMetadata> {
    const superblock = committed ? { ...committed } : await readSuperblock(blocks);
    const transactions = new TransactionManager(blocks);
    const metadataMap = await MetadataSpaceMap.open(transactions, superblock.metadataMap);
    const dataMap = await DiskSpaceMap.open(transactions, superblock.dataMap);
    return new ThinMetadata(transactions, metadataMap, dataMap, superblock);
  }

  /** A device that `device` has found before. */
  known(id: number): ThinDevice | undefined {
    return this.devices.get(id);
  }

  async device(id: number): Promise<ThinDevice> {
    const known = this.devices.get(id);
    if (known) return known;
    const details = await this.details.get(this.superblock.detailsRoot, id);
    if (!details) throw new Refusal('ENODATA', `the pool has no device ${id}; the message create_thin makes one`);
    const root = await this.roots.get(this.superblock.mappingRoot, id);
    if (!root) throw new Damage(`device ${id} has no mapping tree`);
    const device = { id, root: readU64(root), ...decodeDetails(details) };
    this.devices.set(id, device);
    return device;
  }

  async requireUnused(id: number): Promise<void> {
    if (this.devices.has(id) || (await this.details.get(this.superblock.detailsRoot, id)))
      throw new Refusal('EEXIST', `the pool already has a device ${id}; choose another id`);
  }

  /** Takes over a reference to the root. */
  async adopt(device: ThinDevice): Promise<void> {
    this.devices.set(device.id, device);
    await this.beginChange(device);
  }

  async createThin(id: number): Promise<void> {
    await this.requireUnused(id);
    // A saved table knows its device by when that was made, so a second one with its id must be made later.
    if ((this.superblock.deletedIds ?? 0) & bitOf(id) && this.superblock.time < MAX_TIME) this.advanceTime();
    await this.adopt(this.newDevice(id, this.mappings.createNode().number, 0));
  }

  async createSnapshot(id: number, originId: number): Promise<void> {
    await this.requireUnused(id);
    const origin = await this.device(originId);
    if (this.superblock.time >= MAX_TIME) throw new Refusal('ENOSPC', 'the pool has had all its 2^24 snapshots');
    await this.beginChange(origin);
    origin.snapshotTime = this.advanceTime();
    this.transactions.counts.add(origin.root, 1);
    await this.adopt(this.newDevice(id, origin.root, origin.mappedBlocks));
  }

  async delete(id: number): Promise<void> {
    const device = await this.device(id);
    const { superblock } = this;
    await this.beginChange(device);
    await this.store(device);
    if (device.creationTime === superblock.time && device.transaction === superblock.transaction)
      superblock.deletedIds = ((superblock.deletedIds ?? 0) | bitOf(id)) >>> 0;
    this.devices.delete(id);
    this.changedDevices.delete(device);
    superblock.detailsRoot = (await this.details.remove(superblock.detailsRoot, id)).root;
    superblock.mappingRoot = (await this.roots.remove(superblock.mappingRoot, id)).root;
    await this.mappings.destroy(device.root);
  }

  async map(device: ThinDevice, block: number, dataBlock: number, time = this.superblock.time): Promise<void> {
    if (!this.changedDevices.has(device)) await this.beginChange(device);
    const { root, removed } = await this.mappings.set(device.root, block, encodeMapping(dataBlock, time));
    device.root = root;
    await this.dataMap.add(dataBlock, 1);
    if (removed.length > 0) await this.countMappings(removed, -1);
    else device.mappedBlocks++;
    await this.transactions.blocks.makeRoom();
  }

  /** Unmaps `block`, which is mapped, and perhaps more before `end`. Resolves with the data blocks that became free. */
  async unmap(device: ThinDevice, block: number, end: number): Promise<number[]> {
    await this.beginChange(device);
    const { root, removed } = await this.mappings.remove(device.root, block, end);
    device.root = root;
    device.mappedBlocks -= removed.length / MAPPING_BYTES;
    const freed: number[] = [];
    await this.countMappings(removed, -1, freed);
    await this.transactions.blocks.makeRoom();
    return freed;
  }

  setTransaction(current: bigint, next: bigint): void {
    if (current !== this.superblock.transaction)
      throw new Refusal('EINVAL', `the transaction id is ${this.superblock.transaction}, not ${current}`);
    if (next > current) this.superblock.deletedIds = 0;
    this.superblock.transaction = next;
    this.changed = true;
  }

  noteZeroHoles(): void {
    this.superblock.hasZeroHoles = true;
    this.changed = true;
  }

  /** Freezes the trees, for tools to read while the pool runs. All else must have been committed. */
  holdSnapshot(): void {
    const { superblock, transactions } = this;
    if (superblock.heldRoot) throw new Refusal('EBUSY', 'a metadata snapshot is held already; release it first');
    const number = transactions.counts.allocate();
    transactions.change(encodeSuperblock({ ...superblock, dataMap: NO_MAP, metadataMap: NO_MAP }, number));
    for (const root of [superblock.mappingRoot, superblock.detailsRoot]) transactions.counts.add(root, 1);
    superblock.heldRoot = number;
    this.changed = true;
  }

  /** All else must have been committed. */
  async releaseSnapshot(): Promise<void> {
    const { superblock, transactions } = this;
    if (!superblock.heldRoot) throw new Refusal('EINVAL', 'no metadata snapshot is held');
    const held = await readSuperblock(transactions.blocks, superblock.heldRoot);
    this.changed = true;
    await this.roots.destroy(held.mappingRoot);
    await this.details.destroy(held.detailsRoot);
    transactions.counts.add(superblock.heldRoot, -1);
    superblock.heldRoot = 0;
  }

  /** Whether `grow` would change anything. */
  canGrow(dataBlocks: number): boolean {
    const { size } = this.dataMap;
    if (dataBlocks < size) throw invalid(`the pool has ${size} blocks and cannot shrink to ${dataBlocks}`);
    return dataBlocks > size || this.usableBlocks > this.transactions.counts.size;
  }

  /** Also takes in whatever the metadata device has grown by. */
  async grow(dataBlocks: number): Promise<void> {
    const { counts } = this.transactions;
    this.changed = true;
    if (this.usableBlocks > counts.size) counts.grow(this.usableBlocks);
    if (dataBlocks > this.dataMap.size) await this.dataMap.grow(dataBlocks);
  }

  /** The data that new mappings point at must be durable already. */
  async commit(): Promise<void> {
    const { superblock } = this;
    for (const device of this.changedDevices) await this.store(device);
    superblock.dataMap = await this.dataMap.save();
    superblock.metadataMap = await this.metadataMap.save();
    await this.transactions.commit(encodeSuperblock(superblock));
    this.dataMap.settle();
    this.changedDevices.clear();
    this.changed = false;
  }

  hasChanged(id: number): boolean {
    return this.changedDevices.has(this.devices.get(id)!);
  }

  private get usableBlocks(): number {
    return Math.min(this.transactions.blocks.deviceBlocks, MAX_METADATA_BLOCKS);
  }

  private advanceTime(): number {
    this.superblock.deletedIds = 0;
    return ++this.superblock.time;
  }

  private newDevice(id: number, root: number, mappedBlocks: number): ThinDevice {
    const { time, transaction } = this.superblock;
    return { id, root, mappedBlocks, transaction, creationTime: time, snapshotTime: time };
  }

  /** Unshares the way down to the device's root, whose count only then shows whether a metadata snapshot has it too. */
  private async beginChange(device: ThinDevice): Promise<void> {
    if (this.changedDevices.has(device)) return;
    this.changed = true;
    this.changedDevices.add(device);
    await this.store(device);
  }

  private async store(device: ThinDevice): Promise<void> {
    const { superblock } = this;
    superblock.mappingRoot = (await this.roots.set(superblock.mappingRoot, device.id, packU64(device.root))).root;
    superblock.detailsRoot = (await this.details.set(superblock.detailsRoot, device.id, encodeDetails(device))).root;
    await this.transactions.blocks.makeRoom();
  }

  private async countMappings(values: Buffer, change: 1 | -1, freed?: number[]): Promise<void> {
    const count = values.length / MAPPING_BYTES;
    const dataBlocks = Array.from({ length: count }, (_, i) => dataBlockAt(values, i * MAPPING_BYTES));
    if (count > 1) await this.dataMap.preloadFor(dataBlocks);
    for (const dataBlock of dataBlocks) {
      if ((await this.dataMap.add(dataBlock, change)) > 0) continue;
      freed?.push(dataBlock);
      this.onFreed?.(dataBlock);
    }
  }
}
