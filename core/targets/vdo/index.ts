import type { Extent, WriteKind } from '../../block/block-device.js';
import {
  batchPacker,
  BLOCK,
  type Compression,
  DEFAULT_WINDOW,
  defaultCodecs,
  MAX_CACHE_BYTES,
  MAX_PHYSICAL_BYTES,
  MAX_SEGMENTS,
  parseCompressionType,
  Scrub,
  vdoCounters,
  Volume,
  volumeIdentity,
  volumeStatistics,
} from '../../volume/index.js';
import { reportedElsewhere } from '../../runtime/dropped.js';
import { invalid, StackError } from '../../runtime/errors.js';
import type { Arguments } from '../../target-api/arguments.js';
import { nearlyFull } from '../../target-api/nearly-full.js';
import { stalled } from '../../target-api/stalled.js';
import type { KeptState, Target, TargetContext, TargetType, HealthAlert } from '../../target-api/target.js';
import { ReadOnlyVdo, requireNoLinuxDisk } from './linux-disk.js';
import { MAX_ERA_LENGTH, readVdoLine, type VdoLine } from './table-line.js';

export { DISK_TARGET, diskTarget, type VolumeDevice } from './disk-target.js';

/** A small device cannot hold enough chunks to fill the default index. */
const MAX_CHUNKS_PER_PHYSICAL_BLOCK = 32;
const MAX_NAMED_DISKS = 3;

/** The open volume, shared by every table that a device loads for it. */
class VolumeSlot implements KeptState {
  volume: Volume | undefined;
  readOnly = false;
  /** It stays set while the volume is opened again to be written. The table that asks for that is a reload, and may grow it. */
  hasOpened = false;
  scrub: Scrub | undefined;
  dumpOnClose: (() => void) | undefined;

  async close(): Promise<void> {
    await this.scrub?.cancel();
    this.dumpOnClose?.();
    const { volume } = this;
    this.volume = undefined;
    await volume?.close();
  }
}

/** What messages have changed since the line was loaded. */
interface Switches {
  compresses?: boolean;
  compressionType?: Compression;
  index?: 'enabled' | 'disabled' | 'closed';
}

class Vdo implements Target {
  /** It writes again what its device loses. */
  readonly lossCount = 0;
  readonly refusesDiscard = false;
  private volume!: Volume;
  /** Set between `prepare` and the resume. */
  private applySettings: (() => Promise<void>) | undefined;
  private readonly switches: Switches;
  private suspended = true;

  constructor(
    private readonly line: VdoLine,
    private readonly slot: VolumeSlot,
    private readonly context: TargetContext,
  ) {
    this.switches = { ...(context.known?.settings as Switches | undefined) };
  }

  get openVolume(): Volume | undefined {
    return this.slot.volume;
  }

  private get compressionType(): Compression {
    return this.switches.compressionType ?? this.line.compressionType;
  }

  read(offset: number, into: Buffer): Promise<void> {
    return this.volume.read(offset, into);
  }

  write(offset: number, data: Buffer, writeKind?: WriteKind): Promise<void> {
    return this.volume.write(offset, data, writeKind);
  }

  writeZeroes(offset: number, length: number): Promise<void> {
    return this.volume.writeZeroes(offset, length);
  }

  discard(offset: number, length: number): Promise<void> {
    return this.volume.discard(offset, length);
  }

  flush(): Promise<void> {
    return this.volume.flush();
  }

  writeOut(): Promise<void> {
    return this.volume.writeOut();
  }

  extents(offset: number, length: number): Promise<Extent[]> {
    return this.volume.extents(offset, length);
  }

  table(): string {
    return this.line.text;
  }

  saved(): string {
    return this.line.savedText;
  }

  get contentKey(): string | undefined {
    return this.slot.volume && volumeIdentity(this.slot.volume.state.log);
  }

  settings(): Switches | undefined {
    return Object.keys(this.switches).length > 0 ? this.switches : undefined;
  }

  healthAlert(): HealthAlert | undefined {
    if (!this.slot.volume || !this.volume) return undefined;
    const { health, space } = this.volume.state;
    if (health.brokenBecause !== undefined) {
      const next = 'stop any other writer, remove the device, and run "dmstack vdo check" on its storage';
      return { state: 'read-only', cause: health.brokenBecause, next };
    }
    if (health.stall) return stalled(health.stall);
    const summary = this.volume.damage.summary ?? damageToDisks(this.volume);
    if (summary) {
      const scrub = `"dmstack vdo scrub ${this.context.deviceName()}"`;
      return { state: 'damaged', cause: summary, next: `run ${scrub}, and ${mendingOf(this.volume)}` };
    }
    if (space.host.isShort) {
      void space.host.look();
      return {
        state: 'full',
        cause: 'the file system of its image is full',
        next: 'discard data, or free space there',
      };
    }
    const next = 'discard data, or grow its device';
    if (space.occupied + BLOCK > space.capacity || this.volume.committer.hasJustRefused)
      return { state: 'full', cause: 'it has no room for new data', next };
    return nearlyFull('its room', space.occupied, space.capacity, next);
  }

  status(): string {
    const { storage, physicalBlocks } = this.line;
    const { volume } = this.slot;
    if (!volume) return `${storage.number} normal - closed offline 0 ${physicalBlocks}`;
    const { mode, dataBlocksUsed, overheadBlocksUsed } = vdoCounters(volume);
    const compression = volume.compression.type === 'off' ? 'offline' : 'online';
    return [
      storage.number,
      mode,
      '-',
      volume.index.state,
      compression,
      dataBlocksUsed + overheadBlocksUsed,
      volume.sizes.physicalBlocks,
    ].join(' ');
  }

  async prepare(): Promise<void> {
    const { line, slot, context } = this;
    const cacheBytes = Math.min(MAX_CACHE_BYTES, line.cacheBlocks * BLOCK);
    const indexWindow =
      context.tuning.indexWindow(context.deviceName()) ??
      Math.min(DEFAULT_WINDOW, line.physicalBlocks * MAX_CHUNKS_PER_PHYSICAL_BLOCK);
    if (slot.volume && slot.readOnly && !context.readOnly) await slot.close();
    if (!slot.volume) {
      if (!context.readOnly) await requireNoLinuxDisk(line.storage.device);
      const codecs = defaultCodecs();
      const { logicalBlocks, physicalBlocks } = line;
      const services = {
        environment: context,
        codecs,
        packer: batchPacker(codecs),
        hasFenced: context.tuning.hasFenced?.(context.deviceName()),
        takesAnySizes: context.known !== undefined || slot.hasOpened || line.growsAtOnce,
      };
      slot.readOnly = context.readOnly;
      slot.volume = await Volume.open(line.storage.device, {
        ...services,
        logicalBlocks,
        physicalBlocks,
        cacheBytes,
        indexWindow,
        readOnly: slot.readOnly,
      });
      slot.hasOpened = true;
    }
    const volume = (this.volume = slot.volume);
    const { compresses = line.compression, index = line.deduplication ? 'enabled' : 'disabled' } = this.switches;
    const compression = await volume.prepareFor(compresses ? this.compressionType : { type: 'off' });
    // A volume grows before its new table is recorded, so after a crash it may be ahead of its line.
    const { logicalBlocks, physicalBlocks } = context.known ? volume.sizes : line;
    const sizes = {
      logicalBlocks: Math.max(logicalBlocks, line.logicalBlocks),
      physicalBlocks: Math.max(physicalBlocks, line.physicalBlocks),
    };
    // The room that LVM added to an inactive pool can wait for a table that writes.
    if (context.readOnly && line.growsAtOnce)
      sizes.physicalBlocks = Math.min(sizes.physicalBlocks, volume.sizes.physicalBlocks);
    await volume.grow(sizes);
    this.mentionLimit();
    this.applySettings = async () => {
      volume.useCompression(compression);
      volume.mayLayOut = !context.readOnly;
      volume.state.maps.cache.size = cacheBytes;
      volume.housekeeper.era = line.eraLength / MAX_ERA_LENGTH;
      if (volume.index.window !== indexWindow) await volume.index.close();
      volume.index.window = indexWindow;
      // The few writes that a kill has left are not worth a slower start.
      volume.index.isWorthWaiting = () => !context.isComingUp();
      await turnIndex(volume, index);
    };
  }

  async beforeResume(): Promise<void> {
    await this.applySettings?.();
    this.applySettings = undefined;
  }

  async suspend(noflush: boolean): Promise<void> {
    this.suspended = true;
    await this.volume.pause();
    // Housekeeping may have written since the flush that began the suspend.
    if (!noflush && this.volume.isWritable) await this.volume.flush();
  }

  resume(): void {
    this.suspended = false;
    this.volume = this.slot.volume ?? this.volume;
    this.volume.resume();
  }

  async message(words: Arguments): Promise<string | void> {
    const handlers = this.messageHandlers();
    const name = words.choice('message', ['compression', 'compressionType', ...Object.keys(handlers)]);
    if (name === 'compression' || name === 'compressionType') return this.changeCompression(name, words);
    // dm-vdo's dump takes the names of kernel queues and pools. There is one thing to dump here.
    if (name !== 'dump') words.finish();
    return handlers[name]!();
  }

  private messageHandlers(): Record<string, () => string | void | Promise<void>> {
    const { volume, slot, context } = this;
    const dump = (): void => context.log.info(JSON.stringify(volumeStatistics(volume)));
    const setIndex = (state: Required<Switches>['index']): Promise<void> => {
      this.switches.index = state;
      return turnIndex(volume, state);
    };
    return {
      stats: () => inVdoSyntax({ version: 36, ...vdoCounters(volume) }),
      config: () => inVdoSyntax(this.configuration()),
      'index-enable': () => setIndex('enabled'),
      'index-disable': () => setIndex('disabled'),
      'index-close': () => setIndex('closed'),
      'index-create': () => volume.emptyIndex().then(() => setIndex('enabled')),
      dump,
      'dump-on-shutdown': () => void (slot.dumpOnClose = dump),
      'stats-json': () => JSON.stringify(volumeStatistics(volume)),
      scrub() {
        if (slot.scrub?.status().running) return;
        const scrub = (slot.scrub = new Scrub(volume.state, volume.device, context.clock));
        void scrub.done.then(() => volume.noteScrub(scrub.status(), scrub.status().error === null));
      },
      compact: () => {
        if (this.suspended) throw new StackError('EBUSY', 'the volume is suspended; resume it first');
        volume.compactor.compact().catch(reportedElsewhere);
      },
      'compact-status'() {
        if (!volume.compactor.status) throw invalid('no compaction was started; send "compact" first');
        return JSON.stringify(volume.compactor.status);
      },
      'scrub-status'() {
        if (!slot.scrub) throw invalid('no scrub was started; send "scrub" first');
        return JSON.stringify(slot.scrub.status());
      },
    };
  }

  private mentionLimit(): void {
    const limit = Math.min(MAX_PHYSICAL_BYTES, this.volume.state.log.segments.segmentBytes * MAX_SEGMENTS);
    const { size } = this.line.storage.device;
    if (size <= limit) return;
    this.context.log.warn(
      `its device has ${size} bytes, and this volume cannot grow past ${limit}; to use them all, copy it to a new one with "dmstack vdo import"`,
    );
  }

  private configuration(): object {
    const { logicalBytes, physicalBytes } = volumeStatistics(this.volume);
    const slabSize = this.volume.state.log.segments.segmentBytes / BLOCK;
    const index = { memorySize: this.volume.index.bytes / 2 ** 30, isSparse: 0 };
    const { version } = this.volume.state.checkpointer.superblock;
    return { version, physicalSize: physicalBytes, logicalSize: logicalBytes, slabSize, index };
  }

  /** `compression on|off|TYPE`, or `compressionType TYPE`, which does not turn it on. */
  private async changeCompression(message: string, words: Arguments): Promise<void> {
    const value = words.word('setting');
    words.finish();
    const isSwitch = message === 'compression' && ['on', 'off'].includes(value.toLowerCase());
    const type = isSwitch ? this.compressionType : parseCompressionType(value);
    const on = message === 'compression' ? value.toLowerCase() !== 'off' : this.volume.compression.type !== 'off';
    if (on && type.type === 'zstd' && this.suspended)
      throw new StackError('EBUSY', 'the volume is suspended; resume it first');
    await this.volume.setCompression(on ? type : { type: 'off' });
    Object.assign(this.switches, { compresses: on, compressionType: type });
  }
}

function damageToDisks({ disks }: Volume): string | undefined {
  const names = disks.damaged().map(({ name }) => name);
  const more = names.length > MAX_NAMED_DISKS ? ` and ${names.length - MAX_NAMED_DISKS} more` : '';
  return names.length === 0 ? undefined : `data is lost in ${names.slice(0, MAX_NAMED_DISKS).join(', ')}${more}`;
}

/** A snapshot takes no writes. */
function mendingOf({ disks, damage }: Volume): string {
  const damaged = disks.damaged();
  const snapshots = damaged.filter(({ owner }) => owner).length;
  const destroy = 'destroy the snapshots that it lists, after cloning those that you need';
  if (snapshots === 0) return 'write the ranges that it lists again';
  return snapshots === damaged.length && !damage.summary ? destroy : `write the disks' lost ranges again; ${destroy}`;
}

/** The volume that a line has open, if it is a line of ours. */
export function volumeOf(target: Target | undefined): Volume | undefined {
  const own = target instanceof ReadOnlyVdo ? target.ours : target;
  return own instanceof Vdo ? own.openVolume : undefined;
}

async function turnIndex({ index }: Volume, state: Required<Switches>['index']): Promise<void> {
  if (state === 'enabled') index.enable();
  else if (state === 'disabled') index.disable();
  else await index.close();
}

function inVdoSyntax(value: unknown): string {
  if (typeof value !== 'object' || value === null) return String(value);
  return `{ ${Object.entries(value)
    .map(([name, field]) => `${name} : ${inVdoSyntax(field)}, `)
    .join('')}}`;
}

export const vdo: TargetType = {
  name: 'vdo',
  version: [9, 1, 0],
  usage: 'V4 DEVICE PHYSICAL_BLOCKS 512|4096 MAP_CACHE_BLOCKS ERA_LENGTH [KEY VALUE]...',
  async create(args, context) {
    const line = await readVdoLine(args, context);
    const slot = context.keep(line.storage.number, () => new VolumeSlot());
    slot.volume?.requireMayGrowTo(line);
    const target = new Vdo(line, slot, context);
    return context.readOnly ? new ReadOnlyVdo(target, line, context) : target;
  },
};
