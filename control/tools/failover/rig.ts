import { rmSync } from 'node:fs';
import { mkdtemp, truncate, writeFile } from 'node:fs/promises';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import type { Configuration } from '../../../conf/settings/configuration.js';
import { DEFAULT_REPLAY_BYTES, type PathSpec } from '../../../conf/stack-ini.js';
import type { Endpoint } from '../../../core/protocols/initiator/connection.js';
import { ignore } from '../../../core/runtime/async.js';
import { systemEnvironment } from '../../../core/runtime/environment.js';
import { endpointFor } from '../../../core/transports/index.js';
import { Stack } from '../../reconciler/index.js';
import { locateFolder, nbdUri } from '../../site/folder.js';
import { GatewayProcess } from '../../terminal/gateway-process.js';
import { letters } from '../../text/text.js';
import { DISK_BYTES } from './load.js';

export interface DrillOptions {
  configuration: Configuration;
  paths: number;
  identity: { wwid: string; vendor: string; product: string };
  seed: number;
}

/** A private stack over real gateway processes and a scratch disk, all in a folder of its own. */
export class DrillRig {
  readonly names: string[];
  readonly image: string;
  readonly warnings: string[] = [];
  readonly stack: Stack;
  /** Told of each read and write that a path has carried. */
  onTransfer: (path: string, bytes: number) => void = ignore;
  private readonly gateways = new Map<string, GatewayProcess>();

  private constructor(
    private readonly folder: string,
    paths: number,
  ) {
    this.names = Array.from({ length: paths }, (_, index) => `sd${letters(index)}`);
    this.image = join(folder, 'disk.img');
    const environment = systemEnvironment({
      warn: (message) => this.warnings.push(message),
      info: ignore,
      debug: ignore,
    });
    this.stack = new Stack({
      folder: locateFolder(folder),
      environment,
      endpointFor: (name) => this.meteredEndpoint(name),
    });
  }

  static async with<T>(
    { configuration, paths, identity }: DrillOptions,
    use: (rig: DrillRig) => Promise<T>,
  ): Promise<T> {
    const rig = new DrillRig(await mkdtemp(join(tmpdir(), 'dmstack-drill-')), paths);
    // The user's own bindings and wwids must stay as they are.
    const defaults = new Map(
      [...configuration.defaults].filter(
        ([keyword]) => !['bindings_file', 'wwids_file', 'prkeys_file'].includes(keyword),
      ),
    );
    const specs = rig.names.map((name): PathSpec => ({
      name,
      uri: name,
      ...identity,
      place: { file: 'drill', line: 0, column: 0, source: '' },
    }));
    // A frozen gateway would not notice that we are gone.
    const interrupted = (signal: NodeJS.Signals): void => {
      for (const name of rig.names) rig.signal(name, 'SIGKILL');
      rmSync(rig.folder, { recursive: true, force: true });
      process.kill(process.pid, signal);
    };
    process.once('SIGINT', interrupted).once('SIGTERM', interrupted);
    try {
      await writeFile(rig.image, '').then(() => truncate(rig.image, DISK_BYTES));
      await Promise.all(rig.names.map((name) => rig.restart(name)));
      const stack = {
        paths: specs,
        volumes: [],
        replayBytes: DEFAULT_REPLAY_BYTES,
        nbd: {},
        metrics: {},
        access: new Map(),
      };
      await rig.stack.start({ configuration: { ...configuration, defaults }, stack, warnings: [] });
      return await use(rig);
    } finally {
      await Promise.all(rig.names.map((name) => rig.kill(name)));
      await rig.stack.beginStop();
      await rig.stack.close();
      rmSync(rig.folder, { recursive: true, force: true });
      process.off('SIGINT', interrupted).off('SIGTERM', interrupted);
    }
  }

  signal(name: string, signal: NodeJS.Signals): void {
    this.gateways.get(name)?.signal(signal);
  }

  async kill(name: string): Promise<void> {
    this.signal(name, 'SIGKILL');
    await this.gateways.get(name)?.exited;
    this.gateways.delete(name);
  }

  isRunning(name: string): boolean {
    return this.gateways.has(name);
  }

  async restart(name: string, options: string[] = []): Promise<void> {
    await this.kill(name);
    const gateway = new GatewayProcess(this.image, this.socketOf(name), options);
    this.gateways.set(name, gateway);
    await gateway.ready;
  }

  private socketOf(name: string): string {
    return join(this.folder, `${name}.sock`);
  }

  private meteredEndpoint(name: string): Endpoint {
    const endpoint = endpointFor(nbdUri(this.socketOf(name), ''), this.folder);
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
