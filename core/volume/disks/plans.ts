// What each command does to the catalog. A plan only looks and refuses, so it can be asked before its turn and again in it.
import { invalid, StackError } from '../../runtime/errors.js';
import type { Need } from '../io/committer.js';
import type { Catalog } from '../maps/catalog.js';
import type { Disk } from '../maps/disk.js';
import { BLANK_ROW, type DiskRow, MAX_NAME_BYTES, randomTag } from '../maps/disk-row.js';
import { BLOCK, MAX_LOGICAL_BLOCKS } from '../records/layout.js';
import type { StreamHeader } from './stream.js';

export const MAX_DISKS = 100_000;
/** Their rows must fit into one record of the journal. */
export const MAX_SNAPSHOTS_AT_ONCE = 64;
const NAME = new RegExp(`^\\w[\\w.+-]{0,${MAX_NAME_BYTES - 1}}$`);
const LISTS = '"dmstack disk list" shows the names';

/** Row `id` becomes `row`, or goes, and has the content of `from`, or none. */
export interface Put {
  id: number;
  row?: DiskRow;
  from?: Disk | undefined;
}

/** One atomic change. */
export interface Plan {
  readonly need: Need;
  puts(): Put[];
}

function requireName(name: string): string {
  if (NAME.test(name)) return name;
  throw invalid(
    `"${name}" cannot be a name; use up to ${MAX_NAME_BYTES} letters, digits and "_.+-", and begin with a letter, a digit or "_"`,
  );
}

/** A part of a block counts as a whole one. */
export function blocksFor(bytes: number): number {
  const blocks = Math.ceil(bytes / BLOCK);
  if (blocks >= 1 && blocks <= MAX_LOGICAL_BLOCKS) return blocks;
  throw invalid(`a disk cannot have ${bytes} bytes; give a size from 4K to 4P`);
}

function splitSnapshot(name: string): [disk: string, snapshot: string] {
  const [disk = '', snapshot, ...more] = name.split('@');
  if (snapshot === undefined || more.length > 0) throw invalid(`"${name}" names no snapshot; write DISK@SNAPSHOT`);
  return [disk, requireName(snapshot)];
}

/** The fields that describe its content, and go wherever that goes. */
function contentOf({ row: { blocks, damagedFirst, damagedEnd } }: Disk): Partial<DiskRow> {
  return { blocks, damagedFirst, damagedEnd };
}

function changed(disk: Disk, change: Partial<DiskRow>, from = disk): Put {
  return { id: disk.id, row: { ...disk.row, ...contentOf(from), ...change }, from };
}

function taken(name: string): StackError {
  return new StackError('EEXIST', `${name} exists already; give another name, or destroy it first`);
}

export class Plans {
  constructor(
    private readonly catalog: Catalog,
    private readonly random: () => number,
  ) {}

  /** A disk or a snapshot. */
  find(name: string): Disk {
    const found = this.catalog.named(name);
    if (!found)
      throw new StackError('ENOENT', `there is no ${name.includes('@') ? 'snapshot' : 'disk'} ${name}; ${LISTS}`);
    if (found.row.kind !== 'name') return found;
    throw new StackError('ENOENT', `${name} was destroyed, and only its snapshots are left; ${LISTS}`);
  }

  findDisk(name: string): Disk {
    if (name.includes('@')) throw invalid(`${name} is a snapshot, which never changes; name a disk`);
    return this.find(name);
  }

  findSnapshot(name: string): Disk {
    splitSnapshot(name);
    return this.find(name);
  }

  /** Times are seconds since 1970. */
  create(name: string, bytes: number, created: number): Plan {
    return this.plan(() => [this.newDisk(name, { blocks: blocksFor(bytes), created })]);
  }

  snapshot(names: readonly string[], created: number): Plan {
    return this.plan(() => {
      if (names.length > MAX_SNAPSHOTS_AT_ONCE) throw invalid(`at most ${MAX_SNAPSHOTS_AT_ONCE} are taken at once`);
      if (new Set(names).size < names.length) throw invalid('a snapshot is named twice');
      return names.map((name, i) => {
        const [diskName, snapshot] = splitSnapshot(name);
        const disk = this.findDisk(diskName);
        if (disk.snapshots.has(snapshot)) throw taken(name);
        return this.newSnapshot(this.newId(i), disk.id, disk, { name: snapshot, created });
      });
    });
  }

  clone(snapshotName: string, name: string, created: number): Plan {
    return this.plan(() => {
      const snapshot = this.findSnapshot(snapshotName);
      return [this.newDisk(name, { origin: snapshot.id, created }, snapshot)];
    });
  }

  /** It also brings back a disk that was destroyed. */
  rollback(snapshotName: string): Plan {
    return this.plan(() => {
      const snapshot = this.findSnapshot(snapshotName);
      return [changed(snapshot.owner!, { kind: 'disk', tag: randomTag(this.random) }, snapshot)];
    }, 'frees');
  }

  /** A disk's snapshots go with it. A snapshot stays with its disk. */
  rename(name: string, newName: string): Plan {
    return this.plan(() => {
      const disk = this.catalog.named(name) ?? this.find(name);
      const [owner, last] = disk.owner ? splitSnapshot(newName) : [undefined, requireName(newName)];
      if (owner !== disk.owner?.name) throw invalid(`${name} cannot move to another disk; clone it instead`);
      const rival = this.catalog.named(newName);
      if (rival?.row.kind === 'name')
        throw new StackError('EEXIST', `${newName} still has snapshots; give another name, or rename ${newName} first`);
      if (rival) throw taken(newName);
      return [changed(disk, { name: last })];
    });
  }

  /** Nothing may be mapped past the new end. `trimmed` is a copy of the disk for which that holds. */
  resize(name: string, blocks: number, trimmed?: Disk): Plan {
    return this.plan(() => {
      const disk = this.findDisk(name);
      return trimmed
        ? [changed(disk, { blocks }, this.staged(trimmed)), { id: trimmed.id }]
        : [changed(disk, { blocks })];
    });
  }

  destroy(name: string): Plan {
    return this.plan(() => {
      const disk = this.find(name);
      const { id, owner, snapshots, row } = disk;
      if (snapshots.size > 0)
        return [{ id, row: { ...BLANK_ROW, name: row.name, origin: row.origin, created: row.created } }];
      const isLastOfName = owner?.row.kind === 'name' && owner.snapshots.size === 1;
      return isLastOfName ? [{ id }, { id: owner.id }] : [{ id }];
    }, 'frees');
  }

  /** A disk without a name, which is dropped unless it is published before the volume closes. */
  stage(blocks: number, base: Disk | undefined): Plan {
    return this.plan(() => {
      if (base) this.find(base.name);
      const content = { ...(base && contentOf(base)), blocks: Math.max(blocks, base?.row.blocks ?? 0) };
      return [
        {
          id: this.newId(0),
          row: { ...BLANK_ROW, ...content, kind: 'staged', tag: randomTag(this.random) },
          from: base,
        },
      ];
    });
  }

  unstage(staged: Disk): Plan {
    return this.plan(() => (staged.isGone ? [] : [{ id: staged.id }]), 'frees');
  }

  publishImport(staged: Disk, name: string, created: number): Plan {
    return this.plan(() => [this.newDisk(name, { created }, this.staged(staged)), { id: staged.id }]);
  }

  /** The snapshot appears, and the disk becomes a copy of it. */
  publishStream(staged: Disk, name: string, header: StreamHeader, created: number): Plan {
    return this.plan(() => {
      const base = this.baseFor(name, header);
      const { blocks, tag } = header;
      const disk = this.catalog.byName.get(name);
      const head =
        disk && base?.owner === disk
          ? changed(disk, { kind: 'disk', blocks, tag: randomTag(this.random) }, this.staged(staged))
          : this.newDisk(name, { blocks, created, origin: base?.id ?? 0 }, this.staged(staged));
      const fields = { name: splitSnapshot(header.name)[1], blocks, tag, created: header.created };
      return [head, this.newSnapshot(this.newId(1), head.id, staged, fields), { id: staged.id }];
    });
  }

  /** The snapshot that a stream builds on, if it has one. It throws unless the disk of that name can take the stream. */
  baseFor(name: string, header: StreamHeader): Disk | undefined {
    const disk = this.catalog.byName.get(requireName(name));
    const [source, snapshot] = splitSnapshot(header.name);
    if (disk?.snapshots.has(snapshot)) throw taken(`${name}@${snapshot}`);
    const isForNewDisk = !header.base || splitSnapshot(header.base.name)[0] !== source;
    if (isForNewDisk) this.requireFree(name);
    if (!header.base) return undefined;
    const { tag, name: baseName } = header.base;
    const candidates = [...((isForNewDisk ? this.catalog.byId : disk?.snapshots)?.values() ?? [])];
    const base = candidates.find(({ owner, row }) => owner && row.tag === tag);
    if (!base) {
      const place = isForNewDisk ? 'the volume' : name;
      throw new StackError(
        'ENOENT',
        `the stream has the changes since ${baseName}, and ${place} lacks that very snapshot; receive that first, or send from one that both sides have`,
      );
    }
    if (disk?.row.kind === 'disk' && !candidates.some(({ root }) => root === disk.root))
      throw new StackError(
        'EBUSY',
        `${name} has writes that none of its snapshots holds; keep them with "dmstack disk snapshot", or give them up with "dmstack disk rollback"`,
      );
    return base;
  }

  /** Returns the row that a destroyed disk of that name has left, if there is one. */
  requireFree(name: string): Disk | undefined {
    const left = this.catalog.byName.get(requireName(name));
    if (left?.row.kind === 'disk') throw taken(name);
    return left;
  }

  noteDamage(disk: Disk, damage: Pick<DiskRow, 'damagedFirst' | 'damagedEnd'>): Plan {
    const { tag } = disk.row;
    return this.plan(() => (disk.isGone || disk.row.tag !== tag ? [] : [changed(disk, damage)]), 'frees');
  }

  private plan(puts: () => Put[], need: Need = 'metadata'): Plan {
    return { need, puts };
  }

  private staged(disk: Disk): Disk {
    if (disk.isGone) throw new StackError('ENOENT', 'what had arrived so far was given up; run this again');
    return disk;
  }

  private newId(earlier: number): number {
    if (this.catalog.byId.size + earlier >= MAX_DISKS)
      throw new StackError('ENOSPC', `a volume holds at most ${MAX_DISKS} disks and snapshots; destroy some`);
    return this.catalog.lastDisk + 1 + earlier;
  }

  private newDisk(name: string, fields: Partial<DiskRow>, from?: Disk): Put {
    const id = this.requireFree(name)?.id ?? this.newId(0);
    const content = from && contentOf(from);
    return { id, from, row: { ...BLANK_ROW, ...content, kind: 'disk', name, tag: randomTag(this.random), ...fields } };
  }

  private newSnapshot(id: number, owner: number, from: Disk, fields: Partial<DiskRow>): Put {
    const tag = randomTag(this.random);
    return { id, from, row: { ...BLANK_ROW, ...contentOf(from), kind: 'snapshot', owner, tag, ...fields } };
  }
}
