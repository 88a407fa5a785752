import { DurableImage } from '../../../block/durable-image.js';
import { settleLeftovers } from '../../../block/handle.js';
import { RegionSet } from '../../../block/region-set.js';
import { Lease } from '../../../formats/ownership/lease.js';
import { encodeLog, LOG_BITS_AT, logBytes, MIRROR_LEASE, readLog } from '../../../formats/raid/index.js';
import { at, codeOf, LeaseHeld, SecondWriter, StackError } from '../../../runtime/errors.js';
import type { Memo } from '../../../target-api/memo.js';
import type { TargetContext } from '../../../target-api/target.js';
import { ArrayState, type Ledger, Member } from '../array/index.js';
import type { MirrorLine } from './table-line.js';

/** Linux's log does not say which legs are good, so the daemon remembers that. */
export interface Facts {
  behind: number[];
  /** The legs may differ anywhere: no log says where. */
  isDirty: boolean;
  size: number;
}

/** A mirror's log and its memo. The memo stands in for a log that has failed. */
export class MirrorLedger implements Ledger {
  /** Set once the table is live, and its memo can be saved. */
  isLive = false;
  private readonly log: { image: DurableImage; lease: Lease } | undefined;

  private constructor(
    readonly state: ArrayState,
    lease: Lease | undefined,
    private readonly found: Buffer,
    public logFailure: Error | undefined,
    private readonly memo: Memo<Facts>,
    private readonly context: TargetContext,
  ) {
    this.log = lease && { image: new DurableImage(lease.device), lease };
  }

  static async open(line: MirrorLine, memo: Memo<Facts>, context: TargetContext): Promise<MirrorLedger> {
    const { length: size } = context;
    const wish = memo.isApplied ? undefined : line.wish;
    const facts = wish === 'sync' ? undefined : memo.facts;
    const legs = line.legs.map(({ lower, start }, i) => new Member(i, lower, start));
    const examine = async (leg: Member): Promise<void> => {
      await settleLeftovers(leg.lower!.device);
      await leg.reach();
      leg.losses.takeLoss();
    };
    await Promise.all(legs.map((leg) => examine(leg).catch((error: Error) => leg.leave({ error, doing: 'sync' }))));
    const device = line.log?.device;
    const lease = device && new Lease(MIRROR_LEASE, device, context, { isDispensable: true });
    if (!context.readOnly)
      await lease?.inspect().catch((error: Error) => error instanceof LeaseHeld && Promise.reject(error));
    let logFailure: Error | undefined;
    const log = await (device && settleLeftovers(device).then(() => readLog(device, size, line.region)))?.catch(
      (error: Error) => {
        if (codeOf(error) === 'EINVAL') throw error;
        logFailure = error;
      },
    );
    const all = new RegionSet(size, line.region).add(0, size);
    const isUnknown = wish === 'sync' || facts?.isDirty || (!log && (!facts || device || facts.behind.length > 0));
    const missed =
      wish === 'nosync' && !facts
        ? all.inverse()
        : isUnknown
          ? all
          : (log?.dirty ?? all.inverse().add(facts!.size, size));
    // As in Linux, the first leg is right unless something says otherwise.
    const behind = facts?.behind ?? (missed.isEmpty ? [] : legs.slice(1).map(({ index }) => index));
    for (const index of behind) legs[index]!.fallBehind(true);
    if (!legs.some(({ isInSync }) => isInSync)) {
      const failed = legs.find(({ fault }) => fault);
      throw failed ? at(`leg ${failed.index}`, failed.fault!.error) : new StackError('EIO', 'no leg is in sync');
    }
    const torn = legs.filter(({ isInSync }) => isInSync).length > 1 ? missed.copy() : all.inverse();
    return new MirrorLedger(
      new ArrayState(legs, { missed, torn, freshFrom: Infinity }),
      lease,
      log?.bytes ?? Buffer.alloc(logBytes(size, line.region)),
      logFailure,
      memo,
      context,
    );
  }

  get isOnDisks(): boolean {
    return this.log !== undefined && !this.logFailure;
  }

  get isComplete(): boolean {
    return !this.logFailure;
  }

  async begin(): Promise<void> {
    await this.log?.lease.take();
  }

  async save(): Promise<void> {
    const { state, memo, log } = this;
    const behind = state.members.filter(({ isInSync }) => !isInSync).map(({ index }) => index);
    if (log) {
      const { header, bits } = encodeLog(this.found, state.dirty);
      try {
        await log.lease.ensure();
        await log.image.save([LOG_BITS_AT, bits], [0, header]);
        this.logFailure = undefined;
      } catch (error) {
        if (error instanceof SecondWriter) throw error;
        if (!this.logFailure) this.context.raiseEvent();
        this.logFailure = error as Error;
      }
    }
    const isDirty = !this.isOnDisks && (this.logFailure !== undefined || !state.unsettled.isEmpty);
    memo.note({ behind, isDirty, size: state.size });
    const isEnough = (saved: Facts | undefined): boolean =>
      saved ? behind.every((index) => saved.behind.includes(index)) && (saved.isDirty || !isDirty) : false;
    if (this.isLive) await memo.save(isEnough);
  }

  async welcome(): Promise<void> {}

  async end(): Promise<void> {
    await this.log?.lease.release();
  }

  abandon(): void {
    this.log?.lease.abandon();
  }
}
