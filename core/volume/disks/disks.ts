import { inBackground } from '../../block/background.js';
import { ignore } from '../../runtime/async.js';
import type { Environment } from '../../runtime/environment.js';
import { messageOf, reworded } from '../../runtime/errors.js';
import { Turns } from '../../runtime/turns.js';
import type { Committer } from '../io/committer.js';
import type { Catalog } from '../maps/catalog.js';
import type { Disk } from '../maps/disk.js';
import { encodeRow } from '../maps/disk-row.js';
import { BLOCK } from '../records/layout.js';
import type { DiskEntry } from '../records/record.js';
import { DISKS_VERSION, type Superblock } from '../records/superblock.js';
import type { Report } from '../repair/findings.js';
import { type DamageRecord, KnownDamage } from '../repair/known-damage.js';
import { DiskIo, type IoHost } from './disk-io.js';
import { blocksFor, type Plan, Plans, type Put } from './plans.js';

const REAPING_TURN_MS = 2;
const MAX_REAPS_PER_TURN = 64;

export interface DisksHost extends IoHost {
  readonly committer: Committer;
  checkpoint(changes: Partial<Superblock>): Promise<void>;
}

function entryOf(puts: readonly Put[]): DiskEntry | undefined {
  const rows = puts.map(({ id, row, from }) => ({ id, from: from?.id ?? 0, cells: encodeRow(row) }));
  return rows.length === 0 ? undefined : { kind: 'catalog', length: 0, rows };
}

/**
 * The named disks of a volume.
 *
 * - Each command is one entry of the journal, so it is atomic, comes after every write that was acknowledged before it,
 *   and needs no checkpoint.
 * - Version 2 is durable before the first such entry is made.
 * - Its caller keeps clients off a disk that it destroys, shrinks or gives other content.
 */
export class Disks {
  readonly plans: Plans;
  readonly catalog: Catalog;
  /** With the tag that the disk had, since what is known of its damage ends with its content. */
  private readonly open = new Map<Disk, { tag: string; io: DiskIo }>();
  /** What an earlier run was still filling. */
  private readonly abandoned: Disk[];
  private isRunning = false;
  private reaping: Promise<void> | undefined;

  constructor(
    private readonly volume: DisksHost,
    private readonly environment: Environment,
  ) {
    this.catalog = volume.state.maps.catalog;
    this.plans = new Plans(this.catalog, environment.random);
    this.abandoned = this.all().filter(({ row }) => row.kind === 'staged');
  }

  /** Oldest first. */
  all(): Disk[] {
    return [...this.catalog.byId.values()].sort((one, other) => one.id - other.id);
  }

  /** Whether the space of what was destroyed has yet to return. */
  get isReaping(): boolean {
    return this.catalog.nodes.firstDead !== 0 || this.abandoned.length > 0;
  }

  /** Those that are known to lack data. */
  damaged(): Disk[] {
    return [...this.catalog.byId.values()].filter(({ row }) => row.damagedEnd > 0 && row.kind !== 'staged');
  }

  ioOf(disk: Disk): DiskIo {
    const known = this.open.get(disk);
    if (known?.tag === disk.row.tag) return known.io;
    this.forget(disk);
    const damage = new KnownDamage(this.volume.state, this.environment, disk, this.damageRecordOf(disk));
    const io = new DiskIo(this.volume, disk, damage);
    this.open.set(disk, { tag: disk.row.tag, io });
    if (this.isRunning) damage.resume();
    return io;
  }

  /** Resolves once the change is durable, with the numbers of its rows. */
  async apply(plan: Plan): Promise<number[]> {
    const { volume } = this;
    let puts = plan.puts();
    volume.requireOpenForWriting();
    if (volume.state.checkpointer.superblock.version !== DISKS_VERSION) {
      await volume.state.maps.openDisks();
      await volume.checkpoint({ version: DISKS_VERSION });
    }
    if (volume.needsHealing && volume.isWritable) await volume.heal();
    await volume.committer.change(() => entryOf((puts = plan.puts())), plan.need);
    for (const [disk, { tag }] of this.open) if (disk.isGone || disk.row.tag !== tag) this.forget(disk);
    this.reapInBackground();
    await volume.flush().catch((error: unknown) => {
      throw reworded(error, `it is done, and lasts only if the volume's device works again: ${messageOf(error)}`);
    });
    return puts.map(({ id }) => id);
  }

  /** Makes a disk without a name, as a copy of `base` if there is one. */
  async stage(blocks: number, base?: Disk): Promise<Disk> {
    const plan = this.plans.stage(blocks, base);
    let tag: string | undefined;
    const puts = (): Put[] => {
      const [put] = plan.puts();
      tag = put!.row!.tag;
      return [put!];
    };
    try {
      const [id] = await this.apply({ ...plan, puts });
      return this.catalog.byId.get(id!)!;
    } catch (error) {
      // It may be there, and only not durable.
      for (const disk of this.all()) if (disk.row.tag === tag) this.abandon(disk);
      throw error;
    }
  }

  /** Drops a staged disk as soon as that is possible. */
  abandon(staged: Disk): void {
    if (!staged.isGone) this.abandoned.push(staged);
    this.reapInBackground();
  }

  /** Discards all of a staged disk past so many blocks. */
  trim(staged: Disk, blocks: number): Promise<void> {
    return this.ioOf(staged).discard(blocks * BLOCK, (staged.row.blocks - blocks) * BLOCK);
  }

  /** What lies past a new end is cut off in a copy, which then takes the disk's place in one step. */
  async resize(name: string, bytes: number): Promise<void> {
    const disk = this.plans.findDisk(name);
    const blocks = blocksFor(bytes);
    const isCut = await disk.withNextPart(blocks, disk.row.blocks, () => true);
    const copy = isCut ? await this.stage(blocks, disk) : undefined;
    try {
      if (copy) await this.trim(copy, blocks);
      await this.apply(this.plans.resize(name, blocks, copy));
      if (!copy) return;
      this.forget(disk);
      // What was lost may have been cut off, and opening it looks at that again.
      if (disk.row.damagedEnd > 0) this.ioOf(disk);
    } finally {
      if (copy) this.abandon(copy);
    }
  }

  noteScrub(lost: Report['lost']): void {
    const byDisk = new Map<Disk, Report['lost']>(this.damaged().map((disk) => [disk, []]));
    for (const range of lost) {
      const disk = range.disk === undefined ? undefined : this.catalog.named(range.disk);
      if (disk && !byDisk.get(disk)?.push(range)) byDisk.set(disk, [range]);
    }
    for (const [disk, ranges] of byDisk) this.ioOf(disk).damage.noteScrub(ranges);
  }

  resume(): void {
    this.isRunning = true;
    for (const { io } of this.open.values()) io.damage.resume();
    this.reapInBackground();
  }

  /** Returns what to wait for, if anything is under way. */
  pause(): Promise<unknown> | undefined {
    this.isRunning = false;
    if (!this.reaping && this.open.size === 0) return undefined;
    return Promise.all([this.reaping, ...[...this.open.values()].map(({ io }) => io.damage.pause())]);
  }

  private forget(disk: Disk): void {
    void this.open.get(disk)?.io.damage.pause();
    this.open.delete(disk);
  }

  private damageRecordOf(disk: Disk): DamageRecord {
    const { tag } = disk.row;
    return {
      read: () => ({ ...disk.row, hasDamagedRecords: 0 }),
      save: ({ damagedFirst, damagedEnd }) => {
        if (!this.volume.isWritable || disk.isGone || disk.row.tag !== tag) return undefined;
        return this.apply(this.plans.noteDamage(disk, { damagedFirst, damagedEnd })).then(ignore);
      },
    };
  }

  private reapInBackground(): void {
    const mayGoOn = (): boolean => this.isRunning && this.volume.isWritable && this.isReaping;
    if (this.reaping || !mayGoOn()) return;
    const party = Turns.of(this.environment.clock).upkeep();
    this.reaping = inBackground(this.environment, { party, mayGoOn, step: () => this.reapSome() }).then(
      () => {
        this.reaping = undefined;
        this.reapInBackground();
      },
      (error: unknown) => {
        this.reaping = undefined;
        this.environment.log.warn(`the space of destroyed disks does not return for now: ${messageOf(error)}`);
      },
    );
  }

  private async reapSome(): Promise<boolean> {
    const { volume, abandoned, plans } = this;
    const { clock } = this.environment;
    if (volume.needsHealing) await volume.heal();
    const [staged] = abandoned;
    if (staged) {
      await volume.committer.change(() => entryOf(plans.unstage(staged).puts()), 'frees');
      this.forget(abandoned.shift()!);
    }
    const turnEnd = clock.now() + REAPING_TURN_MS;
    for (let left = MAX_REAPS_PER_TURN; left > 0 && this.isRunning && clock.now() < turnEnd; left--)
      await volume.committer.reap();
    return true;
  }
}
