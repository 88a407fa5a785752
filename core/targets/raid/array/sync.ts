import { roundDown } from '../../../block/block-device.js';
import type { Pace } from '../../../block/pace.js';
import type { RegionSet } from '../../../block/region-set.js';
import { savedLater } from '../../../runtime/dropped.js';
import { isTransient, messageOf, StackError } from '../../../runtime/errors.js';
import type { TargetContext } from '../../../target-api/target.js';
import { Upkeep } from '../../../target-api/upkeep.js';
import type { Member } from './member.js';
import type { MemberSet } from './member-set.js';
import type { Mending, Scheme } from './scheme.js';
import type { Settings } from './settings.js';

const CHECKPOINT_MS = 2000;

export type Action = 'idle' | 'frozen' | 'recover' | 'resync' | 'check' | 'repair';

/** The background work of an array: members that are behind first, then regions that may disagree, then a scrub. */
export class Sync {
  isFrozen = false;
  /** What the last check found. */
  mismatchedBytes = 0;
  private scrub: { how: 'check' | 'repair'; at: number; hasSkipped?: boolean } | undefined;
  private readonly upkeep: Upkeep;
  private isStopped = true;
  private savedAt = 0;
  /** How far the torn region at `from` has been mended. */
  private tornDone = { from: -1, to: 0, losses: 0 };

  constructor(
    private readonly memberSet: MemberSet,
    private readonly scheme: Scheme,
    private readonly pace: Pace,
    /** Makes the progress durable. */
    private readonly checkpoint: () => Promise<void>,
    private readonly context: TargetContext,
  ) {
    this.upkeep = new Upkeep(context, () => this.work());
  }

  /** Why it makes no progress. */
  get stall(): Error | undefined {
    return this.upkeep.stall;
  }

  get action(): Action {
    return this.isFrozen ? 'frozen' : this.needed;
  }

  get position(): number {
    const { state } = this.memberSet;
    const behind = this.behind().map(({ validTo }) => validTo);
    const unsettled = Math.min(state.torn.next(0), state.freshFrom);
    const position =
      behind.length > 0 ? Math.min(...behind) : this.isUnsettled ? unsettled : (this.scrub?.at ?? Infinity);
    return Math.min(position, this.needed === 'idle' ? state.size : state.size - 1);
  }

  get settings(): Settings {
    return { isFrozen: this.isFrozen, scrub: this.scrub?.how, mismatchedBytes: this.mismatchedBytes };
  }

  /** A scrub begins anew. */
  set settings({ isFrozen = false, scrub, mismatchedBytes = 0 }: Settings) {
    this.isFrozen = isFrozen;
    this.scrub = scrub && { how: scrub, at: 0 };
    this.mismatchedBytes = scrub ? 0 : mismatchedBytes;
  }

  private get isUnsettled(): boolean {
    return this.memberSet.state.needsResync;
  }

  private get needed(): Action {
    return this.behind().length > 0 ? 'recover' : this.isUnsettled ? 'resync' : (this.scrub?.how ?? 'idle');
  }

  private get isDue(): boolean {
    return !this.isStopped && !['idle', 'frozen'].includes(this.action);
  }

  start(): void {
    this.isStopped = false;
    this.upkeep.start(Infinity);
    this.kick();
  }

  kick(): void {
    if (this.isDue) this.upkeep.within(0);
  }

  async stop(): Promise<void> {
    this.isStopped = true;
    this.scrub = undefined;
    this.pace.wake();
    await this.upkeep.stop();
    this.upkeep.stall = undefined;
  }

  async order(wish: Action): Promise<void> {
    if (wish === 'frozen' || wish === 'idle') {
      await this.stop();
      this.isFrozen = wish === 'frozen';
      return this.start();
    }
    const { needed } = this;
    if (needed !== 'idle' && !(this.isFrozen && ['resync', 'recover'].includes(wish)))
      throw new StackError('EBUSY', `a ${needed} is under way; wait for its end, or send "idle" to end a scrub`);
    if (wish === 'check' || wish === 'repair') {
      this.scrub = { how: wish, at: 0 };
      this.mismatchedBytes = 0;
    }
    this.isFrozen = false;
    this.kick();
  }

  private behind(): Member[] {
    return this.memberSet.state.members.filter(({ isUp, isRecordedInSync }) => isUp && !isRecordedInSync);
  }

  private async work(): Promise<undefined> {
    const { clock } = this.context;
    if (!this.stall) this.savedAt = clock.now();
    while (this.isDue) {
      const began = clock.now();
      const action = this.action;
      try {
        const bytes = await (action === 'recover'
          ? this.recover()
          : action === 'resync'
            ? this.resync()
            : this.scrubOn());
        if (bytes === 0 || began - this.savedAt > CHECKPOINT_MS) {
          await this.checkpoint();
          this.savedAt = clock.now();
        }
        this.upkeep.stall = undefined;
        if (this.action !== action) this.context.raiseEvent();
        else if (!this.isStopped) await this.pace.rest(bytes, began);
      } catch (error) {
        if (!this.stall) this.context.log.warn(`the ${action} waits: ${messageOf(error)}`);
        this.upkeep.stall = error as Error;
        await this.memberSet.reviewLosses();
        throw error;
      }
    }
  }

  /** Each of these resolves with the bytes that it covered, and with 0 once only a checkpoint is left to do. */
  private async recover(): Promise<number> {
    const { missed, size } = this.memberSet.state;
    const behind = this.behind();
    for (const member of behind) if (member.catchesUp) member.validTo = missed.next(member.validTo);
    const start = Math.min(...behind.map(({ validTo }) => validTo));
    if (start >= size) return 0;
    const absences = behind.map((member) => member.absences);
    const only = behind.every(({ catchesUp }) => catchesUp) ? missed : undefined;
    return this.stride(start, only, 'recover', (from, to) =>
      behind.forEach((member, i) => {
        // A region that was passed over may have been missed since.
        const reached = member.catchesUp ? missed.next(member.validTo, to) : member.validTo;
        if (member.absences === absences[i] && reached >= from) member.validTo = Math.max(member.validTo, to);
      }),
    );
  }

  private async resync(): Promise<number> {
    const { state } = this.memberSet;
    const { torn, size } = state;
    const first = torn.next(0);
    if (first === size) {
      if (state.freshFrom >= size) return 0;
      return this.stride(state.freshFrom, undefined, 'repair', (from, to) => {
        if (state.freshFrom === from) state.freshFrom = to;
      });
    }
    // A region may take several steps.
    const { lossCount: losses } = this.memberSet;
    const start = this.tornDone.from === first && this.tornDone.losses === losses ? this.tornDone.to : first;
    return this.stride(start, torn, 'repair', (from, to) => {
      const region = roundDown(from, torn.unit);
      torn.remove(region, to);
      this.tornDone = { from: torn.overlaps(region, to) ? roundDown(to, torn.unit) : -1, to, losses };
    });
  }

  private async scrubOn(): Promise<number> {
    const { scrub } = this;
    const { size } = this.memberSet.state;
    if (scrub!.at >= size) return this.endScrub().then(() => 0);
    const { at, how } = scrub!;
    const done = (_from: number, to: number, mismatched: number): void => {
      scrub!.at = to;
      if (how !== 'check' || mismatched === 0) return;
      this.mismatchedBytes += mismatched;
      this.memberSet.state.isMismatched = true;
    };
    return this.stride(at, undefined, how, done).catch((error: unknown) => {
      if (isTransient(error)) throw error;
      this.context.log.warn(`the ${how} passes over the data from byte ${scrub!.at}: ${messageOf(error)}`);
      scrub!.hasSkipped = true;
      return (scrub!.at = this.stepEnd(scrub!.at)) - at;
    });
  }

  private async endScrub(): Promise<void> {
    const { state } = this.memberSet;
    const { hasSkipped } = this.scrub!;
    await this.checkpoint();
    if (this.mismatchedBytes === 0 && !hasSkipped && state.isWhole) state.isMismatched = false;
    this.scrub = undefined;
    // At worst, a restart runs the scrub again.
    await this.context.save().catch(savedLater);
  }

  private stepEnd(start: number): number {
    const { stepBytes } = this.scheme;
    return Math.min(this.memberSet.state.size, roundDown(start, stepBytes) + stepBytes);
  }

  /** The steps from `start` on, within those regions if any are given. They end once other work is due. */
  private *steps(start: number, only: RegionSet | undefined): Generator<[from: number, to: number]> {
    const { memberSet, action } = this;
    const { lossCount } = memberSet;
    while (start < memberSet.state.size) {
      const end = only?.next(start, this.stepEnd(start), false) ?? this.stepEnd(start);
      yield [start, end];
      if (this.isStopped || this.action !== action || lossCount !== memberSet.lossCount) return;
      start = only?.next(end) ?? end;
    }
  }

  /** `done` is told of each step in order, while its range is still held. */
  private stride(
    start: number,
    only: RegionSet | undefined,
    how: Mending,
    done: (from: number, to: number, mismatched: number) => void,
  ): Promise<number> {
    const { memberSet } = this;
    const { lossCount } = memberSet;
    return this.pace.stride(this.steps(start, only), ([from, to], earlier) =>
      memberSet.state.lock.hold(from, to, async () => {
        const mismatched = await this.scheme.mend(memberSet, from, to, how);
        await earlier;
        if (lossCount === memberSet.lossCount) done(from, to, mismatched);
      }),
    );
  }
}
