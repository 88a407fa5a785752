import { rmSync } from 'node:fs';
import { mkdtemp } from 'node:fs/promises';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import type { Configuration } from '../../conf/settings/configuration.js';
import { DEFAULT_REPLAY_BYTES, type PathSpec, type VolumeSpec } from '../../conf/stack-ini.js';
import { type BlockIo, MiB, readBytes } from '../../core/block/block-device.js';
import type { Endpoint } from '../../core/protocols/initiator/connection.js';
import { ignore } from '../../core/runtime/async.js';
import { sleep, systemClock, systemEnvironment } from '../../core/runtime/environment.js';
import { invalid } from '../../core/runtime/errors.js';
import { endpointFor } from '../../core/transports/index.js';
import type { MultipathMap } from '../multipath/monitor/index.js';
import { Stack } from '../stack/reconciler/index.js';
import type { Setup } from '../system/site/config-files.js';
import { locateFolder } from '../system/site/folder.js';
import { letters } from '../system/text/text.js';
import { DISK_BYTES } from './load.js';
import type { DrillIdentity } from './result.js';
import type { PortState } from './storage/alua-disk.js';
import { Gateways } from './storage/gateways.js';
import { ScriptedArray } from './storage/scripted-array.js';
import type { Storage } from './storage/storage.js';

const BYTES_UNDER_VOLUME = 128 * MiB;
const ASSEMBLY_MS = 15_000;
const POLL_MS = 10;
const VOLUME = 'drill-volume';
const PLACE = { file: 'drill', line: 0, column: 0, source: '' };
/** The user's own must stay as they are. */
export const NAME_FILES = ['bindings_file', 'wwids_file', 'prkeys_file'];

export function pathNames(count: number): string[] {
  return Array.from({ length: count }, (_, index) => `sd${letters(index)}`);
}

export interface RigOptions {
  configuration: Configuration;
  paths: number;
  identity: DrillIdentity;
  seed: number;
  /** The states of a scripted array's controllers. Without it, the paths lead to gateway processes. */
  array?: readonly PortState[] | undefined;
  hasVolume?: boolean | undefined;
}

/** A private stack over a scratch disk, all in a folder of its own. */
export class DrillRig {
  readonly names: string[];
  readonly storage: Storage;
  readonly array: ScriptedArray | undefined;
  readonly warnings: string[] = [];
  stack: Stack;
  map!: MultipathMap;
  /** Told of each read and write that a path has carried. */
  onTransfer: (path: string, bytes: number) => void = ignore;
  private volumes: VolumeSpec[] = [];

  private constructor(
    private readonly folder: string,
    private readonly options: RigOptions,
  ) {
    const bytes = options.hasVolume ? BYTES_UNDER_VOLUME : DISK_BYTES;
    this.names = pathNames(options.paths);
    this.array = options.array && new ScriptedArray(options.array, this.names, bytes);
    this.storage = this.array ?? new Gateways(folder, this.names, bytes);
    this.stack = this.newStack();
  }

  static async with<T>(options: RigOptions, use: (rig: DrillRig) => Promise<T>): Promise<T> {
    const rig = new DrillRig(await mkdtemp(join(tmpdir(), 'dmstack-drill-')), options);
    // A frozen gateway would not notice that we are gone.
    const interrupted = (signal: NodeJS.Signals): void => {
      void rig.storage.close();
      rmSync(rig.folder, { recursive: true, force: true });
      // A program that drills through the library may have its own way to end.
      if (process.listenerCount(signal) === 0) process.kill(process.pid, signal);
    };
    process.once('SIGINT', interrupted).once('SIGTERM', interrupted);
    try {
      await rig.start();
      return await use(rig);
    } finally {
      if (!options.hasVolume) await rig.storage.close();
      await rig.stopStack();
      await rig.storage.close();
      rmSync(rig.folder, { recursive: true, force: true });
      process.off('SIGINT', interrupted).off('SIGTERM', interrupted);
    }
  }

  /** The map, or the volume on it. */
  get device(): BlockIo {
    const device = this.stack.mapper.named(this.options.hasVolume ? VOLUME : this.map.label);
    if (device) return device;
    throw invalid(`the volume does not start: ${this.stack.status().items.find(({ name }) => name === VOLUME)?.cause}`);
  }

  /** What has reached the disk. A volume is opened anew for that, so that no cache answers. Unreadable parts are left as ones. */
  async storedBytes(): Promise<Buffer> {
    if (!this.options.hasVolume) return this.storage.content();
    await this.stopStack();
    this.onTransfer = ignore;
    this.stack = this.newStack();
    await this.stack.start(this.setup());
    await this.eventually(() => this.hasVolume);
    const read = async (offset: number): Promise<Buffer> => readBytes(this.device, offset, MiB);
    const parts = Array.from({ length: DISK_BYTES / MiB }, (_, i) =>
      read(i * MiB).catch(() => Buffer.alloc(MiB, 0xff)),
    );
    return Buffer.concat(await Promise.all(parts));
  }

  private async start(): Promise<void> {
    await this.storage.start();
    await this.stack.start(this.setup());
    const map = (this.map = await this.assembled());
    if (!this.options.hasVolume) return;
    this.volumes = [{ name: VOLUME, device: map.label, size: DISK_BYTES, place: PLACE }];
    await (
      await this.stack.reconfigure(false)
    ).applied;
    await this.eventually(() => this.hasVolume);
  }

  private get hasVolume(): boolean {
    return this.stack.mapper.named(VOLUME) !== undefined;
  }

  private get missingPaths(): string[] {
    const paths = this.stack.monitor.maps.list()[0]?.paths ?? [];
    return this.names.filter((name) => paths.find((path) => path.name === name)?.tableState !== 'active');
  }

  /** On a busy machine, a path or the volume may come up only after the stack has started. */
  private async eventually(condition: () => boolean): Promise<void> {
    const deadline = systemClock.now() + ASSEMBLY_MS;
    while (!condition() && systemClock.now() < deadline) await sleep(systemClock, POLL_MS);
  }

  private async assembled(): Promise<MultipathMap> {
    await this.eventually(() => this.missingPaths.length === 0);
    const { monitor } = this.stack;
    const { missingPaths, names } = this;
    const [map] = monitor.maps.list();
    if (map && missingPaths.length === 0) return map;
    const cause = monitor.paths.find(missingPaths[0]!)?.problem ?? this.warnings.at(-1) ?? 'it does not answer';
    throw invalid(
      `${map ? `of the ${names.length} paths, the map lacks ${missingPaths.join(', ')}` : 'no map is made'}: ${cause}`,
    );
  }

  private async stopStack(): Promise<void> {
    await this.stack.beginStop();
    await this.stack.close();
  }

  private newStack(): Stack {
    return new Stack({
      folder: locateFolder(this.folder),
      environment: systemEnvironment({ warn: (message) => this.warnings.push(message), info: ignore, debug: ignore }),
      endpointFor: (name) => this.meteredEndpoint(name),
      readSetup: async () => this.setup(),
    });
  }

  private setup(): Setup {
    const { configuration, identity } = this.options;
    const defaults = new Map([...configuration.defaults].filter(([keyword]) => !NAME_FILES.includes(keyword)));
    const paths = this.names.map((name): PathSpec => ({ name, uri: name, ...identity, place: PLACE }));
    const stack = {
      paths,
      volumes: this.volumes,
      arrays: [],
      keys: [],
      replayBytes: DEFAULT_REPLAY_BYTES,
      nbd: {},
      metrics: {},
      access: new Map(),
    };
    return { configuration: { ...configuration, defaults }, stack, warnings: [] };
  }

  private meteredEndpoint(name: string): Endpoint {
    const endpoint = endpointFor(this.storage.uriOf(name), this.folder);
    const connect: Endpoint['connect'] = async (options) => {
      const connection = await endpoint.connect(options);
      for (const direction of ['read', 'write'] as const) {
        const transfer = connection[direction].bind(connection);
        connection[direction] = (offset: number, buffer: Buffer) =>
          transfer(offset, buffer).then(() => this.onTransfer(name, buffer.length));
      }
      return connection;
    };
    return { ...endpoint, connect };
  }
}
