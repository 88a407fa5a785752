import { Damage, StackError, unlessDamaged } from '../../runtime/errors.js';
import { type BlockManager, BTreeReader, readU64, type Subtree } from '../persistent-data/index.js';
import {
  dataBlockAt,
  decodeDetails,
  type Details,
  DETAILS_BYTES,
  MAPPING_BYTES,
  readSuperblock,
  timeAt,
} from './format.js';

/** What a pool is, apart from its devices. */
export interface PoolHeader {
  time: number;
  transaction: bigint;
  flags: number;
  version: number;
  blockSectors: number;
  dataBlocks: number;
  /** The block of a metadata snapshot, or 0. */
  heldRoot: number;
}

export interface DeviceEntry extends Details {
  id: number;
}

export interface StoredDevice extends DeviceEntry {
  root: number;
}

/** Neighbouring blocks that were mapped side by side at one time. */
export interface MappingRun {
  block: number;
  dataBlock: number;
  length: number;
  time: number;
}

/** Takes a pool's contents in order. Each call is awaited. */
export interface PoolSink {
  begin(header: PoolHeader): Promise<void> | void;
  beginDevice(device: DeviceEntry): Promise<void> | void;
  map(run: MappingRun): Promise<void> | void;
  endDevice(): Promise<void> | void;
  end(): Promise<void> | void;
}

export interface Roots {
  mappingRoot: number;
  detailsRoot: number;
}

export function describeKeys({ start, end }: Subtree): string {
  return end === Infinity ? `from ${start} on` : `${start} to ${end - 1}`;
}

/** Reads a pool's trees. With `onLoss` it reports what is damaged and goes on; without, damage is an error. */
export class PoolContents {
  private readonly mappings: BTreeReader;
  private readonly details: BTreeReader;

  constructor(
    blocks: BlockManager,
    readonly header: PoolHeader,
    private readonly roots: Roots,
    private readonly onLoss?: (what: string) => void,
  ) {
    this.mappings = new BTreeReader(blocks, MAPPING_BYTES);
    this.details = new BTreeReader(blocks, DETAILS_BYTES);
  }

  /** `snapshot` is true for the metadata snapshot that is held, or the number of its block. */
  static async open(blocks: BlockManager, snapshot: boolean | number = false): Promise<PoolContents> {
    const live = await readSuperblock(blocks);
    if (snapshot === true && !live.heldRoot) throw new StackError('ENODATA', 'no current metadata snap');
    const chosen = snapshot ? await readSuperblock(blocks, snapshot === true ? live.heldRoot : snapshot) : live;
    return new PoolContents(blocks, { ...chosen, dataBlocks: live.dataMap.blocks }, chosen);
  }

  async devices(): Promise<StoredDevice[]> {
    const devices: StoredDevice[] = [];
    const { mappingRoot, detailsRoot } = this.roots;
    for await (const [id, root] of this.mappings.entries(mappingRoot, this.losing('devices')))
      devices.push({ id, root: readU64(root), ...(await this.detailsOf(id)) });
    for await (const [id] of this.details.entries(detailsRoot, this.onLoss && (() => {}))) {
      // Damage on the way there has been reported above.
      const hasTree = await this.mappings.get(mappingRoot, id).then(Boolean, unlessDamaged);
      if (hasTree === false) this.lose(`device ${id} has no mapping tree`);
    }
    return devices;
  }

  /** For a caller that goes through the mappings of each. */
  async *preloaded(devices: readonly StoredDevice[]): AsyncGenerator<StoredDevice> {
    const roots = devices.map(({ root }) => root);
    for (const [i, device] of devices.entries()) {
      await this.mappings.preloadTreesFrom(roots, i);
      yield device;
    }
  }

  /** Each batch is the runs that end in one leaf. */
  async *runs({ id, root }: StoredDevice): AsyncGenerator<MappingRun[]> {
    let run: MappingRun | undefined;
    for await (const leaf of this.mappings.leaves(root, this.losing(`device ${id}: blocks`))) {
      const ended = [] as MappingRun[];
      const { bytes } = leaf.block;
      for (let i = 0; i < leaf.count; i++) {
        const block = leaf.key(i);
        const dataBlock = dataBlockAt(bytes, leaf.valueAt(i));
        const time = timeAt(bytes, leaf.valueAt(i));
        if (dataBlock >= this.header.dataBlocks)
          this.lose(`device ${id}: block ${block} maps past the end of the pool`);
        else if (run?.time === time && run.block + run.length === block && run.dataBlock + run.length === dataBlock)
          run.length++;
        else {
          if (run) ended.push(run);
          run = { block, dataBlock, length: 1, time };
        }
      }
      yield ended;
    }
    if (run) yield [run];
  }

  async copyTo(
    sink: PoolSink,
    options: {
      ids?: number[] | undefined;
      skipMappings?: boolean | undefined;
      onProgress?: (done: number, total: number) => void;
    } = {},
  ): Promise<void> {
    const devices = (await this.devices()).filter(({ id }) => options.ids?.includes(id) ?? true);
    const missing = options.ids?.find((id) => !devices.some((device) => device.id === id));
    if (missing !== undefined) throw new StackError('ENODATA', `the pool has no device ${missing}`);
    const total = devices.reduce((sum, { mappedBlocks }) => sum + mappedBlocks, 0);
    let done = 0;
    await sink.begin(this.header);
    for await (const device of options.skipMappings ? devices : this.preloaded(devices)) {
      await sink.beginDevice(this.onLoss ? { ...device, mappedBlocks: await this.count(device) } : device);
      for await (const batch of options.skipMappings ? [] : this.runs(device)) {
        for (const run of batch) {
          await sink.map(run);
          done += run.length;
        }
        options.onProgress?.(done, total);
      }
      await sink.endDevice();
    }
    await sink.end();
  }

  private async count({ root }: { root: number }): Promise<number> {
    let count = 0;
    for await (const leaf of this.mappings.leaves(root, () => {}))
      for (let i = 0; i < leaf.count; i++)
        if (dataBlockAt(leaf.block.bytes, leaf.valueAt(i)) < this.header.dataBlocks) count++;
    return count;
  }

  private async detailsOf(id: number): Promise<Details> {
    const stored = await this.details.get(this.roots.detailsRoot, id).catch((error: unknown) => {
      if (!this.onLoss || !(error instanceof Damage)) throw error;
    });
    if (stored) return decodeDetails(stored);
    if (!this.onLoss) throw new Damage(`device ${id} has mappings, but no details`);
    // Any of its blocks may be shared, and salvaging has moved the time on to allow for that.
    return { mappedBlocks: 0, transaction: 0n, creationTime: 0, snapshotTime: this.header.time };
  }

  private lose(what: string): void {
    if (!this.onLoss) throw new Damage(what);
    this.onLoss(what);
  }

  private losing(what: string): ((lost: Subtree, damage: Damage) => void) | undefined {
    return (
      this.onLoss && ((subtree, { message }) => this.lose(`${what} ${describeKeys(subtree)} are lost: ${message}`))
    );
  }
}
