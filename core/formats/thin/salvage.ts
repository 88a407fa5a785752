import { agreed, readPastDamage } from '../../block/verified-read.js';
import { Damage, invalid, unlessDamaged } from '../../runtime/errors.js';
import { stretches, walkAhead } from '../../runtime/walk.js';
import {
  Block,
  BLOCK_BYTES,
  type BlockKind,
  type BlockManager,
  BTreeReader,
  Census,
  MAX_METADATA_BLOCKS,
  NODE,
  Node,
  type TreeVisitor,
} from '../persistent-data/index.js';
import { PoolContents, type PoolHeader, type Roots } from './contents.js';
import { decodeDetails, DETAILS_BYTES, readSuperblock, timeAt, VERSION } from './format.js';

const BLOCKS_PER_READ = 256;
const READS_AT_ONCE = 16;

export type Overrides = Partial<Pick<PoolHeader, 'transaction' | 'blockSectors' | 'dataBlocks'>>;
type Progress = (done: number, total: number) => void;

/** Every block whose checksum is that of one of the kinds. A bad medium is an error, unless `isSalvaging`. */
export async function* scan(
  blocks: BlockManager,
  kinds: BlockKind[],
  onProgress?: Progress,
  isSalvaging = false,
): AsyncGenerator<Block> {
  const read = (offset: number, length: number): Promise<Buffer> =>
    agreed(() => blocks.readUnchecked(offset / BLOCK_BYTES, length / BLOCK_BYTES));
  const total = Math.min(blocks.deviceBlocks, MAX_METADATA_BLOCKS);
  const fetch = async ([first, end]: [number, number]): Promise<{ first: number; bytes: Buffer }> => {
    const offset = first * BLOCK_BYTES;
    const length = (end - first) * BLOCK_BYTES;
    return { first, bytes: await (isSalvaging ? readPastDamage(read, offset, length) : read(offset, length)) };
  };
  for await (const { first, bytes } of walkAhead(stretches(0, total, BLOCKS_PER_READ), READS_AT_ONCE, fetch)) {
    for (let at = 0; at < bytes.length; at += BLOCK_BYTES) {
      const part = bytes.subarray(at, at + BLOCK_BYTES);
      const found = kinds
        .map((kind) => new Block(first + at / BLOCK_BYTES, kind, part))
        .find((block) => block.checksumHolds);
      if (found) yield found;
    }
    onProgress?.(first, total);
  }
}

/** The nodes that no other node has as a child. */
async function findRoots(blocks: BlockManager, onProgress?: Progress): Promise<number[]> {
  const isChild = new Uint8Array(Math.min(blocks.deviceBlocks, MAX_METADATA_BLOCKS));
  const nodes: number[] = [];
  for await (const block of scan(blocks, [NODE], onProgress, true)) {
    const node = new Node(block);
    if (NODE.problem!(block) || node.count === 0) continue;
    nodes.push(block.number);
    for (let i = 0; !node.isLeaf && i < node.count; i++) isChild[node.child(i)] = 1;
  }
  return nodes.filter((block) => !isChild[block]);
}

interface Candidate {
  root: number;
  /** Each device's id and size: a tree of details and a tree of roots belong together if these are equal. */
  shape: string;
  /** What only grows as a pool is used, most telling first. */
  age: [time: number, transaction: number, mapped: number];
}

/** Undefined unless the whole tree is sound, and `describe` knows each entry. */
async function candidateAt(
  reader: BTreeReader,
  root: number,
  describe: (value: Buffer) => Promise<Candidate['age'] | undefined>,
): Promise<Candidate | undefined> {
  const candidate: Candidate = { root, shape: '', age: [0, 0, 0] };
  try {
    for await (const [id, value] of reader.entries(root)) {
      const age = await describe(value);
      if (!age) return undefined;
      candidate.shape += `${id}:${age[2]} `;
      candidate.age = [
        Math.max(candidate.age[0], age[0]),
        Math.max(candidate.age[1], age[1]),
        candidate.age[2] + age[2],
      ];
    }
    return candidate;
  } catch (error) {
    if (error instanceof Damage) return undefined;
    throw error;
  }
}

/** Earlier commits leave whole trees behind too, so the newest is a judgement. */
async function findNewestPair(blocks: BlockManager, onProgress?: Progress): Promise<Roots & { time: number }> {
  const details = new BTreeReader(blocks, DETAILS_BYTES);
  const numbers = new BTreeReader(blocks, 8);
  const census = new Census(Math.min(blocks.deviceBlocks, MAX_METADATA_BLOCKS), () => {});
  let time = 0;
  const mappings: TreeVisitor = {
    reader: numbers,
    leaf(leaf) {
      for (let i = 0; i < leaf.count; i++) time = Math.max(time, timeAt(leaf.block.bytes, leaf.valueAt(i)));
    },
  };
  const described = [] as Candidate[];
  const mapped = new Map<string, number>();
  for (const root of await findRoots(blocks, onProgress)) {
    const asDetails = await candidateAt(details, root, async (value) => {
      const device = decodeDetails(value);
      return [device.snapshotTime, Number(device.transaction), device.mappedBlocks];
    });
    const asRoots = await candidateAt(numbers, root, async (value) => {
      const entries = await census.walk(Number(value.readBigUInt64LE()), mappings, () => {});
      return Number.isNaN(entries) ? undefined : [0, 0, entries];
    });
    if (asDetails) described.push(asDetails);
    if (asRoots) mapped.set(asRoots.shape, root);
  }
  const [newest] = described
    .filter(({ shape }) => mapped.has(shape))
    .sort(({ age: a }, { age: b }) => b[0] - a[0] || b[1] - a[1] || b[2] - a[2]);
  if (!newest) throw new Damage('no whole set of devices is left in it; restore a dump instead');
  return { detailsRoot: newest.root, mappingRoot: mapped.get(newest.shape)!, time: Math.max(time, newest.age[0]) };
}

/** Whatever can still be read. Without a superblock, or a root that it names, the device is searched for the trees. */
export async function salvage(
  blocks: BlockManager,
  overrides: Overrides,
  onLoss: (what: string) => void,
  onProgress?: Progress,
): Promise<PoolContents> {
  const superblock = await readSuperblock(blocks).catch(unlessDamaged);
  const stated = { ...superblock, dataBlocks: superblock?.dataMap.blocks, ...overrides };
  const { transaction, blockSectors, dataBlocks, version = VERSION } = stated;
  if (transaction === undefined || blockSectors === undefined || dataBlocks === undefined)
    throw invalid('its superblock is lost; give --transaction-id, --data-block-size and --nr-data-blocks');
  const header = { transaction, blockSectors, dataBlocks, version, flags: 0, heldRoot: 0 };
  if (superblock && (await new BTreeReader(blocks, 8).node(superblock.mappingRoot).catch(unlessDamaged))) {
    const detailed = await candidateAt(new BTreeReader(blocks, DETAILS_BYTES), superblock.detailsRoot, async () => [
      0, 0, 0,
    ]);
    return new PoolContents(blocks, { ...header, time: superblock.time + (detailed ? 0 : 1) }, superblock, onLoss);
  }
  const found = await findNewestPair(blocks, onProgress);
  onLoss('the roots were lost, and those found may be from an earlier commit; check the data on each device');
  return new PoolContents(blocks, { ...header, time: Math.max(found.time, superblock?.time ?? 0) }, found, onLoss);
}
