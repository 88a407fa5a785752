import type { Entry, Intent, Persistence, MappedDevice, Mapper } from '../../../core/mapper/index.js';
import { savedLater } from '../../../core/runtime/dropped.js';
import { Outdated, StackError } from '../../../core/runtime/errors.js';
import { ReservationRecords } from '../fencing/index.js';
import type { Monitor } from '../../multipath/monitor/index.js';
import type { StateFiles } from '../../system/site/files.js';
import {
  type CarriedRecords,
  type DiskMemory,
  FactFile,
  FoundPaths,
  type RecordFolder,
  type SavedLower,
  SavedTables,
  SystemIds,
  VolumeRecords,
} from '../../state/index.js';
import { DirectDisks, diskOfSource } from './direct-disks.js';
import { Loops } from './loops.js';
import type { NamedDisks } from './named-disks.js';
import type { Volumes } from './volumes.js';

/** Of the disk, if the UUID is that of a map or of a partition of one. */
export function wwidIn(uuid: string): string | undefined {
  return /^(?:part\d+-)?mpath-(.+)/s.exec(uuid)?.[1];
}

/** All that the state folder says about devices. Each change goes to whoever will make that device after a restart. */
export class Records implements Persistence {
  readonly tables: SavedTables;
  readonly volumes: VolumeRecords;
  readonly facts: FactFile;
  readonly foundPaths: FoundPaths;
  readonly systemIds: SystemIds;
  readonly loops: Loops;
  readonly reservations: ReservationRecords;
  private readonly directDisks: DirectDisks;
  /** By source, how many clients have crossed a restart and still wait for it. */
  private readonly crossed = new Map<string, number>();

  constructor(
    stateFolder: string,
    files: StateFiles,
    readonly disks: DiskMemory,
    private readonly site: { mapper: Mapper; monitor: Monitor; volumes: Volumes; namedDisks: NamedDisks; kick(): void },
  ) {
    const { mapper, monitor } = site;
    this.tables = new SavedTables(stateFolder, files, mapper);
    this.volumes = new VolumeRecords(stateFolder, files, mapper.environment);
    this.facts = new FactFile(stateFolder, files, mapper.environment, mapper.contract.facts);
    this.foundPaths = new FoundPaths(stateFolder, files, mapper.environment);
    this.systemIds = new SystemIds(stateFolder, files, mapper.environment);
    this.reservations = new ReservationRecords(stateFolder, files, mapper.environment);
    this.loops = new Loops(stateFolder, files, mapper, disks, {
      isAwaited: (source) => this.tables.awaitedLowers().some((lower) => lower.source === source),
      kick: () => site.kick(),
    });
    this.directDisks = new DirectDisks(mapper, monitor, disks, (disk) => this.reliedDisks().has(disk));
    disks.isCopyWaiting = () => this.waitingCopies().length > 0;
    disks.countedAt = (disk, offset) => this.directDisks.countedAt(disk, offset) ?? this.loops.countedAt(disk, offset);
  }

  get folders(): Pick<RecordFolder<object>, 'problem' | 'unreadable' | 'fileOf' | 'saveStale' | 'close'>[] {
    const { tables, volumes, disks, facts, loops, reservations, systemIds, foundPaths } = this;
    return [tables, volumes, disks, facts, loops, reservations, systemIds, foundPaths].map(({ folder }) => folder);
  }

  /** What was to go with its last user waits `reconnectMs` for the clients of the last daemon. */
  async load(reconnectMs: number, carried?: CarriedRecords): Promise<void> {
    await Promise.all([
      this.tables.load(reconnectMs, carried),
      ...[this.volumes, this.disks, this.facts, this.reservations, this.foundPaths].map((some) => some.load()),
    ]);
    await this.systemIds.load();
    await this.loops.load(reconnectMs, (source) => this.tables.stoodOn(source));
    const relied = this.reliedDisks();
    for (const disk of this.disks.disks())
      if (!disk.startsWith('wwid ') && !relied.has(disk) && !this.loops.has(disk))
        await this.disks.forget(disk).catch(savedLater);
  }

  async record(device: MappedDevice, change: Partial<Intent>, apply: () => void): Promise<void> {
    const { volumes, namedDisks } = this.site;
    if (namedDisks.record(device, change)) return apply();
    const user = change.name && [...volumes.byName.values()].find(({ life }) => life.device?.storage.device === device);
    if (user && !this.isMap(device) && user.spec.device.replace('/dev/mapper/', '') === device.name)
      throw new StackError(
        'EBUSY',
        `the volume ${user.spec.name} of stack.ini names ${device.name}; change that first`,
      );
    if (volumes.of(device)) return volumes.record(device, change, apply);
    // What a command has put in the place of a map is saved, so that a restart lets no client back in that was cut off.
    const map = this.site.monitor.maps.withUuid(device.uuid);
    const isReplaced = map?.device === device && (change.live ? map.isReplacedBy(change.live) : map.isReplaced);
    if (isReplaced || !this.isMap(device)) return this.tables.record(device, change, apply);
    return this.tables.release(device, apply);
  }

  save(device: MappedDevice): Promise<void> {
    return this.site.volumes.of(device)?.save() ?? this.tables.save(device);
  }

  async admit(
    owner: MappedDevice,
    lower: Entry,
    peers: readonly Entry[] | undefined,
  ): Promise<(() => Promise<void>) | undefined> {
    // The monitor checks the paths of its own maps.
    if (peers && this.isMap(owner)) return undefined;
    const dismiss = await this.directDisks.admit(owner, lower, peers ?? []);
    const changed = this.waitingCopies().includes(owner.minor) && this.directDisks.changedUnder(lower);
    if (!changed) return dismiss;
    await dismiss?.();
    throw new Outdated(`the state folder was copied or restored, and ${changed} has been written since`);
  }

  isAwaited(device: MappedDevice): boolean {
    if (this.site.volumes.of(device) || this.isMap(device)) return false;
    // A client that a stop cuts off has not closed the device.
    return this.site.mapper.contract.isStopping || this.tables.isAwaited(device) || this.tables.awaitsClient(device);
  }

  /**
   * For a client that has crossed a restart. Call the result once it has its device, or has gone. After the last such
   * client, what was to go with its last user waits for no other.
   */
  expectClient({ source }: SavedLower): () => void {
    const { crossed } = this;
    crossed.set(source, (crossed.get(source) ?? 0) + 1);
    return () => {
      crossed.set(source, crossed.get(source)! - 1);
      if (crossed.get(source)! > 0) return;
      crossed.delete(source);
      this.tables.stopAwaitingClient(source);
      this.loops.stopAwaitingClient(source, (other) => crossed.has(other));
    };
  }

  async forget(name?: string): Promise<boolean> {
    const slots = [...this.tables.pending].map((slot) => ({ slot, name: slot.waiting?.name }));
    try {
      return await this.tables.forget(name);
    } finally {
      const { mapper } = this.site;
      for (const { slot, name: gone } of slots)
        if (gone !== undefined && !slot.waiting && !mapper.named(gone)) mapper.contract.forgetWritesOf(gone);
      this.site.kick();
    }
  }

  /** Those of the maps that tables wait for, or for whose partitions they do. */
  awaitedWwids(): string[] {
    return this.tables.awaitedLowers().flatMap(({ uuid = '' }) => wwidIn(uuid) ?? []);
  }

  isRefused({ source }: SavedLower): boolean {
    return this.disks.isRefused(diskOfSource(source));
  }

  /** Whatever lies behind these files, URIs and paths is taken for the right disk. */
  async forgetDisks(sources: readonly string[]): Promise<void> {
    for (const source of sources) if (!this.loops.has(source)) await this.disks.forget(diskOfSource(source));
  }

  /** Or a partition of one. The monitor makes both. */
  private isMap({ uuid }: MappedDevice): boolean {
    const { maps, partitions } = this.site.monitor;
    return partitions.owns(uuid) || (maps.withUuid(uuid)?.hasDevice ?? false);
  }

  /** The minors of the devices that are not back, and whose records another program has put here. */
  private waitingCopies(): number[] {
    return [...this.tables.pending].flatMap(({ waiting, minor }) =>
      waiting?.isCopy && !waiting.isAccepted ? minor : [],
    );
  }

  private reliedDisks(): Set<string> {
    const sources = [...this.tables.awaitedLowers().map(({ source }) => source), ...this.volumes.sources()];
    return new Set(sources.map(diskOfSource));
  }
}
