import type { VolumeSpec } from '../../conf/stack-ini.js';
import { SECTOR } from '../../core/block-device.js';
import { codeOf, invalid, messageOf, StackError } from '../../core/errors.js';
import type { Entry } from '../../core/mapper/device-registry.js';
import type { MappedDevice } from '../../core/mapper/mapped-device.js';
import type { Mapper } from '../../core/mapper/mapper.js';
import type { TableLine } from '../../core/mapper/table.js';
import { BLOCK, MAX_PHYSICAL_BYTES, MAX_SEGMENTS, type Sizes } from '../../core/volume/layout.js';
import { findSuperblock } from '../../core/volume/superblock.js';
import type { DeviceMapper } from '../ioctl/client.js';
import type { Monitor } from '../monitor/monitor.js';
import type { Path } from '../monitor/path.js';

/** The device of a volume is not there yet, and may still come. */
class NotYet extends Error {}

interface Running extends Sizes {
  device: MappedDevice;
  storage: string;
  maxPhysicalBlocks: number;
  /** The spec that was last applied. */
  applied: string;
}

/** Makes the volumes of stack.ini, as their devices appear, and keeps them as it describes. */
export class Volumes {
  private specs: readonly VolumeSpec[] = [];
  private readonly running = new Map<string, Running>();
  private readonly ours = new WeakSet<MappedDevice>();
  private readonly reported = new Map<string, string>();
  private problems = new Map<VolumeSpec, unknown>();

  constructor(
    private readonly mapper: Mapper,
    private readonly dm: DeviceMapper,
    private readonly monitor: Monitor,
    private readonly folder: string,
  ) {}

  owns(device: MappedDevice): boolean {
    return this.ours.has(device);
  }

  indexWindow(name: string): number | undefined {
    const bytes = this.specs.find((spec) => spec.name === name)?.index_window;
    return bytes && bytes / BLOCK;
  }

  /** Also brings back a volume that was removed by hand. One that is no longer listed goes when its last user does. */
  async describe(specs: readonly VolumeSpec[]): Promise<void> {
    this.specs = specs;
    for (const [name, { device }] of this.running) {
      const listed = specs.some((spec) => spec.name === name);
      if (!listed && !device.removed) await this.dm.remove(device.name, { deferred: true });
      if (listed && !device.removed) await this.dm.message(device.name, '@cancel_deferred_remove');
      if (device.removed) this.running.delete(name);
    }
  }

  /** Resolves with whether it made any. */
  async build(): Promise<boolean> {
    const before = this.running.size;
    this.problems = new Map();
    for (const spec of this.specs) await this.buildOne(spec).catch((error: unknown) => this.problems.set(spec, error));
    return this.running.size > before;
  }

  /** Logs what is only waiting, and returns the first real failure of the last build. */
  report(): Error | undefined {
    let failure: Error | undefined;
    for (const [{ name, place }, error] of this.problems) {
      const message = `${place.file}:${place.line}: volume ${name}: ${messageOf(error)}`;
      if (!(error instanceof NotYet) && !failure) failure = new StackError(codeOf(error), message);
      else if (this.reported.get(name) !== message) this.mapper.environment.log.warn(message);
      this.reported.set(name, message);
    }
    return failure;
  }

  private async buildOne(spec: VolumeSpec): Promise<void> {
    if (this.running.get(spec.name)?.device.removed) return;
    const { entry, release } = await this.openStorage(spec);
    try {
      const running = this.running.get(spec.name) ?? (await this.create(spec, entry));
      if (running.storage !== entry.number)
        throw invalid('it is running on another device; remove it with dmsetup, then reconfigure');
      const sizes = {
        logicalBlocks: spec.size === undefined ? running.logicalBlocks : spec.size / BLOCK,
        physicalBlocks: Math.min(Math.floor(entry.device.size / BLOCK), running.maxPhysicalBlocks),
      };
      if (running.applied === summary(spec, sizes)) return;
      await this.dm.replace(running.device.name, table(spec, entry, sizes), { readOnly: entry.device.readOnly });
      Object.assign(running, sizes, { applied: summary(spec, sizes) });
    } finally {
      await release();
    }
  }

  /** With the sizes that the volume has; growing is a reload. */
  private async create(spec: VolumeSpec, entry: Entry): Promise<Running> {
    const stored = (await findSuperblock(entry.device))?.newest;
    const physicalBlocks =
      stored?.physicalBlocks ?? Math.floor(Math.min(entry.device.size, MAX_PHYSICAL_BYTES) / BLOCK);
    const sizes = {
      physicalBlocks,
      logicalBlocks: stored?.logicalBlocks || (spec.size ?? physicalBlocks * BLOCK) / BLOCK,
    };
    await this.dm.create(spec.name, table(spec, entry, sizes), { readOnly: entry.device.readOnly });
    const device = this.mapper.named(spec.name)!;
    const { segmentBytes } = stored ?? (await findSuperblock(entry.device))!.newest;
    const maxPhysicalBlocks = Math.min(MAX_PHYSICAL_BYTES, segmentBytes * MAX_SEGMENTS) / BLOCK;
    const running = { ...sizes, device, storage: entry.number, maxPhysicalBlocks, applied: summary(spec, sizes) };
    this.ours.add(device);
    this.running.set(spec.name, running);
    this.mapper.environment.log.info(`${spec.name}: ${stored ? 'opened' : 'formatted'} on ${spec.device}`);
    return running;
  }

  private async openStorage({ device: name, name: volume }: VolumeSpec): ReturnType<Mapper['registry']['open']> {
    const { maps, paths } = this.monitor;
    const map = maps.find(name);
    const isRunning = this.running.has(volume);
    if (map?.activeCount === 0 && !isRunning) throw new NotYet(`waiting for a path of ${map.label}`);
    if (!map && paths.find(name)?.link.isConnected === false && !isRunning)
      throw new NotYet(`waiting for the path ${name}`);
    const mapped = map?.name ?? (this.mapper.named(name) && !paths.find(name) ? name : undefined);
    try {
      return await this.mapper.registry.open(mapped ? `/dev/mapper/${mapped}` : name, this.folder);
    } catch (error) {
      if (['ECONNREFUSED', 'ETIMEDOUT'].includes(codeOf(error)))
        throw new NotYet(`waiting for its device: ${messageOf(error)}`);
      if (!['ENOENT', 'ENXIO'].includes(codeOf(error))) throw error;
      const couldBeIt = paths.listed.filter(
        (path) => path.isMonitored && !maps.of(path) && !path.isUsable && this.couldLeadTo(path, name),
      );
      if (couldBeIt.length > 0) throw new NotYet(`waiting for ${name}, whose paths are down`);
      if (name.startsWith('/dev/mapper/') || /^\d+:\d+$/.test(name))
        throw new NotYet(`waiting for ${name} to be created`);
      const names = maps.list().map(({ label }) => label);
      throw new StackError(
        'ENOENT',
        `its device "${name}" is not a map, a path or a file; the maps are: ${names.join(', ') || 'none'}`,
      );
    }
  }

  private couldLeadTo({ wwid, settings }: Path, name: string): boolean {
    return (
      wwid === undefined ||
      [wwid, this.monitor.maps.nameFor({ wwid, settings }).name].includes(name.replace('/dev/mapper/', ''))
    );
  }
}

function summary(
  { compression, deduplication, index_window }: VolumeSpec,
  { logicalBlocks, physicalBlocks }: Sizes,
): string {
  return JSON.stringify([compression, deduplication, index_window, logicalBlocks, physicalBlocks]);
}

function table({ compression = 'lz4', deduplication = true }: VolumeSpec, storage: Entry, sizes: Sizes): TableLine[] {
  const compressing = compression === 'off' ? 'compression off' : `compression on compressionType ${compression}`;
  const parameters = `V4 ${storage.number} ${sizes.physicalBlocks} 512 32768 16380 deduplication ${deduplication ? 'on' : 'off'} ${compressing}`;
  return [{ start: 0, length: (sizes.logicalBlocks * BLOCK) / SECTOR, type: 'vdo', parameters }];
}
