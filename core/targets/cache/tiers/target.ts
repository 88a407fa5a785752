import { type BlockDevice, readBytes, roundDown, SECTOR } from '../../../block/block-device.js';
import type { Found } from '../../../block/facts.js';
import { factsOf } from '../../../block/handle.js';
import { savedLater } from '../../../runtime/dropped.js';
import { codeOf, isDamage, isTransient, LeaseHeld, NotOurs, messageOf, StackError } from '../../../runtime/errors.js';
import type { OriginFacts } from '../../../target-api/origin-facts.js';
import { SessionTarget } from '../../../target-api/session-target.js';
import { canBeRead, type LowerDevice, type TargetContext } from '../../../target-api/target.js';
import type { TieredSession } from './session.js';

/** Refuses to put a cache, as its metadata describes it, over an origin that the facts tie to other blocks. */
export function requireOwnOrigin(
  origin: OriginFacts,
  found: Found | undefined,
  isDirty: boolean,
  context: TargetContext,
): void {
  const { facts } = origin;
  if (origin.isNewerThan(found))
    throw facts.refuse(`this is an older copy of the ${found!.id}, and its origin has been used with a newer one`);
  if (context.known || origin.isAccepted || !origin.isAnothers(found)) return;
  if (facts.isUnbroken && facts.known.isStale)
    throw new StackError(
      'EBUSY',
      'the origin lacks blocks that its present cache holds; reload the device without a cache first, which writes them back',
    );
  if (isDirty) throw facts.refuse(`the ${found!.id} has dirty blocks, and the table gives it the ${facts.known.id}`);
}

export function isLastingIoError(error: unknown): boolean {
  return !isTransient(error) && !(error instanceof NotOurs) && (isDamage(error) || codeOf(error) === 'EIO');
}

async function failsForGood(device: BlockDevice, offsets: readonly number[]): Promise<boolean> {
  for (const offset of offsets) {
    const failure = await readBytes(device, offset, SECTOR).catch((error: Error) => error);
    if (!(failure instanceof Error) || isTransient(failure)) return false;
  }
  return true;
}

/** The base of both caches. A table without the cache goes live only once the origin has every block. */
export abstract class TieredTarget<Open extends TieredSession> extends SessionTarget<Open> {
  readonly refusesDiscard = false;
  /** Its operator has accepted it while it was dead, or could not write its blocks back for good. */
  protected isGivenUp = false;
  private isDraining = false;
  private drainFailure: Error | undefined;

  constructor(
    private readonly origin: LowerDevice,
    /** The one with the header first. */
    private readonly ownDevices: readonly LowerDevice[],
    context: TargetContext,
  ) {
    super(context);
  }

  /** Its user has said that all blocks are to be written back. */
  protected abstract get isCleaning(): boolean;

  override get lossCount(): number {
    this.live?.tiers.noticeLoss();
    return super.lossCount;
  }

  /** An origin is withheld if an earlier release kept no facts about it, or if another host runs its cache. */
  override async prepare(): Promise<void> {
    await super.prepare().catch(async (error: unknown) => {
      const facts = factsOf(this.origin.device);
      const isUnknown = error instanceof LeaseHeld || facts.known.generation === undefined;
      if (this.context.known && isUnknown) await facts.note({ isStale: true }).catch(savedLater);
      throw error;
    });
  }

  /** As in Linux, a table of `error` leaves the blocks where they are. */
  async beforeReplace(types: readonly string[]): Promise<void> {
    if (this.isCarriedOn || this.hasOriginAll || types.every((type) => type === 'error')) return;
    try {
      await this.drain();
    } catch (error) {
      this.drainFailure = error as Error;
      if (!this.isGivenUp && (this.isCleaning || !(await this.hasDeadDevice()))) throw this.notWrittenBack(error);
      await this.giveUp(error);
    }
  }

  async accept(): Promise<void> {
    const failures = [this.drainFailure, this.failure, this.pauseFailure, this.live?.stall];
    this.isGivenUp = (await this.hasDeadDevice()) || (!this.hasOriginAll && failures.some(isLastingIoError));
  }

  /** Writing back changes nothing that a client can read, so a read-only table may do it when it is asked to. */
  protected get sessionContext(): TargetContext {
    const { context } = this;
    const mayWrite = (this.isCleaning || this.isDraining) && this.lowers.every(({ device }) => !device.readOnly);
    return context.readOnly && mayWrite ? { ...context, readOnly: false } : context;
  }

  private get canSalvage(): boolean {
    return !!this.latest && !this.context.leaseGate?.loss && this.lowers.every(canBeRead);
  }

  private get lowers(): LowerDevice[] {
    return [this.origin, ...this.ownDevices];
  }

  private get hasOriginAll(): boolean {
    const { known } = this;
    if (known) return known.hasOriginAll;
    const { generation, isStale } = factsOf(this.origin.device).known;
    return generation !== undefined && !isStale;
  }

  private async drain(): Promise<void> {
    const busy = this.lowers.find((lower) => !canBeRead(lower));
    if (busy) throw new StackError('EBUSY', busy.device.obstacle ?? 'a device below it has no table');
    this.isDraining = true;
    await this.whileSuspended((session) => session.drain()).finally(() => (this.isDraining = false));
    if (!this.hasOriginAll) throw this.pauseFailure ?? new StackError('EIO', 'the origin has lost some of them');
  }

  /** LVM takes such a cache away only by force. */
  private async hasDeadDevice(): Promise<boolean> {
    for (const [index, lower] of this.ownDevices.entries()) {
      const { device } = lower;
      // Where it is no header, the first sector is worth no more than any other.
      const offsets = index === 0 ? [0] : [0, roundDown(device.size / 2, SECTOR), device.size - SECTOR];
      if (canBeRead(lower) && (await failsForGood(device, offsets))) return true;
    }
    return false;
  }

  private notWrittenBack(cause: unknown): StackError {
    return new StackError(
      'EBUSY',
      `the cache could not write its blocks back: ${messageOf(cause)}; mend that and reload again, give up those that cannot be read with "dmstack accept ${this.context.deviceName()}" first, or leave them in the cache with "dmstack dmsetup remove ${this.context.deviceName()}"`,
    );
  }

  private async salvage(): Promise<void> {
    if (!this.canSalvage) return;
    // A lease on a dead device can never be proven, and would hold every write to the origin.
    this.giveWay();
    await this.latest?.salvage();
  }

  /** A cache that still answers loses only what it cannot read, since the fault may be the origin's. */
  private async giveUp(cause: unknown): Promise<void> {
    const isDead = await this.hasDeadDevice();
    if (!isDead && !this.canSalvage) throw this.notWrittenBack(cause);
    try {
      await this.salvage();
    } catch (error) {
      // Its operator has agreed to lose them.
      if (!this.isGivenUp || !isDead) throw this.notWrittenBack(error);
    }
    this.context.log.warn(
      `the cache has failed, and its dirty blocks are given up unless they could be read: ${messageOf(cause)}`,
    );
    this.onLoss();
    await factsOf(this.origin.device).note({ id: '' });
  }
}
