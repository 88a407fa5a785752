import { isAbsolute, join } from 'node:path';
import { isPowerOfTwo, SECTOR } from '../../../core/block/block-device.js';
import { type Entry, MappedDevice, type Mapper } from '../../../core/mapper/index.js';
import { savedLater } from '../../../core/runtime/dropped.js';
import { awake, settlesWithin } from '../../../core/runtime/environment.js';
import { invalid, messageOf, OlderCopy, StackError } from '../../../core/runtime/errors.js';
import { IMAGE_MAJOR } from '../../../core/target-api/names.js';
import { DEFAULT_TIMEOUT_MS } from '../../../core/transports/index.js';
import type { LoopSettings, OpenFile, PartitionChange } from '../../ioctl/codec/block-layer.js';
import type { StateFiles } from '../../system/site/files.js';
import { type DiskMemory, Life, RecordFolder } from '../../state/index.js';
import { statusItem, type StatusItem } from '../../system/text/status.js';
import { DeviceBacking } from './loop-devices.js';
import { type Backing, LoopDisk, type LoopRecord } from './loop-disk.js';
import { FileBacking, type Follow, LoopFiles } from './loop-files.js';
import { isSoundPartition, LoopPartitions, PartitionDisk } from './loop-partitions.js';
import { RetryLoop } from './retry-loop.js';

const MAX_LOOPS = 1024;
const MAX_MINOR = 2 ** 20 - 1;
const MAX_SECTOR = 4096;

interface Loop {
  readonly minor: number;
  readonly disk: LoopDisk;
  readonly partitions: LoopPartitions;
  /** With those of its partitions. */
  users: number;
  /** It is gone until its record has been written, and awaited after a restart until its file is open. */
  readonly life: Life<LoopDisk>;
  /** Opens the file again after a restart. */
  retryLoop?: RetryLoop;
  /** Until then, a client that was to be its last user may come back. */
  keptUntil: number;
  /** Set once it is detached. */
  closing?: Promise<unknown>;
  unregister(): void;
}

/** How saved tables name it. /dev/loopN stays the host's. */
function sourceOf(minor: number): string {
  return `/dev/dmstack/loop${minor}`;
}

function sourcesOf({ minor, partitions }: Loop): string[] {
  return [sourceOf(minor), ...partitions.sources];
}

function isAttached(loop: Loop | undefined): loop is Loop {
  return loop?.life.is('awaited', 'running') ?? false;
}

function isSound({ file, offset, sizeLimit, sectorSize, partitions = [], window }: LoopRecord): boolean {
  if (!Array.isArray(partitions) || !partitions.every(isSoundPartition)) return false;
  const isBytes = (bytes: number): boolean => Number.isSafeInteger(bytes) && bytes >= 0;
  if (window && !(isBytes(window.offset) && isBytes(window.length))) return false;
  const isSectorSize =
    isBytes(sectorSize) && isPowerOfTwo(sectorSize) && sectorSize >= SECTOR && sectorSize <= MAX_SECTOR;
  return typeof file === 'string' && isAbsolute(file) && isBytes(offset) && sizeLimit >= 0 && isSectorSize;
}

function checked(record: LoopRecord): LoopRecord {
  if (isSound(record)) return record;
  throw invalid('a loop device needs a file, an offset below 8 PiB, and sectors of 512, 1024, 2048 or 4096 bytes');
}

/** The loop devices that programs under "dmstack exec" have attached. Like tables, they outlast a restart. */
export class Loops {
  readonly folder: RecordFolder<LoopRecord>;
  private readonly byMinor = new Map<number, Loop>();
  private readonly images = new LoopFiles();
  private readonly closing = new Set<Promise<unknown>>();

  constructor(
    stateFolder: string,
    files: StateFiles,
    private readonly mapper: Mapper,
    private readonly memory: DiskMemory,
    private readonly site: { isAwaited(source: string): boolean; kick(): void },
  ) {
    this.folder = new RecordFolder(join(stateFolder, 'loops'), files, mapper.environment, (key) => {
      const loop = this.byMinor.get(Number(key));
      return isAttached(loop) ? loop.disk.record : undefined;
    });
    mapper.subscribe((event) => event && this.followDevices());
  }

  /** Call once the saved tables are known, and before any comes back: it takes their numbers. */
  async load(reconnectMs: number, isUnderTable: (source: string) => boolean): Promise<void> {
    for (const [key, record] of await this.folder.load((each, name) => /^\d+$/.test(name) && isSound(each))) {
      const loop = this.add(Number(key), record);
      loop.life.move('wanted');
      if (record.autoclear && !sourcesOf(loop).some(isUnderTable))
        loop.keptUntil = this.mapper.environment.clock.now() + reconnectMs;
      const open = async (): Promise<void> => {
        const { disk, minor } = loop;
        const backing = disk.record.isOnDevice
          ? await DeviceBacking.openAgain(disk, this.mapper, minor)
          : await this.images.openAgain(disk.record, this.follow(minor));
        disk.adopt(backing);
        loop.life.move({ arrived: loop.disk });
        void retryLoop.stop();
        this.mapper.registry.changes++;
        this.site.kick();
      };
      const retryLoop = (loop.retryLoop = new RetryLoop(this.mapper.environment.clock, open));
      if (!this.detachIfUnused(loop)) retryLoop.kick();
    }
  }

  retryLoops(): RetryLoop[] {
    return [...this.byMinor.values()].flatMap(({ retryLoop }) => retryLoop ?? []);
  }

  awaitedNumbers(): string[] {
    return [...this.byMinor.values()].flatMap(({ life, minor }) =>
      life.is('awaited') ? `${IMAGE_MAJOR}:${minor}` : [],
    );
  }

  has(source: string): boolean {
    return this.named(source) !== undefined;
  }

  countedAt(source: string, offset: number): string | undefined {
    const loop = this.named(source);
    return loop && this.mapper.contract.facts.countedAt(loop.disk.record.file, offset);
  }

  /**
   * A loop device that is not back takes whatever file has its name. Resolves with whether `source` is such a one.
   * `onOtherData` is awaited first, unless that file is a true copy.
   */
  async accept(source: string, onOtherData: () => Promise<void>): Promise<boolean> {
    const loop = this.named(source);
    if (!loop?.life.is('awaited')) return false;
    const tryAgain = (): Promise<void> => {
      loop.retryLoop!.kick();
      return loop.retryLoop!.attempted();
    };
    // Nothing shows whether a device is a true copy.
    if (loop.disk.record.isOnDevice) await onOtherData();
    loop.disk.record = { ...loop.disk.record, token: undefined, isOvertaken: undefined };
    await tryAgain();
    if (loop.life.is('awaited')) {
      await onOtherData();
      await this.memory.forget(sourceOf(loop.minor));
      await tryAgain();
    }
    await this.folder.save(String(loop.minor));
    return true;
  }

  /** Over another loop device or a partition, it takes that part of what they lie on. */
  attachOver(minor: number, number: string, settings: LoopSettings): Promise<void> {
    const entry = this.mapper.registry.withNumber(number);
    if (entry?.device instanceof MappedDevice) return this.attachToDevice(minor, entry.device, settings);
    const partition = entry?.device instanceof PartitionDisk ? entry.device : undefined;
    const whole = (partition?.whole ?? entry)?.device;
    if (!entry || !(whole instanceof LoopDisk) || !whole.backing)
      throw new StackError(
        'ENOTSUP',
        'a loop device needs a file, a mapped device or another loop device; for a path, use its map or a linear table',
      );
    const { backing } = whole;
    const offset = whole.place.offset + (partition?.partition.start ?? 0);
    const window = { name: `/dev/${entry.kernelName}`, offset, length: entry.device.size };
    const inside = { ...settings, readOnly: settings.readOnly || whole.readOnly, window };
    return backing instanceof FileBacking
      ? this.attach(minor, backing.openFile, inside)
      : this.attachToDevice(minor, (backing as DeviceBacking).device, inside);
  }

  attach(minor: number, file: OpenFile, settings: Omit<LoopRecord, 'file'>): Promise<void> {
    const record = { ...settings, file: file.name };
    return this.create(minor, record, () => this.images.openSameAs(file, record, this.follow(minor)));
  }

  /** It also learns the size of the file again. */
  async change(minor: number, settings: Partial<LoopSettings>): Promise<void> {
    const loop = this.attached(minor);
    const { disk } = loop;
    const beginsScanning = settings.partscan && !disk.record.partscan;
    if (settings.autoclear) loop.keptUntil = 0;
    await this.update(loop, () => settings);
    // Changing nothing is how a program says that it has resized the file.
    await disk.backing?.refresh?.(Object.keys(settings).length === 0);
    this.mapper.registry.changes++;
    if (beginsScanning) await this.scan(minor);
    if (this.detachIfUnused(loop)) await this.awaitUnlocking(loop);
  }

  /** For a caller that is one of its users. As in Linux, it goes at once if there is no other, and otherwise with the last. */
  async detachHeld(minor: number): Promise<void> {
    const loop = this.attached(minor);
    await this.change(minor, { autoclear: true });
    if (loop.users !== 1 || !isAttached(loop) || this.isAwaited(loop)) return;
    this.detach(loop);
    await this.awaitUnlocking(loop);
  }

  /** Reads its partition table again. */
  async scan(minor: number): Promise<void> {
    const loop = this.attached(minor);
    const partitions = await loop.partitions.scan();
    await this.update(loop, () => {
      loop.partitions.requireUnused();
      return { partitions };
    });
  }

  changePartition(minor: number, change: PartitionChange): Promise<void> {
    const loop = this.attached(minor);
    return this.update(loop, () => ({ partitions: loop.partitions.after(change) }));
  }

  /** Unless a client `isExpected` on another part of the same loop device. */
  stopAwaitingClient(source: string, isExpected: (source: string) => boolean): void {
    const loop = this.named(source);
    if (loop && !sourcesOf(loop).some(isExpected)) loop.keptUntil = 0;
  }

  /** For those that only saved tables were waiting for. */
  detachUnused(): void {
    for (const loop of this.byMinor.values()) if (loop.retryLoop) this.detachIfUnused(loop);
  }

  checkFiles(): void {
    for (const { disk } of this.byMinor.values()) {
      void disk.backing?.check?.();
      void disk.followRename();
    }
  }

  status(): StatusItem[] {
    return [...this.byMinor.values()].map(({ minor, disk, life, retryLoop }) => {
      const giveUp = `give it up with "dmstack exec losetup -d /dev/loop${minor}"`;
      const healthAlert = life.is('awaited') && retryLoop!.healthAlert(sourceOf(minor), giveUp);
      const next = disk.record.isOvertaken ? giveUp : `put ${disk.record.file} back; or ${giveUp}`;
      const hang = disk.obstacle && { state: 'down', cause: disk.obstacle, next: 'see to the disk that holds it' };
      return statusItem(
        'file',
        sourceOf(minor),
        healthAlert
          ? { ...healthAlert, next: retryLoop!.problem instanceof OlderCopy ? healthAlert.next : next }
          : hang || (disk.backing?.healthAlert ?? 'open'),
      );
    });
  }

  stopWaiting(): void {
    this.images.stopWaiting();
  }

  /** Call after the mapper has closed. Resolves with whether everything was flushed. */
  async close(): Promise<boolean> {
    await Promise.all([...this.byMinor.values()].map(({ disk }) => disk.followRename()));
    const outcomes = [...this.byMinor.values()].map(({ disk }) => this.closeFile(disk, 'kept'));
    const all = Promise.all([...outcomes, ...this.closing]);
    return (
      (await settlesWithin(awake(this.mapper.environment.clock), DEFAULT_TIMEOUT_MS * 2, all)) &&
      (await all).every(Boolean)
    );
  }

  private async attachToDevice(minor: number, device: MappedDevice, settings: Omit<LoopRecord, 'file'>): Promise<void> {
    if (!device.live || device.removed) throw invalid(`${device.name} has no live table for a loop device to lie on`);
    const record = { ...settings, file: `/dev/mapper/${device.name}`, isOnDevice: true };
    await this.create(minor, record, async () => new DeviceBacking(device, this.mapper, minor));
  }

  private async create(minor: number, record: LoopRecord, open: () => Promise<Backing>): Promise<void> {
    checked(record);
    if (!Number.isInteger(minor) || minor < 0 || minor > MAX_MINOR) throw invalid(`there is no loop device ${minor}`);
    if (this.mapper.registry.withNumber(`${IMAGE_MAJOR}:${minor}`))
      throw new StackError('EBUSY', `/dev/loop${minor} is in use`);
    if (this.byMinor.size >= MAX_LOOPS)
      throw new StackError('ENOSPC', `there are ${MAX_LOOPS} loop devices, which is the limit`);
    const loop = this.add(minor, record);
    try {
      loop.disk.adopt(await open());
      if (record.partscan) loop.disk.record = { ...loop.disk.record, partitions: await loop.partitions.scan() };
      await this.folder.change(
        String(minor),
        () => loop.disk.record,
        () => loop.life.move('wanted', { arrived: loop.disk }),
      );
    } catch (error) {
      this.detach(loop);
      throw error;
    }
    loop.partitions.adopt(loop.disk.record.partitions);
    this.mapper.registry.changes++;
  }

  private follow(minor: number): Follow {
    return async (file, mustVet) => {
      // The last loop device of this number may still be dropping its record.
      await settlesWithin(this.mapper.environment.clock, DEFAULT_TIMEOUT_MS, Promise.all(this.closing));
      return this.memory.follow(sourceOf(minor), file, { token: file.facts.token, size: () => 0 }, mustVet);
    };
  }

  /** A mapped device may have come back, or have a new name. */
  private followDevices(): void {
    for (const { disk, retryLoop } of this.byMinor.values()) {
      if (!disk.record.isOnDevice) continue;
      retryLoop?.kick();
      void disk.followRename();
    }
  }

  private named(source: string): Loop | undefined {
    return [...this.byMinor.values()].find((loop) => sourcesOf(loop).includes(source));
  }

  private attached(minor: number): Loop {
    const loop = this.byMinor.get(minor);
    if (!isAttached(loop)) throw new StackError('ENXIO', `/dev/loop${minor} is not attached`);
    return loop;
  }

  /** `changes` is asked again once the record is written, and may refuse. */
  private async update(loop: Loop, changes: () => Partial<LoopRecord>): Promise<void> {
    const { disk, minor, partitions } = loop;
    const upcoming = (): LoopRecord => {
      if (!isAttached(loop)) throw new StackError('ENXIO', `/dev/loop${minor} was detached`);
      return checked({ ...disk.record, ...changes(), file: disk.record.file, token: disk.record.token });
    };
    await this.folder.change(String(minor), upcoming, () => {
      disk.record = upcoming();
      partitions.adopt(disk.record.partitions);
      this.mapper.registry.changes++;
    });
  }

  private add(minor: number, record: LoopRecord): Loop {
    const disk = new LoopDisk(record, () => this.folder.save(String(minor)));
    const release = async (): Promise<void> => {
      loop.users--;
      if (this.detachIfUnused(loop)) await this.awaitUnlocking(loop);
    };
    const entry: Entry = {
      number: `${IMAGE_MAJOR}:${minor}`,
      device: disk,
      places: () => (disk.backing ? [{ disk: disk.backing.key, ...disk.place }] : []),
      lastingPlaces: () => (disk.backing?.lastingNames() ?? []).map((name) => ({ disk: name, ...disk.place })),
      beneath: () => disk.backing?.device,
      kernelName: `loop${minor}`,
      source: () => sourceOf(minor),
      hold: () => {
        loop.users++;
        return release;
      },
    };
    const unregister = this.mapper.registry.register(entry, [sourceOf(minor)]);
    const partitions = new LoopPartitions(minor, entry, this.mapper.registry);
    partitions.adopt(record.partitions);
    const loop: Loop = { minor, disk, partitions, users: 0, keptUntil: 0, life: new Life('gone'), unregister };
    this.byMinor.set(minor, loop);
    return loop;
  }

  private isAwaited(loop: Loop): boolean {
    return sourcesOf(loop).some((source) => this.site.isAwaited(source));
  }

  private detachIfUnused(loop: Loop): boolean {
    const { users, disk } = loop;
    if (users > 0 || !isAttached(loop) || !disk.record.autoclear) return false;
    const { isStopping, clock } = this.mapper.contract;
    if (isStopping || clock.now() < loop.keptUntil || this.isAwaited(loop)) return false;
    this.detach(loop);
    return true;
  }

  /** Its record says `autoclear`, so one that a crash leaves behind goes soon after the next start. */
  private detach(loop: Loop): void {
    loop.life.move('unwanted', 'removed');
    loop.partitions.adopt([]);
    loop.unregister();
    this.byMinor.delete(loop.minor);
    this.folder.save(String(loop.minor)).catch(savedLater);
    const closing = Promise.resolve(loop.retryLoop?.stop()).then(() => this.closeFile(loop.disk, 'dropped'));
    loop.closing = closing;
    this.closing.add(closing);
    void closing.then(() => {
      this.closing.delete(closing);
      loop.life.move('closed');
    });
  }

  /** The caller's next command may need the file. */
  private async awaitUnlocking({ closing }: Loop): Promise<void> {
    if (closing) await settlesWithin(awake(this.mapper.environment.clock), DEFAULT_TIMEOUT_MS, closing);
  }

  private closeFile(disk: LoopDisk, memory: 'kept' | 'dropped'): Promise<boolean> {
    return Promise.resolve(disk.backing?.close(memory)).then(
      () => true,
      (error: unknown) => {
        this.mapper.environment.log.warn(`${disk.record.file}: ${messageOf(error)}`);
        return false;
      },
    );
  }
}
