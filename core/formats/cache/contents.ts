import { SECTOR } from '../../block/block-device.js';
import { Damage, invalid } from '../../runtime/errors.js';
import { inSlices, type Pauser } from '../../runtime/slices.js';
import {
  ArrayReader,
  BLOCK_BYTES,
  type BlockManager,
  DiskArray,
  type OnArrayDamage,
  type Transaction,
  WORD_BYTES,
  wordsFor,
} from '../persistent-data/index.js';
import {
  type CacheField,
  type CacheSuperblock,
  Flag,
  hintBytesOf,
  MAPPING_BYTES,
  POLICY_AT,
  POLICY_BYTES,
} from './superblock.js';

export const NONE = -1;
/** Each takes about 40 bytes of memory. */
export const MAX_SLOTS = 2 ** 25;
const VALID = 1;
const DIRTY = 2;

export function requireFewSlots(slots: number): number {
  if (slots > MAX_SLOTS)
    throw invalid(`the cache has ${slots} blocks, and the limit is ${MAX_SLOTS}; use larger blocks`);
  return slots;
}

/** A mapping is 16 bits of flags, then 48 bits of origin block. */
export function packMapping(into: Buffer, at: number, block: number, isDirty = false): void {
  into.writeUInt16LE(block === NONE ? 0 : VALID | (isDirty ? DIRTY : 0), at);
  into.writeUIntLE(Math.max(0, block), at + 2, 6);
}

/** All that the metadata says, by slot. */
export class CacheContents {
  /** The block of the origin, or `NONE`. */
  readonly blocks: Float64Array;
  readonly dirty: Uint8Array;
  hints: Buffer | undefined;

  private constructor(
    readonly slots: number,
    readonly blockSectors: number,
    public policy: string,
    readonly hintBytes: number,
    private readonly pauser: Pauser | undefined,
  ) {
    this.blocks = new Float64Array(requireFewSlots(slots));
    this.dirty = new Uint8Array(slots);
  }

  static async empty(
    slots: number,
    blockSectors: number,
    policy: string,
    hintBytes: number,
    pauser?: Pauser,
  ): Promise<CacheContents> {
    const contents = new CacheContents(slots, blockSectors, policy, hintBytes, pauser);
    await inSlices(slots, pauser, (start, end) => contents.blocks.fill(NONE, start, end));
    return contents;
  }

  /** For a tool. A daemon uses `forEachMapped`, which lets other work run. */
  *mapped(): Generator<number> {
    for (let slot = 0; slot < this.slots; slot++) if (this.blocks[slot] !== NONE) yield slot;
  }

  forEachMapped(visit: (slot: number, block: number) => void): Promise<void> {
    const { blocks } = this;
    return inSlices(this.slots, this.pauser, (start, end) => {
      for (let slot = start; slot < end; slot++) if (blocks[slot] !== NONE) visit(slot, blocks[slot]!);
    });
  }

  async count(which: 'all' | 'clean'): Promise<number> {
    let count = 0;
    await this.forEachMapped((slot) => (count += Number(which === 'all' || !this.dirty[slot])));
    return count;
  }

  /** Resolves with the blocks that it has dropped. */
  async drop(which: 'all' | 'clean'): Promise<Float64Array> {
    const dropped = new Float64Array(await this.count(which));
    let count = 0;
    await this.forEachMapped((slot, block) => {
      if (which === 'clean' && this.dirty[slot]) return;
      dropped[count++] = block;
      this.blocks[slot] = NONE;
      this.dirty[slot] = 0;
    });
    return dropped;
  }

  /** A block of the origin that two slots claim. */
  findDouble(): number | undefined {
    return this.blocks.toSorted().find((block, i, sorted) => block !== NONE && block === sorted[i + 1]);
  }
}

/** With `onLoss` it reports what is damaged and goes on. A slot whose dirty bit is lost counts as dirty. */
export async function readContents(
  blocks: BlockManager,
  superblock: CacheSuperblock,
  { onLoss, skipsHints = false }: { onLoss?: ((what: string) => void) | undefined; skipsHints?: boolean } = {},
): Promise<CacheContents> {
  const { slots, version, hintRoot, bytes } = superblock;
  const hintBytes = hintBytesOf(superblock);
  const losing = (what: string, scale = 1): OnArrayDamage | undefined =>
    onLoss &&
    ((first, end, { message }) =>
      onLoss(
        `the ${what} of cache blocks ${first * scale} to ${Math.min(slots, end * scale) - 1} are lost: ${message}`,
      ));
  const policy = bytes.toString('latin1', POLICY_AT, POLICY_AT + POLICY_BYTES).split('\0', 1)[0]!;
  const contents = await CacheContents.empty(slots, superblock.blockSectors, policy, hintBytes, blocks.pauser);
  const isClean = Boolean(superblock.flags & Flag.CLEAN_SHUTDOWN);
  const dirtyBits = { root: superblock.dirtyRoot, length: wordsFor(slots) };
  const bits =
    version > 1 && (await new ArrayReader(blocks, WORD_BYTES).readAll(dirtyBits, losing('dirty bits', 64), 0xff));
  const mappings = new ArrayReader(blocks, MAPPING_BYTES);
  for await (const [first, values] of mappings.pages(
    { root: superblock.mappingRoot, length: slots },
    losing('mappings'),
  )) {
    for (let at = 0, slot = first; at < values.length; at += MAPPING_BYTES, slot++) {
      const flags = values.readUInt16LE(at);
      if (flags > (VALID | DIRTY)) {
        const problem = `the mapping of cache block ${slot} has the unknown flags ${flags}`;
        if (!onLoss) throw new Damage(problem);
        onLoss(problem);
      } else if (flags & VALID) {
        contents.blocks[slot] = values.readUIntLE(at + 2, 6);
        contents.dirty[slot] = Number(!isClean || Boolean(bits ? bits[slot >> 3]! & (1 << (slot & 7)) : flags & DIRTY));
      }
    }
  }
  if (hintRoot && !skipsHints)
    contents.hints = await new ArrayReader(blocks, hintBytes).readAll(
      { root: hintRoot, length: slots },
      losing('hints'),
    );
  return contents;
}

/** On new metadata, set the version first. It forgets which blocks were discarded, since we do not keep that up to date. */
export async function writeContents(
  { manager, superblock }: Transaction<CacheField>,
  contents: CacheContents,
): Promise<void> {
  const { slots, dirty, hints, hintBytes } = contents;
  const store = async (valueBytes: number, root: number, length: number, values: Buffer): Promise<number> => {
    const arrays = new DiskArray(manager, valueBytes);
    const array = root ? { root, length } : await arrays.create();
    await arrays.assign(array, values);
    return array.root;
  };
  const mappings = Buffer.alloc(slots * MAPPING_BYTES);
  const bits = Buffer.alloc(wordsFor(slots) * WORD_BYTES);
  await contents.forEachMapped((slot, block) => {
    packMapping(mappings, slot * MAPPING_BYTES, block, superblock.version === 1 && dirty[slot] === 1);
    bits[slot >> 3]! |= dirty[slot]! << (slot & 7);
  });
  superblock.mappingRoot = await store(MAPPING_BYTES, superblock.mappingRoot, superblock.slots, mappings);
  if (superblock.version > 1)
    superblock.dirtyRoot = await store(WORD_BYTES, superblock.dirtyRoot, wordsFor(superblock.slots), bits);
  superblock.discardRoot = await store(
    WORD_BYTES,
    superblock.discardRoot,
    wordsFor(superblock.discardBlocks),
    Buffer.alloc(0),
  );
  // Linux does not resize the hints with the cache, so their length is not known.
  if (superblock.hintRoot) await new DiskArray(manager, MAPPING_BYTES).destroy({ root: superblock.hintRoot });
  superblock.hintRoot = hints ? await store(hintBytes, 0, 0, hints) : 0;
  superblock.bytes
    .fill(0, POLICY_AT, POLICY_AT + POLICY_BYTES)
    .write(contents.policy, POLICY_AT, POLICY_BYTES - 1, 'latin1');
  Object.assign(superblock, {
    slots,
    hintBytes,
    blockSectors: contents.blockSectors,
    discardBlocks: 0,
    discardSectors: 0,
  });
  superblock.metadataBlockSectors = BLOCK_BYTES / SECTOR;
}
