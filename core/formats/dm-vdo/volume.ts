import {
  type BlockDevice,
  type Extent,
  PLAIN_TRAITS,
  readBytes,
  roundDown,
  roundUp,
} from '../../block/block-device.js';
import { RegionSet } from '../../block/region-set.js';
import { allFinished } from '../../runtime/async.js';
import { StackError } from '../../runtime/errors.js';
import { memoryOf } from '../../runtime/memory.js';
import { BlockMap, FIRST_FRAGMENT, PLAIN } from './block-map.js';
import { replayJournal, SLOTS } from './journal.js';
import { BLOCK, damaged, type Layout, readLayout } from './layout.js';

const Packed = { MAJOR: 0, MINOR: 4, LENGTHS: 8, FRAGMENTS: 36 };
const LEAF_BYTES = SLOTS * BLOCK;
const BLOCKS_PER_PASS = 2 ** 28;

/** Returns how many bytes the LZ4 block gave. */
type Unpack = (fragment: Buffer, into: Buffer) => number;

/** The data of a dm-vdo disk, as a read-only device. */
export class DmVdo implements BlockDevice {
  readonly traits = PLAIN_TRAITS;
  readonly lossCount = 0;
  readonly readOnly = true;
  readonly size: number;

  private constructor(
    private readonly device: BlockDevice,
    readonly layout: Layout,
    private readonly map: BlockMap,
    private readonly unpack: Unpack,
  ) {
    this.size = layout.logicalBlocks * BLOCK;
  }

  static async open(device: BlockDevice, unpack: Unpack, memory = memoryOf({})): Promise<DmVdo> {
    const layout = await readLayout(device);
    const changes = layout.hasCrashed ? await replayJournal(device, layout) : undefined;
    return new DmVdo(device, layout, new BlockMap(device, layout, changes, memory), unpack);
  }

  /** A destroyed page of the map looks like one that was never written. So look at the whole map, and its count. */
  async requireWholeMap(): Promise<void> {
    const { hasCrashed, mappedBlocks } = this.layout;
    const found = await this.map.countMapped();
    if (!hasCrashed && found < mappedBlocks)
      throw damaged(`its block map has only ${found} of its ${mappedBlocks} blocks`);
  }

  /** The blocks that could still take data. It walks the whole map, once for each TiB of the disk. */
  async countFreeBlocks(): Promise<number> {
    const { first, end, blocks, dataBlocks } = this.layout.slabs;
    let free = blocks > 0 ? Math.floor((end - first) / blocks) * Math.min(blocks, dataBlocks) : 0;
    for (let from = first; from < end; from += BLOCKS_PER_PASS) {
      const used = new RegionSet(Math.min(BLOCKS_PER_PASS, end - from), 1);
      await this.map.countMapped((place) => place >= from && used.add(place - from, place - from + 1));
      free -= used.count;
    }
    return Math.max(0, free);
  }

  async read(offset: number, into: Buffer): Promise<void> {
    const start = roundDown(offset, BLOCK);
    const end = roundUp(offset + into.length, BLOCK);
    const whole = end - start === into.length ? into : Buffer.allocUnsafe(end - start);
    for (let from = start, to; from < end; from = to) {
      to = Math.min(end, roundDown(from, LEAF_BYTES) + LEAF_BYTES);
      await this.readInLeaf(from / BLOCK, whole.subarray(from - start, to - start));
    }
    if (whole !== into) whole.copy(into, 0, offset - start);
  }

  /** It describes one leaf, or the gap before the next. */
  async extents(offset: number, length: number): Promise<Extent[]> {
    const leaf = Math.floor(offset / LEAF_BYTES);
    const end = offset + length;
    const pointers = await this.map.find(leaf);
    if (typeof pointers === 'number') {
      let next = pointers;
      const last = Math.min(leaf + this.layout.roots.count, Math.ceil(end / LEAF_BYTES));
      for (let other = leaf + 1; other < last && other < next; other++) {
        const found = await this.map.find(other);
        next = Math.min(next, typeof found === 'number' ? found : other);
      }
      return [{ length: Math.min(end, next * LEAF_BYTES) - offset, hole: true }];
    }
    const extents: Extent[] = [];
    for (let from = offset, to; from < Math.min(end, (leaf + 1) * LEAF_BYTES); from = to) {
      to = Math.min(end, roundDown(from, BLOCK) + BLOCK);
      const hole = this.map.pointerIn(pointers, Math.floor(from / BLOCK) % SLOTS).place === 0;
      if (extents.at(-1)?.hole === hole) extents.at(-1)!.length += to - from;
      else extents.push({ length: to - from, hole });
    }
    return extents;
  }

  write = refuse;
  writeZeroes = refuse;
  discard = refuse;

  async flush(): Promise<void> {}

  private async readInLeaf(first: number, into: Buffer): Promise<void> {
    const leaf = await this.map.find(Math.floor(first / SLOTS));
    into.fill(0);
    if (typeof leaf === 'number') return;
    const pointers = Array.from({ length: into.length / BLOCK }, (_, i) =>
      this.map.pointerIn(leaf, (first + i) % SLOTS),
    );
    const packedBlocks = new Map<number, Promise<Buffer>>();
    const reads: Promise<void>[] = [];
    for (let i = 0, count; i < pointers.length; i += count) {
      const { state, place } = pointers[i]!;
      const follows = (n: number): boolean => pointers[i + n]?.state === PLAIN && pointers[i + n]!.place === place + n;
      for (count = 1; state === PLAIN && follows(count);) count++;
      if (place === 0) continue;
      const part = into.subarray(i * BLOCK, (i + count) * BLOCK);
      const at = (place - this.layout.shift) * BLOCK;
      if (state !== PLAIN && !packedBlocks.has(place)) packedBlocks.set(place, readBytes(this.device, at, BLOCK));
      const expand = (packed: Buffer): void => this.expand(packed, state - FIRST_FRAGMENT, part, place);
      reads.push(state === PLAIN ? this.device.read(at, part) : packedBlocks.get(place)!.then(expand));
    }
    await allFinished(reads);
  }

  private expand(packed: Buffer, fragment: number, into: Buffer, place: number): void {
    const lengthOf = (index: number): number => packed.readUInt16LE(Packed.LENGTHS + 2 * index);
    let start = Packed.FRAGMENTS;
    for (let before = 0; before < fragment; before++) start += lengthOf(before);
    const end = start + lengthOf(fragment);
    const isValid =
      packed.readUInt32LE(Packed.MAJOR) === 1 && packed.readUInt32LE(Packed.MINOR) === 0 && start < end && end <= BLOCK;
    if (!isValid || this.unpack(packed.subarray(start, end), into) !== BLOCK)
      throw damaged(`fragment ${fragment} of block ${place} cannot be unpacked`);
  }
}

function refuse(): Promise<never> {
  return Promise.reject(new StackError('EROFS', 'a dm-vdo disk is never written'));
}
