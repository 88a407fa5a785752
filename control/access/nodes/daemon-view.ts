import { coalesced } from '../../../core/runtime/async.js';
import { asMissing, retriedLater } from '../../../core/runtime/dropped.js';
import { settlesWithin, systemClock } from '../../../core/runtime/environment.js';
import { splitDiskName } from '../../../core/target-api/disk-names.js';
import { DeviceMapper, socketTransport } from '../../ioctl/client/client.js';
import type { SocketPath } from '../../ioctl/client/socket-channel.js';
import type { BlockRequest, DiskInfo, Inventory, LoopRequest } from '../../ioctl/codec/block-layer.js';

const MAX_WAIT_MS = 5000;

/** The daemon's devices, as last heard. While it is away, that is what they still look like. */
export class DaemonView {
  /** By number. A new map for each version. */
  disks: ReadonlyMap<string, DiskInfo> = new Map();
  /** The last inventory that had the disks. */
  last: Inventory = { version: '' };
  /** Whether the last question was answered. */
  isCurrent = false;
  private readonly dm: DeviceMapper;
  private askedAt: number | undefined;

  constructor(controlSocket: SocketPath) {
    this.dm = new DeviceMapper(socketTransport(controlSocket));
  }

  /** It never rejects, and does not wait again for a daemon that hangs. */
  async refresh(): Promise<void> {
    const waitedMs = this.askedAt === undefined ? 0 : systemClock.now() - this.askedAt;
    if (waitedMs < MAX_WAIT_MS) await settlesWithin(systemClock, MAX_WAIT_MS, this.askAgain());
  }

  /** Has the device of a snapshot made, if the name is that of one. It never rejects. */
  async want(name: string): Promise<void> {
    if (!splitDiskName(name)?.[1].includes('@')) return;
    await settlesWithin(
      systemClock,
      MAX_WAIT_MS,
      this.ask({ ask: 'inventory', have: this.last.version, wanted: name }),
    );
  }

  /** Has the daemon log why a program could not have the device for itself. It never rejects. */
  async report(refused: string): Promise<void> {
    const asking = this.ask({ ask: 'inventory', have: this.last.version, refused }).catch(asMissing);
    await settlesWithin(systemClock, MAX_WAIT_MS, asking);
  }

  /** For what changes while the version stays, such as counters. It never rejects. */
  async reread(): Promise<void> {
    await settlesWithin(systemClock, MAX_WAIT_MS, this.ask({ ask: 'inventory' }).catch(retriedLater));
  }

  /** Undefined while the daemon is away. The daemon itself waits for a device that hangs. */
  async labelsOf(labelled: string[]): Promise<Inventory['labels']> {
    const asking = this.ask({ ask: 'inventory', have: this.last.version, labelled }).catch(asMissing);
    return (await settlesWithin(systemClock, 2 * MAX_WAIT_MS, asking)) ? (await asking)?.labels : undefined;
  }

  async change(request: LoopRequest): Promise<void> {
    await this.ask(request);
    await this.reread();
  }

  async ask(request: BlockRequest): Promise<Inventory> {
    const inventory = await this.dm.blockLayer(request);
    this.isCurrent = true;
    if (!inventory.disks) return inventory;
    this.last = inventory;
    this.disks = new Map(inventory.disks.map((disk) => [disk.number, disk]));
    return inventory;
  }

  private readonly askAgain = coalesced(async () => {
    this.askedAt = systemClock.now();
    await this.ask({ ask: 'inventory', have: this.last.version }).catch(() => (this.isCurrent = false));
    this.askedAt = undefined;
  });
}
