import type { DiskEntry, RowChange } from '../records/record.js';
import type { Superblock } from '../records/superblock.js';
import { Disk } from './disk.js';
import { BLANK_ROW, CATALOG, decodeRow, DISK_COLUMNS, DiskColumn, type DiskRow } from './disk-row.js';
import type { Nodes } from './nodes.js';
import type { Hold, Page } from './page-cache.js';
import type { Tree, TreeSpec } from './tree.js';

/**
 * A volume's named disks and snapshots. All are in memory, and each change also goes to its row.
 *
 * - A number is never given to another name, though a rename may change the name that it has.
 * - The journal's entries are applied in the same way when they are made and when they are replayed.
 */
export class Catalog {
  readonly tree: Tree;
  readonly byId = new Map<number, Disk>();
  /** Disks, and the names that only snapshots still have. */
  readonly byName = new Map<string, Disk>();
  /** The numbers whose rows are on pages without a sound copy, or that the journal has filled from such rows. */
  readonly lost: { first: number; end: number }[] = [];
  lastDisk: number;

  constructor(
    tree: (spec: TreeSpec) => Tree,
    from: Superblock,
    readonly nodes: Nodes,
  ) {
    this.tree = tree(CATALOG);
    this.lastDisk = from.lastDisk;
  }

  async load(): Promise<void> {
    await this.tree.walk((page) => this.absorb(page));
    for (const disk of [...this.byId.values()]) this.index(disk);
  }

  /** `DISK` or `DISK@SNAPSHOT`. */
  named(name: string): Disk | undefined {
    const [disk = '', ...snapshot] = name.split('@');
    const owner = this.byName.get(disk);
    return snapshot.length === 0 ? owner : owner?.snapshots.get(snapshot.join('@'));
  }

  /** A mere name has no content. An entry asks for that only if damage has hidden the disk that had the name. */
  withContent(id: number): Disk | undefined {
    const disk = this.byId.get(id);
    return disk?.row.kind === 'name' ? undefined : disk;
  }

  /** Reaches all that `apply` will touch, and returns whether that is there. */
  reach(entry: DiskEntry, hold: Hold): boolean {
    if (entry.kind === 'own') this.withContent(entry.disk)?.reachToOwn(entry.leaf, hold);
    else if (entry.kind === 'reap') this.nodes.reachReap(hold);
    else {
      for (const { id, from } of entry.rows) {
        this.tree.reach(id, hold);
        for (const disk of [id, from]) this.nodes.reachRow(this.byId.get(disk)?.root ?? 0, hold);
      }
    }
    return !hold.isLoading;
  }

  apply(entry: DiskEntry, hold: Hold): void {
    if (entry.kind === 'own') this.withContent(entry.disk)?.own(entry.leaf, hold);
    else if (entry.kind === 'reap') this.nodes.reap();
    else this.change(entry.rows);
  }

  /** Every reference is added before any is dropped, so one row may take over the content of another that goes. */
  private change(rows: readonly RowChange[]): void {
    // Only damage to the catalog hides a disk. What was made from it must not pass for empty.
    const wanted = rows.map(({ cells }) => decodeRow(cells));
    const contents = rows.map(({ from }, i) =>
      from === 0 || wanted[i]?.kind === 'name' ? { root: 0, mappedBlocks: 0 } : this.withContent(from),
    );
    const copies = contents.map((content) => content && { root: content.root, mappedBlocks: content.mappedBlocks });
    for (const copy of copies) this.nodes.share(copy?.root ?? 0);
    const changed = rows.map(({ id }, i) => {
      const disk = this.byId.get(id) ?? this.add(id);
      const row = copies[i] ? wanted[i] : this.lose(disk);
      this.unindex(disk);
      this.nodes.release(disk.root);
      Object.assign(disk, { root: 0, mappedBlocks: 0 }, copies[i], { row: row ?? disk.row, isGone: !row });
      this.lastDisk = Math.max(this.lastDisk, id);
      disk.store();
      return disk;
    });
    for (const disk of changed) {
      if (disk.isGone) this.byId.delete(disk.id);
      else this.index(disk);
    }
  }

  /** Returns the row that it leaves, so that its snapshots keep their names. */
  private lose({ id, row, snapshots }: Disk): DiskRow | undefined {
    if (!this.lost.some(({ first, end }) => first <= id && id < end)) this.lost.push({ first: id, end: id + 1 });
    return snapshots.size > 0 ? { ...BLANK_ROW, name: row.name } : undefined;
  }

  private add(id: number, row = BLANK_ROW): Disk {
    const disk = new Disk(id, row, this.nodes, this.tree);
    this.byId.set(id, disk);
    return disk;
  }

  private absorb(page: Page): void {
    const span = this.tree.span(page.level);
    if (page.lost && !page.parent?.lost) this.lost.push({ first: page.index * span, end: (page.index + 1) * span });
    for (let at = 0; page.level === 0 && at < page.cells.length; at += DISK_COLUMNS) {
      const cells = [...page.cells.subarray(at, at + DISK_COLUMNS)];
      const row = decodeRow(cells);
      if (!row) continue;
      const disk = this.add(page.index * span + at / DISK_COLUMNS, row);
      disk.root = cells[DiskColumn.ROOT]!;
      disk.mappedBlocks = cells[DiskColumn.MAPPED]!;
    }
  }

  private index(disk: Disk): void {
    const { kind, name, owner } = disk.row;
    if (kind === 'staged') return;
    if (kind !== 'snapshot') return void this.byName.set(name, disk);
    // Damage may have taken the row of its disk.
    if (!this.byId.has(owner)) this.index(this.add(owner, { ...BLANK_ROW, name: `lost-${owner}` }));
    disk.owner = this.byId.get(owner)!;
    disk.owner.snapshots.set(name, disk);
  }

  private unindex(disk: Disk): void {
    const names = disk.owner?.snapshots ?? this.byName;
    if (names.get(disk.row.name) === disk) names.delete(disk.row.name);
  }
}
