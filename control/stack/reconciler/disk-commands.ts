import type { Environment } from '../../../core/runtime/environment.js';
import { invalid, StackError } from '../../../core/runtime/errors.js';
import { deviceNameOf } from '../../../core/target-api/disk-names.js';
import { MAPPED_MAJOR } from '../../../core/target-api/names.js';
import {
  BLOCK,
  blocksFor,
  changesOf,
  type Disk,
  listDisks,
  type Plan,
  type Volume,
} from '../../../core/volume/index.js';
import type { DiskAsk, DiskRequest, DiskRequests, Staged } from '../../ioctl/codec/disk-requests.js';
import { NAME_BYTES } from '../../ioctl/codec/header.js';
import type { DiskDevices } from './disk-devices.js';

type Answer<Ask extends DiskAsk> = Promise<DiskRequests[Ask][1]>;
export type DiskHandlers = { [Ask in Exclude<DiskAsk, 'absent'>]: (request: DiskRequest<Ask>) => Answer<Ask> };

/** One request of "dmstack disk" to one volume. Those that change anything run one at a time. */
export class DiskCommands implements DiskHandlers {
  private readonly plans: Volume['disks']['plans'];

  constructor(
    private readonly devices: DiskDevices,
    private readonly volume: Volume,
    private readonly environment: Environment,
    /** Whether the client that asks has gone. */
    private readonly hasLeft: () => boolean,
  ) {
    this.plans = volume.disks.plans;
  }

  async list(): Answer<'list'> {
    const { volume, devices, environment } = this;
    const listed = await devices.serve('extents', () =>
      listDisks(volume.state.maps, environment.clock, volume.disks.all()),
    );
    const whole = (name: string): string => `${devices.device.name}/${name}`;
    return listed.map((disk) => ({ ...disk, name: whole(disk.name), origin: disk.origin && whole(disk.origin) }));
  }

  create({ name, bytes }: DiskRequest<'create'>): Answer<'create'> {
    this.requireUsable(name);
    return this.changing(() => this.apply(this.plans.create(name, bytes, this.now)));
  }

  resize({ name, bytes }: DiskRequest<'resize'>): Answer<'resize'> {
    return this.changing(async () => {
      const disk = this.plans.findDisk(name);
      if (bytes < BLOCK) throw invalid(`${bytes} bytes are less than a block; give the size a unit, as in 20G`);
      if (blocksFor(bytes) < disk.row.blocks) await this.closeForGood(disk);
      await this.writing(() => this.volume.disks.resize(name, bytes));
    });
  }

  rename({ name, newName }: DiskRequest<'rename'>): Answer<'rename'> {
    return this.changing(async () => {
      const plan = this.plans.rename(name, newName);
      plan.puts();
      const disk = this.volume.disks.catalog.named(name)!;
      for (const whole of [newName, ...[...disk.snapshots.keys()].map((snapshot) => `${newName}@${snapshot}`)])
        this.requireUsable(whole);
      if (disk.row.kind === 'disk') await this.devices.provide(disk);
      await this.devices.provideWithSections(disk);
      await this.apply(plan);
    });
  }

  destroy({ name }: DiskRequest<'destroy'>): Answer<'destroy'> {
    return this.changing(async () => {
      await this.closeForGood(this.plans.find(name));
      await this.apply(this.plans.destroy(name));
    });
  }

  snapshot({ names }: DiskRequest<'snapshot'>): Answer<'snapshot'> {
    for (const name of names) this.requireUsable(name);
    return this.changing(async () => {
      const plan = this.plans.snapshot(names, this.now);
      // The writes that a kill has left were acknowledged before it.
      for (const { from } of plan.puts()) await this.devices.provide(from!);
      await this.apply(plan);
    });
  }

  clone({ name, newName }: DiskRequest<'clone'>): Answer<'clone'> {
    this.requireUsable(newName);
    return this.changing(() => this.apply(this.plans.clone(name, newName, this.now)));
  }

  rollback({ name }: DiskRequest<'rollback'>): Answer<'rollback'> {
    return this.changing(async () => {
      const disk = this.plans.findSnapshot(name).owner!;
      this.devices.requireNoNamesake(disk.name);
      await this.closeForGood(disk);
      await this.apply(this.plans.rollback(name));
    });
  }

  send({ name, base: baseName }: DiskRequest<'send'>): Answer<'send'> {
    return this.devices.turn.run(async () => {
      const snapshot = this.plans.findSnapshot(name);
      const base = baseName === undefined ? undefined : this.plans.findSnapshot(baseName);
      if (base === snapshot) throw invalid(`${name} cannot be sent from itself; give --from an earlier snapshot`);
      const { tag, blocks, created } = snapshot.row;
      const label = base && { name: base.name, tag: base.row.tag };
      const header = { name, tag, blocks, created, dataBlocks: snapshot.mappedBlocks, base: label };
      return { header, number: await this.numberOf(snapshot) };
    });
  }

  changes({ header, from }: DiskRequest<'changes'>): Answer<'changes'> {
    const find = ({ name, tag }: { name: string; tag: string }): Disk => {
      const snapshot = this.volume.disks.catalog.named(name);
      if (snapshot?.row.tag === tag) return snapshot;
      throw new StackError('ENOENT', `${name} was renamed or destroyed meanwhile`);
    };
    const snapshot = find(header);
    const base = header.base && find(header.base);
    return this.devices.serve('extents', () => changesOf(snapshot, base, from, snapshot.row.blocks));
  }

  stage({ name, bytes, header }: DiskRequest<'stage'>): Answer<'stage'> {
    const { devices, plans, volume } = this;
    this.requireUsable(name);
    if (header) this.requireUsable(`${name}@${header.name.split('@').at(-1)}`);
    return devices.turn.run(async () => {
      const present = volume.disks.catalog.named(name);
      if (header?.base && present?.row.kind === 'disk') await devices.provide(present);
      const base = header ? plans.baseFor(name, header) : void plans.requireFree(name);
      if (present) devices.requireUnused(present);
      const staged = await this.writing(() => volume.disks.stage(blocksFor(bytes), base));
      try {
        return { id: staged.id, tag: staged.row.tag, number: await this.numberOf(staged) };
      } catch (error) {
        await devices.abandon(staged);
        throw error;
      }
    });
  }

  async confirm({ staged }: DiskRequest<'confirm'>): Answer<'confirm'> {
    this.requireStaged(staged);
  }

  publish({ name, staged: label, header }: DiskRequest<'publish'>): Answer<'publish'> {
    const { devices, plans, volume } = this;
    return this.changing(async () => {
      const staged = this.requireStaged(label);
      await devices.closeStaged(staged);
      try {
        const plan = header
          ? plans.publishStream(staged, name, header, this.now)
          : plans.publishImport(staged, name, this.now);
        if (header) await this.writing(() => volume.disks.trim(staged, header.blocks));
        plan.puts();
        const present = volume.disks.catalog.named(name);
        if (present) await this.closeForGood(present);
        devices.requireNoNamesake(name);
        await this.apply(plan);
      } finally {
        await devices.abandon(staged);
      }
    });
  }

  abandon({ staged: label }: DiskRequest<'abandon'>): Answer<'abandon'> {
    return this.devices.turn.run(async () => {
      const staged = this.findStaged(label);
      if (staged) await this.devices.abandon(staged);
    });
  }

  private get now(): number {
    const { date, clock } = this.environment;
    return Math.floor((date?.() ?? clock.now()) / 1000);
  }

  private findStaged({ id, tag }: Staged): Disk | undefined {
    const disk = this.volume.disks.catalog.byId.get(id);
    return disk?.row.kind === 'staged' && disk.row.tag === tag && this.devices.deviceOf(disk) ? disk : undefined;
  }

  private requireStaged(label: Staged): Disk {
    const staged = this.findStaged(label);
    if (!staged) throw new StackError('ENOENT', 'what had arrived so far was given up; run this again');
    return staged;
  }

  private async numberOf(disk: Disk): Promise<string> {
    return `${MAPPED_MAJOR}:${(await this.devices.provide(disk)).minor}`;
  }

  private requireUsable(name: string): void {
    if (Buffer.byteLength(deviceNameOf(this.devices.device.name, name)) >= NAME_BYTES)
      throw invalid(`with the volume's name, "${name}" has over ${NAME_BYTES - 1} characters; use a shorter one`);
    this.devices.requireNoNamesake(name);
  }

  /** Before a disk's content goes. An outage holds the command here, so that one that is interrupted has done nothing. */
  private async closeForGood(disk: Disk): Promise<void> {
    await this.devices.close(disk);
    await this.writing(() => this.volume.verifyLease());
    if (this.hasLeft()) throw new StackError('EINTR', `the command was given up, so ${disk.name} is left as it was`);
  }

  /** Afterwards the devices are as the volume says, whether or not `work` has succeeded. */
  private changing(work: () => Promise<void>): Promise<void> {
    const { devices } = this;
    // The status shows why a device is missing, and its loop tries again.
    const converge = (): Promise<void> => devices.converge().catch(() => devices.retryLoop.kick());
    return devices.turn.run(() => work().finally(converge));
  }

  private writing<T>(work: () => Promise<T>): Promise<T> {
    return this.devices.serve('write', () => {
      if (this.devices.volume !== this.volume)
        throw new StackError('EAGAIN', 'the volume was opened anew; run this again');
      return work();
    });
  }

  /** A refusal is no failed request of the volume's. */
  private async apply(plan: Plan): Promise<void> {
    plan.puts();
    await this.writing(() => this.volume.disks.apply(plan));
  }
}
