import { Mutex } from '../../../runtime/async.js';
import { isTransient, messageOf, Outage } from '../../../runtime/errors.js';
import { invariant } from '../../../runtime/invariant.js';
import type { TargetContext } from '../../../target-api/target.js';
import type { Doing, Fault, Member, MemberWrite } from './member.js';
import type { ArrayState } from './state.js';

export type Faults = Map<Member, Fault>;

export interface MemberRules {
  hasParity: boolean;
  survives(has: (member: number) => boolean): boolean;
  onChange(): void;
  onLoss(): void;
}

/** Sends writes and flushes to the members, and decides what becomes of those that fail. */
export class MemberSet {
  /** Why the last write that could not be left out failed. */
  stall: Error | undefined;
  /** Counts the losses that no redundancy made up for. */
  lossCount = 0;
  /** The members that have failed and cannot be spared. */
  readonly failing: Faults = new Map();
  private readonly turn = new Mutex();

  constructor(
    readonly state: ArrayState,
    private readonly rules: MemberRules,
    private readonly context: TargetContext,
  ) {}

  /** Call with the range held. A write for a member that is left out is dropped, unless it may make room there. */
  async write(memberWrites: readonly MemberWrite[], doing: Doing = 'write'): Promise<void> {
    invariant(!this.state.lock.isEmpty, 'members were to be written while their range was not held', this.context);
    let failures: [MemberWrite, Error][] | undefined;
    const sent: Promise<unknown>[] = [];
    for (const memberWrite of memberWrites)
      if (memberWrite.member.isUp)
        sent.push(
          memberWrite.member.write(memberWrite).catch((error: Error) => (failures ??= []).push([memberWrite, error])),
        );
      else if (doing === 'write' && memberWrite.mayUnmap && !memberWrite.data)
        sent.push(memberWrite.member.makeRoom(memberWrite));
    for (const write of sent) await write;
    if (!failures) return;
    if (await this.leaveOut(new Map(failures.map(([{ member }, error]) => [member, { error, doing }])))) return;
    for (const [memberWrite] of failures) if (memberWrite.member.isUp) memberWrite.member.owe(memberWrite);
    this.stall = failures[0]![1];
    this.rules.onChange();
    throw this.stall;
  }

  async flush(): Promise<void> {
    const faults = await this.tryEach(this.state.members, 'flush', (member) => member.flush());
    const [first] = faults.values();
    if (first && !(await this.leaveOut(faults))) throw first.error;
  }

  /** Sends the writes that wait in memory. */
  async pay(): Promise<void> {
    const debtors = this.state.members.filter(({ owes }) => owes);
    const faults = await this.tryEach(debtors, 'write', (member) => member.pay());
    const [first] = faults.values();
    if (first && !(await this.leaveOut(faults))) throw (this.stall = first.error);
  }

  /** Call after a failed read, before reading again. */
  async reviewLosses(): Promise<void> {
    const losers = this.state.members.filter(({ isUp, losses }) => isUp && losses.hasLoss);
    const error = new Outage('it lost writes that were not yet flushed');
    if (losers.length > 0) await this.leaveOut(new Map(losers.map((member) => [member, { error, doing: 'flush' }])));
  }

  avoid(member: Member): void {
    if (!member.hasFailedRead) this.context.raiseEvent();
    member.isAvoided = member.hasFailedRead = true;
  }

  /** Resolves with false if the array cannot do without them. They then stay. */
  leaveOut(given: Faults): Promise<boolean> {
    this.context.underWay.end();
    return this.turn.run(async () => {
      const { state } = this;
      if (this.isStoppedBy(given)) return false;
      const faults = this.dropUnneeded(given);
      if (faults.size === 0) return true;
      if (this.canSpare(faults)) {
        // If the others have lost writes too, only all together still hold what was flushed.
        const others = state.members.filter((member) => !faults.has(member));
        for (const entry of this.dropUnneeded(await this.tryEach(others, 'flush', (member) => member.flush())))
          faults.set(...entry);
      }
      if (this.canSpare(faults)) {
        for (const [member, fault] of faults) this.drop(member, fault);
        return true;
      }
      const wasWell = this.failing.size === 0;
      for (const entry of faults) this.failing.set(...entry);
      if (wasWell) this.rules.onChange();
      if ([...faults.keys()].filter(({ losses }) => losses.takeLoss()).length > 0) {
        state.doubtUnflushed();
        this.lossCount++;
        this.rules.onLoss();
        this.rules.onChange();
      }
      return false;
    });
  }

  /** A bug of ours is no member's failure. */
  private isStoppedBy(faults: Faults): boolean {
    const { failStop } = this.context;
    for (const { error } of faults.values()) failStop?.contain(error);
    return failStop?.error !== undefined;
  }

  private async tryEach(
    members: readonly Member[],
    doing: Doing,
    work: (member: Member) => Promise<void>,
  ): Promise<Faults> {
    const faults: Faults = new Map();
    const up = members.filter(({ isUp }) => isUp);
    await Promise.all(up.map((member) => work(member).catch((error: Error) => faults.set(member, { error, doing }))));
    return faults;
  }

  /** Returns the faults of the members that are in sync. */
  private dropUnneeded(faults: Faults): Faults {
    for (const [member, fault] of faults) if (member.isUp && !member.isInSync) this.drop(member, fault);
    return new Map([...faults].filter(([member]) => member.isUp));
  }

  private canSpare(faults: Faults): boolean {
    const { members, torn } = this.state;
    // Torn rows can be mended only with all their data, so a member that will come back is waited for.
    if (this.rules.hasParity && !torn.isEmpty && [...faults.values()].some(({ error }) => isTransient(error)))
      return false;
    return this.rules.survives((i) => members[i]!.isInSync && !members[i]!.owes && !faults.has(members[i]!));
  }

  private drop(member: Member, fault: Fault): void {
    const { state, context } = this;
    const remains = (i: number): boolean => state.members[i] !== member && state.members[i]!.isInSync;
    invariant(!member.isInSync || this.rules.survives(remains), 'a member that is needed was to be left out', context);
    state.missed.addAll(state.dirty);
    member.leave(fault);
    this.failing.delete(member);
    state.changes++;
    context.log.warn(`member ${member.index} is left out: ${messageOf(fault.error)}`);
    context.raiseEvent();
    this.rules.onChange();
  }
}
