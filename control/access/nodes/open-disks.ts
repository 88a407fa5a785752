import { roundDown } from '../../../core/block/block-device.js';
import { Forwarder, type IoKind, type Operation } from '../../../core/block/forwarder.js';
import { Realigned } from '../../../core/block/realigned.js';
import type { Connection } from '../../../core/protocols/initiator/connection.js';
import { nbdEndpoint } from '../../../core/protocols/nbd/index.js';
import { coalesced } from '../../../core/runtime/async.js';
import { retriedLater } from '../../../core/runtime/dropped.js';
import { sleep, systemClock } from '../../../core/runtime/environment.js';
import { LostWrites, StackError } from '../../../core/runtime/errors.js';
import { newPeerId } from '../../../core/runtime/peer.js';
import { SECTOR } from '../../../core/runtime/units.js';
import { isDiskDevice } from '../../../core/target-api/disk-names.js';
import { IMAGE_MAJOR } from '../../../core/target-api/names.js';
import { presentPath, type SocketPath } from '../../ioctl/client/socket-channel.js';
import type { DiskInfo, Inventory } from '../../ioctl/codec/block-layer.js';
import { findAgain } from '../../ioctl/codec/find-again.js';
import type { DaemonView } from './daemon-view.js';
import { HandoverWatch } from './handover-watch.js';

export const LOOP_CONTROL = '10:237';

/** How long requests wait for the daemon, and then their device, to come back. */
const RESTART_MS = 60_000;
const RETRY_MS = 50;
const CATCH_UP_MS = 500;
/** A device may be suspended, or queue for its paths, for as long as it likes. */
const NO_TIMEOUT_MS = 2 ** 31 - 1;

/** One device, shared by all its open files. A free loop device is open too, but has no connection. */
export class OpenDisk extends Forwarder {
  users = 0;
  /** Set while a file that was opened with O_EXCL is open. */
  isClaimed = false;
  /** Counts the flushes that failed. The daemon tells this connection of a loss once, and each open file must hear of it. */
  losses = 0;
  /** Set if a flush of the server's own has used up the report of a loss. */
  owesFailure = false;
  changedAt = Date.now();
  /** Takes requests at any alignment. */
  readonly bytes = new Realigned(this, SECTOR);
  private connection: Connection | undefined;
  /** The device as it was last listed. Set from the first connection on. */
  private known: DiskInfo | undefined;
  private sighting: { inventory: Inventory; info: DiskInfo | undefined } | undefined;
  private lostAt: number | undefined;
  private readonly watch: HandoverWatch;
  /** Set from a loss of the connection until the device has shown who has had it. */
  private isInDoubt = false;

  constructor(
    public number: string,
    private readonly socket: SocketPath,
    private readonly view: DaemonView,
    private readonly client: string,
    private readonly retryBudgetMs: number,
  ) {
    super();
    this.watch = new HandoverWatch(view);
  }

  /** While the device is on its way back, that is what it last was. The kernel answers reads past a size by itself. */
  get info(): DiskInfo | undefined {
    if (this.known) return this.present ?? this.known;
    const info = this.view.disks.get(this.number);
    // The number of a free loop device may go to the file of a table.
    return info?.kind === 'image' ? undefined : info;
  }

  get isConnected(): boolean {
    return this.connection !== undefined;
  }

  /** For the file of a mount, whose server is a user too. */
  get hasOpenFiles(): boolean {
    return this.users > 1;
  }

  /** Whether that number leads to this device now. */
  isAt(number: string): boolean {
    if (this.watch.isOvertaken) return false;
    if (!this.known) return number === this.number;
    return number === this.present?.number && (!this.connection || number === this.number);
  }

  /** How much of the range is inside the device, which may have changed its size. */
  async lengthInside(offset: number, length: number): Promise<number> {
    if (offset + length > (this.info?.size ?? 0)) await this.view.refresh();
    // While it is on its way back, its end is not known.
    if (this.known && !this.connection) await this.connect();
    return Math.max(0, Math.min(length, roundDown(this.info?.size ?? 0, SECTOR) - offset));
  }

  readonly connect = coalesced(async () => {
    while (!this.connection && this.users > 0) {
      const failure = await this.connectOnce().catch((error: Error) => error);
      if (!failure) return;
      if (this.isReplaced) throw new StackError('EIO', 'the disk was rolled back or replaced; open it again');
      if (this.lostAt === undefined || systemClock.now() - this.lostAt > this.retryBudgetMs)
        throw new StackError('EIO', failure.message);
      await sleep(systemClock, RETRY_MS);
    }
  });

  /** For a server that takes the place of one which had seen that. */
  succeed(handover: DiskInfo['handover']): void {
    this.watch.handover = handover;
    this.isInDoubt = true;
  }

  override async flush(): Promise<void> {
    await super.flush().catch((error: unknown) => {
      this.losses++;
      throw error;
    });
    if (!this.owesFailure) return;
    this.owesFailure = false;
    throw new LostWrites();
  }

  async close(): Promise<void> {
    await this.connection?.close();
  }

  /** For a loop device that has been detached. Its open file now has a free one. */
  async unbind(): Promise<void> {
    const { connection } = this;
    this.connection = this.known = this.sighting = undefined;
    await connection?.close();
  }

  protected async forward<T>(kind: IoKind, offset: number, _length: number, operation: Operation<T>): Promise<T> {
    if (kind === 'write' || kind === 'discard') this.changedAt = Date.now();
    for (;;) {
      if (!this.connection && !this.watch.isOvertaken) await this.connect();
      if (this.watch.isOvertaken) throw new StackError('EIO', 'another writer has had the device; open it again');
      const { connection } = this;
      if (!connection) throw new StackError('EIO', `${this.number} is closed`);
      if (this.isInDoubt) {
        await this.awaitVerdict();
        continue;
      }
      try {
        return await operation(connection, offset);
      } catch (error) {
        // Only the end of the daemon ends a connection, and the next one watches for what was still under way.
        if (this.connection === connection) throw error;
      }
    }
  }

  /** Where the device that was opened is now. */
  private get present(): DiskInfo | undefined {
    const inventory = this.view.last;
    if (this.sighting?.inventory !== inventory) {
      this.sighting = { inventory, info: findAgain(inventory, this.known!) };
      this.known = this.sighting.info ?? this.known;
    }
    return this.sighting.info;
  }

  /** Whether it is a volume's disk whose name now means other content, so that waiting would not bring it back. */
  private get isReplaced(): boolean {
    const last = this.known?.mapped;
    if (!last || !isDiskDevice(last) || !this.view.isCurrent) return false;
    const all = [...this.view.disks.values()].flatMap(({ mapped }) => mapped ?? []);
    return !all.some(({ uuid }) => uuid === last.uuid) && all.some(({ name }) => name === last.name);
  }

  /** The verdict must be kept even if nothing is asked of this daemon, since the next one no longer knows. */
  judge(): void {
    if (this.known && this.watch.look(this.present, this.isInDoubt) && this.connection) this.isInDoubt = false;
  }

  /** A device that comes back suspended reads its disks only at its resume. */
  private readonly awaitVerdict = coalesced(async () => {
    this.judge();
    if (!this.isInDoubt) return;
    await sleep(systemClock, RETRY_MS);
    await this.view.refresh();
  });

  private async connectOnce(): Promise<void> {
    if (this.known?.mapped) await this.view.want(this.known.mapped.name);
    await this.view.refresh();
    const info = this.known ? this.present : this.info;
    if (!info || !this.view.isCurrent) throw new StackError('ENXIO', `the device ${this.number} is not there`);
    const options = { clock: systemClock, timeoutMs: () => NO_TIMEOUT_MS, onLost: () => this.onLost() };
    this.connection = await nbdEndpoint(
      info.number,
      { path: presentPath(this.socket) },
      `${info.number} ${this.client}`,
    ).connect(options);
    this.number = info.number;
    if (!this.known) this.watch.look(info, false);
    this.known = info;
    this.judge();
    if (this.users === 0) await this.close();
  }

  private onLost(): void {
    // It may have been renamed since it was opened.
    this.known &&= this.info;
    this.connection = undefined;
    this.isInDoubt = true;
    this.lostAt = systemClock.now();
    // So that it counts as open again.
    this.connect().catch(retriedLater);
  }
}

export class OpenDisks {
  private readonly all = new Set<OpenDisk>();
  private readonly closing = new Set<Promise<void>>();

  constructor(
    private readonly socket: SocketPath,
    private readonly view: DaemonView,
    /** Who this server tells the daemon that it is. */
    private readonly client = newPeerId(),
    private readonly retryBudgetMs = RESTART_MS,
  ) {
    setInterval(() => void this.catchUp(), CATCH_UP_MS).unref();
  }

  async open(number: string): Promise<OpenDisk> {
    const disk =
      [...this.all].find((other) => other.isAt(number)) ??
      new OpenDisk(number, this.socket, this.view, this.client, this.retryBudgetMs);
    this.all.add(disk);
    disk.users++;
    try {
      if (disk.info || !(number === LOOP_CONTROL || number.startsWith(`${IMAGE_MAJOR}:`))) await disk.connect();
      return disk;
    } catch (error) {
      this.release(disk);
      throw error;
    }
  }

  release(disk: OpenDisk): void {
    if (--disk.users > 0) return;
    this.all.delete(disk);
    const closing = disk.close().finally(() => this.closing.delete(closing));
    this.closing.add(closing);
  }

  /** An open device must be known by its latest name, if it is to be found after a restart. */
  async catchUp(): Promise<void> {
    await this.released();
    if (this.all.size > 0) await this.view.refresh();
    for (const disk of this.all) disk.judge();
  }

  /** The kernel does not wait for a release, so whoever next asks the daemon must. */
  async released(): Promise<void> {
    await Promise.all(this.closing);
  }
}
