import { isDeepStrictEqual } from 'node:util';
import type { Environment } from '../../runtime/environment.js';
import type { Disk } from '../maps/disk.js';
import { type DiskRow, encodeRow, randomTag } from '../maps/disk-row.js';
import type { Maps } from '../maps/maps.js';
import { NODE_SLOTS, type NodeRow, NODES_PER_PAGE, ROOT_LEVEL } from '../maps/nodes.js';
import { Hold } from '../maps/page-cache.js';
import type { DiskEntry } from '../records/record.js';
import { findLossesByDisk } from './disk-losses.js';
import type { Findings } from './findings.js';
import { forEachMapping } from './verify.js';

const Field = { LEVEL: 0, REFERENCES: 1, NEXT_DEAD: 2, MAPPED: 3, COUNT: 4 } as const;
const NO_SLOTS = new Float64Array(0);

/** What the disks' trees say of each node that they reach, in 32 bytes. */
class Tally {
  readonly pages = new Map<number, Float64Array>();

  fieldsOf(node: number): Float64Array {
    const index = Math.floor(node / NODES_PER_PAGE);
    if (!this.pages.has(index)) this.pages.set(index, new Float64Array(NODES_PER_PAGE * Field.COUNT));
    const at = (node % NODES_PER_PAGE) * Field.COUNT;
    return this.pages.get(index)!.subarray(at, at + Field.COUNT);
  }

  rowOf(node: number): NodeRow | undefined {
    const fields = this.fieldsOf(node);
    if (fields[Field.LEVEL] === 0) return undefined;
    return {
      level: fields[Field.LEVEL]! - 1,
      references: fields[Field.REFERENCES]!,
      nextDead: fields[Field.NEXT_DEAD]!,
    };
  }
}

/** The part of a check that concerns named disks. It recomputes every count from the catalog down. */
export class DiskCheck {
  private hasZeroed = false;

  constructor(
    private readonly maps: Maps,
    private readonly findings: Findings,
    private readonly options: { repair: boolean; environment: Environment },
    private readonly saveIfDue: () => Promise<void>,
  ) {}

  /** Call before anything is saved, which would make a lost page an empty one. */
  async checkNodes(): Promise<void> {
    const isExplained = this.maps.cache.counters.failedReads > 0;
    if (isExplained) await this.noteLosses(() => false);
    await this.recount((problem) => isExplained || this.findings.problem(problem));
  }

  /** `count` is told of each reference from a leaf, and returns whether the chunk is lost. */
  async countReferences(count: (chunk: number) => boolean, isLost: (chunk: number) => boolean): Promise<void> {
    const { leaves } = this.maps.nodes;
    let hasLosses = false;
    await forEachMapping(leaves, (_row, chunk) => void (count(chunk) && (hasLosses = true)), this.saveIfDue);
    if (!hasLosses) return;
    await this.noteLosses(isLost);
    if (!this.options.repair) return;
    this.hasZeroed = true;
    await forEachMapping(leaves, (row, chunk) => void (isLost(chunk) && leaves.setCell(row, 0)), this.saveIfDue);
  }

  async finish(): Promise<void> {
    if (this.hasZeroed) await this.recount(() => undefined);
    for (const disk of this.maps.catalog.byId.values()) {
      if (disk.row.damagedEnd > 0) await this.mend(disk, { damagedFirst: 0, damagedEnd: 0 });
      if (disk.row.kind === 'name' && disk.snapshots.size === 0) await this.dropName(disk);
    }
  }

  /** Its snapshots were lost, so no command could show or destroy it. */
  private async dropName({ id }: Disk): Promise<void> {
    if (!this.options.repair) return;
    const { cache, catalog } = this.maps;
    const entry: DiskEntry = { kind: 'catalog', length: 0, rows: [{ id, from: 0, cells: encodeRow(undefined) }] };
    await Hold.during(cache, (hold) => {
      if (!catalog.reach(entry, hold)) return false;
      catalog.apply(entry, hold);
      return true;
    });
  }

  /** A snapshot that loses data is no longer the one that was sent elsewhere, so no stream may build on it. */
  private async noteLosses(isLost: (chunk: number) => boolean): Promise<void> {
    for (const disk of await findLossesByDisk(this.maps, this.findings, isLost))
      if (disk.owner) await this.mend(disk, { tag: randomTag(this.options.environment.random) });
  }

  private async mend(disk: Disk, change: Partial<DiskRow>, mappedBlocks = disk.mappedBlocks): Promise<void> {
    if (!this.options.repair) return;
    await Hold.during(this.maps.cache, (hold) => {
      if (!this.maps.catalog.tree.reach(disk.id, hold)) return false;
      disk.row = { ...disk.row, ...change };
      disk.mappedBlocks = mappedBlocks;
      disk.store();
      return true;
    });
  }

  private async recount(report: (problem: string) => unknown): Promise<void> {
    const { catalog, nodes } = this.maps;
    const tally = new Tally();
    for (const disk of catalog.byId.values()) {
      const mappedBlocks = disk.root === 0 ? 0 : await this.refer(tally, disk.root, ROOT_LEVEL);
      if (mappedBlocks === disk.mappedBlocks) continue;
      report(`${disk.name} maps ${mappedBlocks} blocks, not ${disk.mappedBlocks}`);
      await this.mend(disk, {}, mappedBlocks);
    }
    await this.followDead(tally, report);
    for (const tree of [nodes.leaves, nodes.branches]) {
      await tree.walk((page) => {
        const level = page.level === 0 ? tally.rowOf(page.index)?.level : undefined;
        if (page.level > 0 || (level !== undefined && nodes.treeOf(level) === tree) || !page.cells.some(Boolean))
          return;
        report(`node ${page.index} belongs to no disk`);
        if (this.options.repair) tree.fillLeaf(page.index * NODE_SLOTS, NO_SLOTS);
        return this.saveIfDue();
      });
    }
    await nodes.table.walk((page) => void (page.level === 0 && tally.fieldsOf(page.index * NODES_PER_PAGE)));
    for (const index of tally.pages.keys()) await this.compareRows(tally, index * NODES_PER_PAGE, report);
  }

  /** Adds a reference, and resolves with the blocks that the node maps. */
  private async refer(tally: Tally, node: number, level: number): Promise<number> {
    const fields = tally.fieldsOf(node);
    fields[Field.REFERENCES]!++;
    if (fields[Field.LEVEL] === 0) await this.descend(tally, node, level);
    return fields[Field.MAPPED]!;
  }

  private async descend(tally: Tally, node: number, level: number): Promise<void> {
    let mapped = 0;
    tally.fieldsOf(node)[Field.LEVEL] = level + 1;
    for (const child of (await this.maps.nodes.read(node, level)).slots)
      if (child !== 0) mapped += level === 0 ? 1 : await this.refer(tally, child, level - 1);
    tally.fieldsOf(node)[Field.MAPPED] = mapped;
  }

  /** Dead nodes keep their references. Those past a break in their stack belong to no disk. */
  private async followDead(tally: Tally, report: (problem: string) => unknown): Promise<void> {
    const { nodes, cache } = this.maps;
    for (let node = nodes.firstDead, previous = 0; node !== 0;) {
      const dead = node;
      const { row } = await Hold.during(cache, (hold) => nodes.reachRow(dead, hold) && { row: nodes.rowOf(dead) });
      if (!row || tally.rowOf(node)) {
        report(`node ${node} is listed as dead, and is not`);
        if (previous === 0 && this.options.repair) nodes.firstDead = 0;
        return;
      }
      if (previous !== 0) tally.fieldsOf(previous)[Field.NEXT_DEAD] = node;
      await this.descend(tally, node, row.level);
      previous = node;
      node = row.nextDead;
    }
  }

  private async compareRows(tally: Tally, first: number, report: (problem: string) => unknown): Promise<void> {
    const { nodes, cache } = this.maps;
    await Hold.during(cache, (hold) => {
      if (!nodes.table.reach(first, hold)) return false;
      for (let node = first; node < first + NODES_PER_PAGE; node++) {
        const actual = tally.rowOf(node);
        const recorded = nodes.rowOf(node);
        if (isDeepStrictEqual(actual, recorded)) continue;
        report(`node ${node} has ${actual?.references ?? 'no'} references, not ${recorded?.references ?? 'none'}`);
        if (this.options.repair) nodes.setRow(node, actual);
      }
      return true;
    });
    await this.saveIfDue();
  }
}
