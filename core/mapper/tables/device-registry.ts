import { existsSync } from 'node:fs';
import { resolve } from 'node:path';
import type { BlockDevice, PathDevice } from '../../block/block-device.js';
import { Marked } from '../../block/landmarks.js';
import { diskOfWwid, type Guards } from '../../guard/index.js';
import { type Endpoint, uniqueWwid } from '../../protocols/initiator/connection.js';
import { retriedLater } from '../../runtime/dropped.js';
import type { Environment } from '../../runtime/environment.js';
import { codeOf, invalid, StackError } from '../../runtime/errors.js';
import { IMAGE_MAJOR } from '../../target-api/names.js';
import {
  absoluteUri,
  endpointFor,
  FileDevice,
  GuardedDisk,
  isUri,
  OpenFiles,
  ReconnectingDevice,
  withoutSecrets,
} from '../../transports/index.js';

export interface Entry {
  readonly number: string;
  readonly device: BlockDevice;
  /** Set for a disk: the way to it below the write guard, which only a map takes. */
  readonly path?: PathDevice;
  /** Set for a file, a URI or a path. */
  readonly disk?: Marked;
  /** What the kernel would call it: `sda`, `loop0`, `dm-3`. */
  readonly kernelName: string;
  /** A name that finds the same device after a restart. */
  source(): string;
  /** Where it begins on a disk, under each name that the disk is known by. Two devices with one such name overlap. */
  places?(): Place[];
  /** The same by names that outlast a reboot, if `places` has others. */
  lastingPlaces?(): Place[];
  /** Set for a loop device and its partitions: what that lies on. */
  beneath?(): BlockDevice | undefined;
  /** Counts one user, until the returned function is called. */
  hold(): () => Promise<void>;
}

export interface Place {
  disk: string;
  offset: number;
  /** Set if it ends before the disk does. */
  length?: number | undefined;
}

export function placesOf(entry: Entry): Place[] {
  return entry.places?.() ?? [{ disk: entry.number, offset: 0 }];
}

export function lastingNamesOfFile(path: string, { facts }: FileDevice): string[] {
  return facts.token ? [path, facts.token] : [path];
}

/** What tells a link's disk from others. It is safe to log. */
export function namesOfLink({ endpoint, identity }: ReconnectingDevice, uri: string): string[] {
  const wwid = uniqueWwid(identity);
  if (endpoint.protocol === 'file') return [identity.serial || endpoint.label];
  return [withoutSecrets(uri), ...(endpoint.place ? [endpoint.place()] : []), ...(wwid ? [diskOfWwid(wwid)] : [])];
}

/** Such names mean our mapped devices, and never the host's. */
const MAPPED_NAME = /^\/dev\/(mapper\/|dm-\d+$)/;

/** Finds the device that a word of a table names, and numbers images and URIs for as long as tables use them. */
export class DeviceRegistry {
  readonly files = new OpenFiles();
  /** A simulator has its own. */
  endpointFor = (uri: string, folder: string): Endpoint => endpointFor(uri, folder, this.files);
  /** Makes the device of a snapshot when a table first names it. */
  provide: (name: string) => Promise<unknown> | undefined = () => undefined;
  /** Grows whenever a device comes, goes, or changes its tables. */
  changes = 0;
  private readonly byNumber = new Map<string, Entry>();
  private readonly byName = new Map<string, Entry>();
  /** Images by file, and URIs by their text. */
  private readonly direct = new Map<string, Entry>();

  constructor(
    private readonly environment: Environment,
    readonly guards: () => Guards,
  ) {}

  /** Adds a path or a mapped device, and returns a function that takes it out again. */
  register(entry: Entry, names: string[]): () => void {
    this.byNumber.set(entry.number, entry);
    for (const name of names) this.byName.set(name, entry);
    this.changes++;
    return () => {
      this.changes++;
      this.byNumber.delete(entry.number);
      for (const name of names) this.byName.delete(name);
    };
  }

  withNumber(number: string): Entry | undefined {
    return this.byNumber.get(number);
  }

  entries(): Entry[] {
    return [...this.byNumber.values()];
  }

  /** No event says that a file may now be written or has been replaced, or that an array no longer protects a disk. */
  probeReadOnly(): void {
    for (const { disk } of this.direct.values()) {
      const { lower } = disk!;
      if (lower instanceof FileDevice) void lower.checkWhereabouts();
      if (lower instanceof FileDevice && lower.readOnly) void lower.tryWriting();
      else if (lower instanceof ReconnectingDevice && lower.readOnly && lower.isConnected && lower.stalledMs === 0)
        lower.ping().catch(retriedLater);
    }
  }

  stopWaiting(): void {
    this.files.stopWaiting();
    for (const { disk } of this.byNumber.values())
      if (disk?.lower instanceof ReconnectingDevice) disk.lower.stopWaiting();
  }

  withName(name: string): Entry | undefined {
    return this.byName.get(name);
  }

  /** Looks among the devices that are open already. */
  async find(name: string, folder: string): Promise<Entry | undefined> {
    const numbers = /^(\d+):(\d+)$/.exec(name);
    const known = numbers ? this.byNumber.get(`${Number(numbers[1])}:${Number(numbers[2])}`) : this.byName.get(name);
    if (known) return known;
    if (numbers)
      throw new StackError(
        'ENXIO',
        `no device has the number ${name}; "dmsetup ls" and "multipathd show paths" list them`,
      );
    if (MAPPED_NAME.test(name))
      throw new StackError('ENOENT', `${name}: no such mapped device; "dmsetup ls" lists them`);
    return this.direct.get(await this.directKey(name, folder));
  }

  /** A file or URI that is not open yet gets the `preferred` number, if that is free. A file is locked for its use. */
  async open(name: string, folder: string, preferred?: string, onlyReads = false): Promise<Held> {
    const { entry, release } = await this.hold(name, folder, preferred, onlyReads);
    const file = entry.disk?.lower;
    if (onlyReads || !(file instanceof FileDevice)) return { entry, release };
    const stopWriting = await this.files.holdForWriting(file).catch(async (error: unknown) => {
      await release();
      throw error;
    });
    return { entry, release: () => stopWriting().then(release) };
  }

  private async hold(name: string, folder: string, preferred: string | undefined, onlyReads: boolean): Promise<Held> {
    const providing = this.provide(name.replace(/^\/dev\/(mapper\/)?/, ''));
    if (providing) await providing;
    this.refuseAmbiguous(name, folder);
    const known = await this.find(name, folder);
    const file = known?.disk?.lower;
    if (file instanceof FileDevice && file.file.isOpen) await this.files.refresh(file);
    if (known && this.byNumber.get(known.number) === known) return { entry: known, release: known.hold() };
    const key = await this.directKey(name, folder);
    const opened = await this.openDirect(name, folder, onlyReads);
    const rival = this.direct.get(key);
    const entry = rival ?? this.addDirect(key, opened, preferred);
    const release = entry.hold();
    if (rival) await opened.close();
    return { entry, release };
  }

  /** To guess between a path and a disk of the host could write over the wrong one. */
  private refuseAmbiguous(name: string, folder: string): void {
    const disk = /^(\/dev\/)?[^/]+\/[^/]+$/.test(name) && !MAPPED_NAME.test(name) && this.byName.get(name);
    if (disk && disk.source().startsWith('/dev/mapper/') && existsSync(resolve(folder, name)))
      throw invalid(
        `${name} is both a disk of a volume and a file; write ${disk.source()} for the disk, or another path to the file`,
      );
    const path = name.startsWith('/dev/') && !MAPPED_NAME.test(name) && this.byName.get(name);
    if (!path || !existsSync(name)) return;
    throw invalid(
      `${name} is both a path of stack.ini and a device of this host; write ${path.kernelName} for the path, or a name in /dev/disk/by-id for the host's`,
    );
  }

  private async directKey(name: string, folder: string): Promise<string> {
    if (isUri(name)) {
      endpointFor(name, folder); // Refuses a bad URI.
      return absoluteUri(name, folder);
    }
    return this.files.keyOf(resolve(folder, name)).catch((error: unknown) => {
      if (codeOf(error) !== 'ENOENT' || name.includes('/')) throw error;
      throw new StackError('ENOENT', `"${name}" is neither a path of stack.ini nor a file in ${folder}`);
    });
  }

  private async openDirect(name: string, folder: string, onlyReads: boolean): Promise<DirectDevice> {
    if (!isUri(name)) {
      const file = await this.files.open(resolve(folder, name), { onlyReads });
      return { device: file.device, source: resolve(folder, name), close: () => file.release() };
    }
    const device = new ReconnectingDevice(this.endpointFor(name, folder), this.environment);
    await device.connect().catch(async (error: unknown) => {
      await device.close();
      throw error;
    });
    return { device, source: absoluteUri(name, folder), close: () => device.close() };
  }

  private addDirect(key: string, { device, source, close }: DirectDevice, preferred = ''): Entry {
    const disk = new Marked(device);
    const link = device instanceof ReconnectingDevice ? device : undefined;
    const names = (): string[] => (link ? [disk.aliasName ?? [], namesOfLink(link, source)].flat() : [key]);
    const guarded = link && new GuardedDisk(link, disk, this.guards(), names, () => disk.tables > 0);
    if (link) link.isUnused = () => disk.tables === 0;
    let minor =
      preferred.startsWith(`${IMAGE_MAJOR}:`) && !this.byNumber.has(preferred) ? Number(preferred.slice(2)) : 0;
    while (this.byNumber.has(`${IMAGE_MAJOR}:${minor}`)) minor++;
    let users = 0;
    const release = async (): Promise<void> => {
      if (--users > 0) return;
      this.direct.delete(key);
      unregister();
      await guarded?.leave();
      await close();
    };
    const entry: Entry = {
      number: `${IMAGE_MAJOR}:${minor}`,
      device: guarded ?? disk,
      path: disk,
      places: () => names().map((name) => ({ disk: name, offset: 0 })),
      lastingPlaces: () =>
        (device instanceof FileDevice ? lastingNamesOfFile(source, device) : names()).map((name) => ({
          disk: name,
          offset: 0,
        })),
      disk,
      kernelName: `loop${minor}`,
      source: () => source,
      hold: () => {
        users++;
        return release;
      },
    };
    const unregister = this.register(entry, []); // /dev/loopN stays the host's.
    this.direct.set(key, entry);
    return entry;
  }
}

interface Held {
  entry: Entry;
  release: () => Promise<void>;
}

interface DirectDevice {
  device: BlockDevice;
  source: string;
  close: () => Promise<void>;
}
