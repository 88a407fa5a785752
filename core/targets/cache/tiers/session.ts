import { Forwarder, type IoKind, type Operation } from '../../../block/forwarder.js';
import { retriedLater } from '../../../runtime/dropped.js';
import { StackError } from '../../../runtime/errors.js';
import { type Party, Turns } from '../../../runtime/turns.js';
import type { Session } from '../../../target-api/session-target.js';
import type { TargetContext, HealthAlert } from '../../../target-api/target.js';
import { Upkeep } from '../../../target-api/upkeep.js';
import type { Migrator } from './migrator.js';
import { Salvage } from './salvage.js';
import type { Tiers } from './tiers.js';

/** The first write after a lag has ended waits for a record. So a cache that writes back ends its lag at most this often. */
const LAG_MS = 30_000;
const RETRY_MS = 1000;

/** The base of a cache between a resume and a suspend. */
export abstract class TieredSession extends Forwarder implements Session {
  abstract readonly tiers: Tiers;
  abstract readonly migrator: Migrator;
  abstract readonly tableBytes: number;
  protected readonly upkeep: Upkeep;
  /** For the copies that no client has caused or waits for. */
  protected readonly party: Party;
  /** While it is set, it must succeed before the slots are used. */
  protected check: (() => Promise<void>) | undefined;
  /** It finds a bad block also while nothing is written back. */
  private readonly rereading: Upkeep;
  private lagEndedAt = -Infinity;

  constructor(protected readonly context: TargetContext) {
    super();
    this.party = Turns.of(context.clock).upkeep();
    this.upkeep = new Upkeep(context, () => (this.check ? this.check().then(() => 0) : this.step()));
    this.rereading = new Upkeep(context, () => this.tiers.rereadFailed().then(() => undefined));
  }

  abstract pause(): Promise<boolean>;
  abstract abandon(): void;
  protected abstract step(): Promise<number | undefined>;
  protected abstract writeAllBack(): Promise<void>;

  run(): void {
    if (!this.context.readOnly) this.upkeep.start();
    this.rereading.start(this.rereading.stall ? 0 : Infinity);
  }

  onUnreadable(): void {
    this.rereading.within(0);
  }

  /** Why it cannot commit or write back now. */
  get stall(): Error | undefined {
    return this.upkeep.stall;
  }

  get hasOriginAll(): boolean {
    return this.tiers.slots.dirtyCount === 0;
  }

  healthAlert(): HealthAlert | undefined {
    const unreadable = this.rereading.healthAlert();
    if (!unreadable || this.stall) return this.upkeep.healthAlert();
    return { ...unreadable, cause: `a dirty block cannot be read: ${unreadable.cause}` };
  }

  /** Writes back all that is dirty now. */
  async drain(): Promise<void> {
    if (this.hasOriginAll) return this.context.readOnly ? undefined : this.tiers.settle();
    if (this.context.readOnly) throw new StackError('EROFS', 'its devices are read-only');
    await this.check?.();
    await this.writeAllBack();
    await this.tiers.settle();
  }

  /** For a cache that is given up. It also works after a pause. A fast device that may be another has nothing to save. */
  async salvage(): Promise<void> {
    if (!this.check) await new Salvage(this.tiers).run();
  }

  override read(offset: number, into: Buffer): Promise<void> {
    return this.check ? this.check().then(() => this.tiers.read(offset, into)) : this.tiers.read(offset, into);
  }

  protected forward<T>(_kind: IoKind, offset: number, _length: number, operation: Operation<T>): Promise<T> {
    return this.check ? this.check().then(() => operation(this.tiers, offset)) : operation(this.tiers, offset);
  }

  protected async stopUpkeep(): Promise<void> {
    await Promise.all([this.upkeep.stop(), this.rereading.stop()]);
  }

  /** The step of a cache without a dirty block. */
  protected async catchUp(writesBack: boolean): Promise<number | undefined> {
    const { tiers } = this;
    const now = this.context.clock.now();
    if (!tiers.lag.isRecorded) return undefined;
    if (writesBack && now < this.lagEndedAt + LAG_MS) return this.lagEndedAt + LAG_MS - now;
    await this.endLag(() => !writesBack || !tiers.lag.isAllowed || !tiers.lock.whenFree(0, Infinity));
    if (tiers.lag.isRecorded) return RETRY_MS;
    this.lagEndedAt = now;
    return undefined;
  }

  /** For a suspend. If it fails, the origin is only withheld when it need not be. */
  protected tryToEndLag(): Promise<void> {
    return this.endLag(() => true).catch(retriedLater);
  }

  private endLag(isQuiet: () => boolean): Promise<void> {
    const { tiers } = this;
    return tiers.lag.end(
      () => this.hasOriginAll && isQuiet(),
      () => tiers.settle(),
    );
  }
}
