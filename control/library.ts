// The package's entry point.
import type { VolumeStatistics } from '../core/volume/index.js';
import { StackError } from '../core/runtime/errors.js';
import { DeviceMapper, socketTransport } from './ioctl/client/client.js';
import { subscribeToUevents, type Uevent } from './ioctl/uevents.js';
import { ToolClient } from './multipath/multipathd/protocol.js';
import { type Folder, locateFolder, nbdUri } from './system/site/folder.js';
import type { Status } from './system/text/status.js';

export { type ErrorCode, StackError } from '../core/runtime/errors.js';
export type { Logger } from '../core/runtime/environment.js';
export type { TableLine } from '../core/mapper/index.js';
export type { VolumeStatistics } from '../core/volume/index.js';
export { Daemon, type DaemonOptions } from './daemon/daemon.js';
export type { Folder } from './system/site/folder.js';
export { type DeviceInfo, type DeviceRef, IoctlError, type TableInput } from './ioctl/client/client.js';
export type { DeviceNumber } from './ioctl/codec/header.js';
export type { ListedDevice, TargetVersion } from './ioctl/codec/payloads.js';
export type { Status, StatusItem } from './system/text/status.js';
export type { Uevent } from './ioctl/uevents.js';

/** Talks to a running daemon: every device-mapper command, and multipathd's. */
export class Client extends DeviceMapper {
  private readonly tools: ToolClient;

  constructor(readonly places: Folder) {
    super(socketTransport(places.controlSocket));
    this.tools = new ToolClient(places.multipathdSocket);
  }

  /** Where NBD clients find a device. */
  uri(name: string): string {
    return nbdUri(this.places.nbdSocket, name);
  }

  /** Runs a multipathd command, such as `fail path sda`, and resolves with its reply. */
  async multipathd(command: string): Promise<string> {
    const { stdout, stderr, exitCode } = await this.tools.run('multipathd', [command]);
    if (exitCode !== 0) throw new StackError('EINVAL', stderr.trim() || stdout.split('\n', 1)[0]!);
    return stdout;
  }

  /** What `dmstack status --json` prints. */
  async stackStatus(): Promise<Status> {
    const { stdout, stderr, exitCode } = await this.tools.run('status', []);
    if (exitCode !== 0) throw new StackError('EIO', stderr.trim());
    return JSON.parse(stdout) as Status;
  }

  async volumeStatistics(name: string): Promise<VolumeStatistics> {
    return JSON.parse((await this.message(name, 'stats-json'))!) as VolumeStatistics;
  }

  /** Resolves, once events are sure to arrive, with a function that ends the subscription. */
  subscribe(listener: (event: Uevent) => void): Promise<() => void> {
    return subscribeToUevents(this.places.eventSocket, listener);
  }

  override close(): void {
    super.close();
    this.tools.close();
  }
}

/** `dir` is as `--dir`. Nothing is opened until the first call. */
export function connect(dir?: string): Client {
  return new Client(locateFolder(dir));
}
