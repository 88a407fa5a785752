// The trees that lead from a logical block to its place. Leaves are dealt out to the trees in turn.
import type { BlockDevice } from '../../block/block-device.js';
import { readAgreed } from '../../block/verified-read.js';
import { StackError } from '../../runtime/errors.js';
import type { MemoryAccount, Share } from '../../runtime/memory.js';
import { walk } from '../../runtime/walk.js';
import { type Changes, POINTER_BYTES, SLOTS } from './journal.js';
import { BLOCK, damaged, type Layout, u64 } from './layout.js';

const Page = { MAJOR: 0, MINOR: 4, NONCE: 8, PLACE: 16, IN_USE: 32, POINTERS: 36 };
const ROOT_LEVEL = 4;
const CACHE = { kind: 'caches', least: 256 * BLOCK, most: 4096 * BLOCK } as const;
const TREES_AT_ONCE = 16;
const LEAVES_AT_ONCE = 16;
export const UNMAPPED = 0;
export const PLAIN = 1;
export const FIRST_FRAGMENT = 2;

export interface Pointer {
  state: number;
  /** 0 for zeros. */
  place: number;
}

function missingPage(place: number): StackError {
  const fix = 'start and stop a copy of it on Linux, and use that';
  return new StackError(
    'EIO',
    `the dm-vdo disk crashed, and block ${place} of its map is missing, so data may be; ${fix}`,
  );
}

export class BlockMap {
  private readonly pages = new Map<number, Promise<Buffer>>();
  /** Pages that were asked for after a crash, and that neither the disk nor the journal has. */
  private readonly missing = new Set<number>();
  private readonly share: Share;

  constructor(
    private readonly device: BlockDevice,
    private readonly layout: Layout,
    private readonly changes: Changes | undefined,
    memory: MemoryAccount,
  ) {
    this.share = memory.share({ ...CACHE, shrink: () => this.trim() });
  }

  /** The leaf's pointers, or else the next leaf of its tree that may exist. */
  async find(leaf: number): Promise<Buffer | number> {
    const { first, count } = this.layout.roots;
    const tree = leaf % count;
    const index = Math.floor(leaf / count);
    let pointers = await this.page(first + tree);
    for (let level = ROOT_LEVEL; level > 0; level--) {
      const span = SLOTS ** (level - 1);
      const slot = Math.floor(index / span) % SLOTS;
      const { state, place } = this.pointerIn(pointers, slot);
      if (state === UNMAPPED) {
        let next = slot + 1;
        while (next < SLOTS && pointers[next * POINTER_BYTES] === 0) next++;
        return (Math.floor(index / span) + next - slot) * span * count + tree;
      }
      if (state !== PLAIN || place === 0) throw damaged('its block map has a branch that leads to no page');
      pointers = await this.page(place);
    }
    return pointers;
  }

  /** Walks all the trees. After a crash, a page may be missing only if the journal speaks of it. */
  async countMapped(onPlace?: (place: number) => void): Promise<number> {
    const { first, count } = this.layout.roots;
    const seen = new Set<number>();
    let mapped = 0;
    const visit = async (page: number, level: number): Promise<void> => {
      if (seen.has(page)) throw damaged(`its block map uses block ${page} twice`);
      seen.add(page);
      const pointers = await this.page(page);
      const children: [slot: number, place: number][] = [];
      for (let slot = 0; slot < SLOTS; slot++) {
        const { state, place } = this.pointerIn(pointers, slot);
        if (state === UNMAPPED) continue;
        if (place !== 0) onPlace?.(place);
        if (level === 0) mapped++;
        else if (state === PLAIN && place !== 0) children.push([slot, place]);
        else throw damaged('its block map has a branch that leads to no page');
      }
      const journaled = this.changes?.slotsOf(page);
      await walk(children, level === 1 ? LEAVES_AT_ONCE : 1, async ([slot, place]) => {
        await visit(place, level - 1);
        if (journaled && !journaled.has(slot) && this.missing.has(place)) throw missingPage(place);
      });
    };
    await walk(Array(count).keys(), TREES_AT_ONCE, (tree) => visit(first + tree, ROOT_LEVEL));
    return mapped;
  }

  pointerIn(pointers: Buffer, slot: number): Pointer {
    const first = pointers[slot * POINTER_BYTES]!;
    const state = first & 15;
    const place = (first >> 4) * 2 ** 32 + pointers.readUInt32LE(slot * POINTER_BYTES + 1);
    const { slabs } = this.layout;
    const isValid = place === 0 ? state <= PLAIN : state !== UNMAPPED && place >= slabs.first && place < slabs.end;
    if (!isValid) throw damaged(`its block map has a pointer to block ${place}, with state ${state}`);
    return { state, place };
  }

  private page(place: number): Promise<Buffer> {
    const page = this.pages.get(place) ?? this.load(place);
    this.pages.delete(place);
    this.pages.set(place, page);
    this.trim();
    return page;
  }

  private trim(): void {
    const { pages, share } = this;
    while (pages.size * BLOCK > share.limit) pages.delete(pages.keys().next().value!);
    share.use(pages.size * BLOCK);
  }

  private async load(place: number): Promise<Buffer> {
    const { nonce, shift } = this.layout;
    const block = await readAgreed(this.device, (place - shift) * BLOCK, BLOCK).catch((error: unknown) => {
      this.pages.delete(place);
      throw error;
    });
    const hasVersion = block.readUInt32LE(Page.MAJOR) === 4 && block.readUInt32LE(Page.MINOR) === 1;
    const isInUse = hasVersion && block.readBigUInt64LE(Page.NONCE) === nonce && block[Page.IN_USE] !== 0;
    if (isInUse && u64(block, Page.PLACE) !== place)
      throw damaged(`block ${place} holds another page of its block map`);
    const pointers = block.subarray(Page.POINTERS);
    if (!isInUse) pointers.fill(0);
    if (!isInUse && this.changes?.slotsOf(place).size === 0) this.missing.add(place);
    this.changes?.applyTo(place, pointers);
    return pointers;
  }
}
