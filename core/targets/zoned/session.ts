import type { BlockIo, ZonedDisk } from '../../block/block-device.js';
import { Forwarder, type IoKind, type Operation } from '../../block/forwarder.js';
import { Realigned } from '../../block/realigned.js';
import { Lease } from '../../formats/ownership/lease.js';
import { BLOCK, ZONED_LEASE, ZonedMetadata } from '../../formats/zoned/index.js';
import { Mutex } from '../../runtime/async.js';
import { allEnded, closedAnyway } from '../../runtime/dropped.js';
import { NotOurs, Outage } from '../../runtime/errors.js';
import { type Party, Turns } from '../../runtime/turns.js';
import type { Session } from '../../target-api/session-target.js';
import type { TargetContext, HealthAlert } from '../../target-api/target.js';
import { Upkeep } from '../../target-api/upkeep.js';
import { Chunks } from './chunks.js';
import { Zones } from './zones.js';

const COMMIT_MS = 10_000;
const IDLE_MS = 10_000;
/** Reclaim keeps this share of the conventional zones free. */
const BUSY_SHARE = 0.3;
const IDLE_SHARE = 0.5;

/** The superblock at `start` lies in a conventional zone, so it can be written as on any device. */
function underLease(disk: ZonedDisk, lease: Lease, start: number): ZonedDisk {
  return {
    device: disk.device,
    zoneBytes: disk.zoneBytes,
    read: (offset, into) => (offset === start ? lease.device : disk).read(offset, into),
    async write(offset, data, writeKind) {
      await lease.ensure();
      await (offset === start ? lease.device : disk).write(offset, data, writeKind);
    },
    reset: (zone) => lease.ensure().then(() => disk.reset(zone)),
    flush: () => disk.flush(),
    report: () => disk.report(),
    close: () => disk.close(),
  };
}

/** A `zoned` device from the time that its metadata is read. If the disk loses writes, it is over, and another takes its place. */
export class ZonedSession extends Forwarder implements Session {
  readonly zones: Zones;
  private readonly chunks: Chunks;
  private readonly io: BlockIo;
  private readonly upkeep: Upkeep;
  private readonly party: Party;
  private readonly commits = new Mutex();
  private readonly requests = new Set<Promise<unknown>>();
  private isRunning = false;
  private isReleased = false;
  private reclaimsAll = false;
  private busyAt = -Infinity;
  private committedAt = 0;

  private constructor(
    private readonly disk: ZonedDisk,
    private readonly metadata: ZonedMetadata,
    readonly lease: Lease,
    private readonly context: TargetContext,
  ) {
    super();
    this.zones = new Zones(disk, metadata);
    this.upkeep = new Upkeep(context, () => this.step());
    this.party = Turns.of(context.clock).upkeep();
    this.chunks = new Chunks(this.zones, disk.zoneBytes, {
      save: () => (metadata.hasChanges || this.zones.released.length > 0 ? this.commit() : metadata.flush()),
      onChange: () => this.upkeep.within(this.isShort(BUSY_SHARE) ? 0 : COMMIT_MS),
    });
    this.io = new Realigned(this.chunks, BLOCK);
  }

  /** It closes the disk when it ends. */
  static async open(lower: ZonedDisk, bytes: number, context: TargetContext): Promise<ZonedSession> {
    if (!context.readOnly) await lower.flush();
    const first = (await lower.report()).findIndex(({ kind }) => kind === 'conventional');
    const start = Math.max(0, first) * lower.zoneBytes;
    const lease = new Lease(ZONED_LEASE, lower.device, context, { start });
    const disk = underLease(lower, lease, start);
    await lease.inspect();
    const metadata = await ZonedMetadata.load(disk, lease.memory);
    if (metadata.sizes.chunks * disk.zoneBytes !== bytes) throw new NotOurs('it has been formatted anew');
    const session = new ZonedSession(disk, metadata, lease, context);
    await lease.noteFound();
    if (context.readOnly) return session;
    await lease.take();
    try {
      metadata.sets.superblock.stamp.set(lease.stamp);
      await metadata.even();
      await session.commit();
    } catch (error) {
      await lease.release();
      throw error;
    }
    return session;
  }

  get tableBytes(): number {
    return this.metadata.tableBytes;
  }

  get hasLoss(): boolean {
    return this.metadata.losses.hasLoss;
  }

  run(): void {
    this.isRunning = !this.context.readOnly;
    if (this.isRunning) this.upkeep.start();
    else this.lease.watch();
  }

  async pause(): Promise<boolean> {
    this.isRunning = false;
    await this.upkeep.stop();
    if (!this.context.readOnly) await this.commit(true);
    await this.lease.release();
    this.abandon();
    return true;
  }

  abandon(): void {
    this.isRunning = false;
    this.isReleased = true;
    this.lease.abandon();
    void this.settled().then(() => this.disk.close().catch(closedAnyway));
  }

  /** Resolves once nothing of this session can reach the disk any more. */
  async settled(): Promise<void> {
    await allEnded([this.upkeep.stop(), ...this.requests]);
  }

  healthAlert(): HealthAlert | undefined {
    return this.upkeep.healthAlert();
  }

  reclaim(): void {
    this.reclaimsAll = true;
    this.upkeep.within(0);
  }

  protected async forward<T>(kind: IoKind, offset: number, _length: number, operation: Operation<T>): Promise<T> {
    if (kind === 'flush' && this.context.readOnly) return undefined as T;
    const request = operation(this.io, offset);
    this.requests.add(request);
    return request.finally(() => this.requests.delete(request));
  }

  private commit(isLast = false): Promise<void> {
    return this.commits.run(async () => {
      const { lease } = this;
      if (this.isReleased) throw new Outage('its metadata is being read anew');
      await lease.ensure();
      this.metadata.sets.superblock.stamp.set(lease.stamp);
      await this.zones.commit(isLast);
      this.committedAt = this.context.clock.now();
      await lease.noteCommit();
    });
  }

  private isShort(share: number): boolean {
    return this.zones.free.conventional.length < share * this.zones.totals.conventional;
  }

  private async step(): Promise<number | undefined> {
    const { chunks, metadata } = this;
    const now = this.context.clock.now();
    if (this.hasLoss) return undefined;
    if (chunks.hasClient) this.busyAt = now;
    chunks.hasClient = false;
    if (metadata.hasChanges && now - this.committedAt >= COMMIT_MS) await chunks.flush();
    const isIdle = now - this.busyAt >= IDLE_MS;
    const isDue = this.isShort(this.reclaimsAll ? 1 : isIdle ? IDLE_SHARE : BUSY_SHARE);
    if (isDue && (await chunks.reclaimOne(() => this.isRunning, this.party))) return 0;
    this.reclaimsAll = false;
    return metadata.hasChanges || !isIdle ? COMMIT_MS : undefined;
  }
}
