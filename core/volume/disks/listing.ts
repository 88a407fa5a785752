// What "dmstack disk list" shows.
import type { Clock } from '../../runtime/environment.js';
import { walk, walkAhead } from '../../runtime/walk.js';
import type { Disk } from '../maps/disk.js';
import { type Maps, shareOf } from '../maps/maps.js';
import { ROOT_LEVEL, slotsOf } from '../maps/nodes.js';
import { Hold } from '../maps/page-cache.js';
import { BLOCK } from '../records/layout.js';

/** How many leaves one listing looks at for all disks, and as many for all snapshots. Each gets its share, within these bounds. */
const LEAVES_PER_LISTING = 8192;
const MIN_LEAVES = 8;
const MAX_LEAVES = 2048;
const DISKS_AT_ONCE = 16;
const LEAVES_AT_ONCE = 16;
const TURN_MS = 2;

/** An object of `dmstack disk list --json`. docs/disks.md explains each field. */
export interface DiskListing {
  name: string;
  type: 'disk' | 'snapshot';
  origin: string | null;
  created: string;
  sizeBytes: number;
  usedBytes: number;
  exclusiveBytes: number;
  isEstimate: boolean;
  isDamaged: boolean;
}

type Exclusive = Pick<DiskListing, 'exclusiveBytes' | 'isEstimate'>;

/** Finds what destroying a disk would free. It walks only the nodes that no other has, and of many an even sample. */
class Weigher {
  private turnEnd = 0;

  constructor(
    private readonly maps: Maps,
    private readonly clock: Clock,
  ) {}

  hasOwnRoot(disk: Disk): Promise<{ isOwn: boolean }> {
    const { nodes, cache } = this.maps;
    return Hold.during(cache, (hold) => nodes.reachRow(disk.root, hold) && { isOwn: nodes.isUnshared(disk.root) });
  }

  async weigh(disk: Disk, mostLeaves: number): Promise<Exclusive> {
    let nodes = [disk.root];
    let scale = 1;
    for (let level = ROOT_LEVEL; level > 0; level--) {
      const children: number[] = [];
      for (const node of nodes) children.push(...(await this.unsharedUnder(node, level)));
      const stride = Math.max(1, children.length / mostLeaves);
      const length = Math.min(children.length, mostLeaves);
      nodes = Array.from({ length }, (_, i) => children[Math.floor((i + 0.5) * stride)]!);
      scale *= stride;
    }
    const seen = new Map<number, number>();
    let bytes = 0;
    for await (const freed of walkAhead(nodes, LEAVES_AT_ONCE, (leaf) => this.bytesFreedWith(leaf, seen)))
      bytes += freed;
    return { exclusiveBytes: Math.min(Math.round(bytes * scale), disk.mappedBlocks * BLOCK), isEstimate: scale > 1 };
  }

  private unsharedUnder(node: number, level: number): Promise<number[]> {
    return this.withChildren(node, level, (slots) => [...slots.filter((child) => this.maps.nodes.isUnshared(child))]);
  }

  /** `seen` counts the references so far to chunks that have more. */
  private bytesFreedWith(leaf: number, seen: Map<number, number>): Promise<number> {
    const { maps } = this;
    return this.withChildren(leaf, 0, (slots) => {
      let bytes = 0;
      for (const chunk of slots) {
        const references = chunk === 0 ? 0 : maps.referencesTo(chunk);
        if (references > 1) seen.set(chunk, (seen.get(chunk) ?? 0) + 1);
        if (references === 1 || references === seen.get(chunk)) bytes += shareOf(maps.locate(chunk)!);
      }
      return bytes;
    });
  }

  private async withChildren<T>(node: number, level: number, use: (slots: Float64Array) => T): Promise<T> {
    const { nodes, cache } = this.maps;
    if (this.clock.now() > this.turnEnd) {
      await this.clock.yield();
      this.turnEnd = this.clock.now() + TURN_MS;
    }
    return Hold.during(cache, (hold) => {
      const page = nodes.reach(node, level, hold);
      if (page) nodes.reachChildren(page, level, hold);
      return page && !hold.isLoading && use(slotsOf(page));
    });
  }
}

/** Names are those within the volume. */
export async function listDisks(maps: Maps, clock: Clock, disks: readonly Disk[]): Promise<DiskListing[]> {
  const weigher = new Weigher(maps, clock);
  const weights = new Map<Disk, Exclusive>();
  for (const kind of ['disk', 'snapshot']) {
    const owners: Disk[] = [];
    for (const disk of disks) if (disk.row.kind === kind && (await weigher.hasOwnRoot(disk)).isOwn) owners.push(disk);
    const most = Math.min(MAX_LEAVES, Math.max(MIN_LEAVES, Math.floor(LEAVES_PER_LISTING / owners.length)));
    await walk(owners, DISKS_AT_ONCE, async (disk) => weights.set(disk, await weigher.weigh(disk, most)));
  }
  return disks.flatMap((disk) => {
    const { kind, origin, created, blocks, damagedEnd } = disk.row;
    if (disk.isGone || (kind !== 'disk' && kind !== 'snapshot')) return [];
    return {
      name: disk.name,
      type: kind,
      origin: maps.catalog.byId.get(origin)?.name ?? null,
      created: new Date(created * 1000).toISOString(),
      sizeBytes: blocks * BLOCK,
      usedBytes: disk.mappedBlocks * BLOCK,
      ...(weights.get(disk) ?? { exclusiveBytes: 0, isEstimate: false }),
      isDamaged: damagedEnd > 0,
    };
  });
}
