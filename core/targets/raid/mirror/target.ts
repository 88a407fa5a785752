import type { IoKind, Operation } from '../../../block/forwarder.js';
import { factsOf } from '../../../block/handle.js';
import { RegionSet } from '../../../block/region-set.js';
import { CopyLayout, WHOLE_COPY } from '../../../formats/raid/index.js';
import { Signal } from '../../../runtime/async.js';
import { Outage } from '../../../runtime/errors.js';
import { SessionTarget } from '../../../target-api/session-target.js';
import {
  type Redundancy,
  Requeue,
  type Target,
  type TargetContext,
  type TargetType,
  type HealthAlert,
} from '../../../target-api/target.js';
import { ArrayFacts, Copies, type Doing, type Member, RedundantArray, type Settings } from '../array/index.js';
import { MirrorAssembly } from './assembly.js';
import { MirrorMetadata } from './metadata.js';
import { describeMirrorLine, type MirrorLine, readMirrorLine } from './table-line.js';

const SWEEP_MS = 2000;
const LETTERS: Record<Doing, string> = { flush: 'F', write: 'D', sync: 'S', read: 'R' };

class Mirror extends SessionTarget<RedundantArray> implements Target {
  private readonly facts: ArrayFacts;
  private metadata: MirrorMetadata | undefined;
  /** What the status counts as out of sync while a leg is away. The array marks more, to be safe. */
  private unsynced: RegionSet;
  private readonly mended = new Signal();
  private refusal: (() => Error) | undefined = () => new Requeue();

  constructor(
    private readonly line: MirrorLine,
    context: TargetContext,
  ) {
    super(context);
    this.facts = new ArrayFacts(
      line.legs.map(({ lower }) => ({ data: lower })),
      {
        noun: 'leg',
        placeOf: () => WHOLE_COPY,
        survives: (has) => line.legs.some((_, index) => has(index)),
        howToRebuild: () => 'put the newer leg first and write "sync" after the region size',
      },
      context,
    );
    this.unsynced = new RegionSet(context.length, line.region);
    for (const [i, { lower }] of line.legs.entries())
      factsOf(lower.device).onBlank = () => this.distrust(({ index }) => index === i);
  }

  get obstacle(): string | undefined {
    return this.isHolding
      ? `${this.context.deviceName()} holds writes until its failed leg is back or replaced`
      : undefined;
  }

  /** With `handle_errors` alone, a write that missed a leg ends only once something has been done about that leg. */
  private get isHolding(): boolean {
    return String(this.line.features) === 'handle_errors' && this.latest?.state.isAllUp === false;
  }

  table(): string {
    return describeMirrorLine(this.line);
  }

  protected override lastingTable(): string {
    return describeMirrorLine({ ...this.line, wish: undefined });
  }

  /** It takes no messages. A record without settings is of an earlier release. */
  settings(): Settings {
    return {};
  }

  /** It opens its session only once it is live: that outdates the legs which the table before it alone has. */
  override async prepare(): Promise<void> {
    const { line, facts, context } = this;
    if (facts.isApplied) return;
    this.requireNoTwinWithOtherWords();
    const { state, standing } = await new MirrorAssembly(line, context.length, facts).run();
    await facts.prepare(state, standing, false);
  }

  passesWritesOn(): boolean {
    return this.live?.holdsNoWrites ?? false;
  }

  redundancy(): Redundancy | undefined {
    return this.known?.redundancy();
  }

  protected statusOf(array: RedundantArray): string {
    const letterOf = ({ fault, hasFailedRead, owes }: Member): string =>
      fault ? LETTERS[fault.doing] : owes ? 'D' : hasFailedRead ? 'R' : 'A';
    return this.describe(this.regionsInSync(array), array.state.members.map(letterOf).join(''));
  }

  /** No region is in sync. LVM would replace a leg with any other letter. */
  protected override unknownStatus(): string {
    return this.describe(0, 'A'.repeat(this.line.legs.length));
  }

  private describe(regionsInSync: number, health: string): string {
    const { legs, log } = this.line;
    const logWords = log ? `3 disk ${log.number} ${this.metadata?.logFailure ? 'D' : 'A'}` : '1 core';
    const progress = `${regionsInSync}/${this.unsynced.regions}`;
    return [legs.length, ...legs.map(({ lower }) => lower.number), progress, 1, health, logWords].join(' ');
  }

  override healthAlert(): HealthAlert | undefined {
    const healthAlert = super.healthAlert();
    const failure = this.metadata?.logFailure;
    if (healthAlert)
      return this.isHolding
        ? { ...healthAlert, cause: `${healthAlert.cause}; with handle_errors, writes wait`, isWarning: false }
        : healthAlert;
    return (
      failure && {
        state: 'degraded',
        cause: `its log has failed: ${failure.message}`,
        next: 'mend it, or load a table with another log',
        isWarning: true,
      }
    );
  }

  accept(): Promise<void> {
    return this.distrust(({ fault }) => !!fault);
  }

  stopWaiting(noflush: boolean): void {
    this.refusal = () => (noflush ? new Requeue() : new Outage('a leg has failed, and the table was not replaced'));
    this.mended.notify();
    if (this.metadata) this.metadata.isSuspending = true;
  }

  override resume(): void {
    if (this.metadata) this.metadata.isSuspending = false;
    this.refusal = undefined;
    for (const leg of this.live?.state.members ?? []) leg.isAvoided = leg.hasFailedRead = false;
    super.resume();
  }

  protected override async forward<T>(
    kind: IoKind,
    offset: number,
    length: number,
    operation: Operation<T>,
  ): Promise<T> {
    const result = await super.forward(kind, offset, length, operation);
    if (kind !== 'write' && kind !== 'discard') return result;
    if (!this.latest!.state.isAllUp) this.unsynced.add(offset, offset + length);
    while (this.isHolding) {
      if (this.refusal) throw this.refusal();
      await this.mended.wait();
    }
    return result;
  }

  protected async open(): Promise<RedundantArray> {
    const { line, context } = this;
    const metadata = await MirrorMetadata.open(line, this.facts, context);
    const scheme = new Copies(CopyLayout.mirrored(line.legs.length, context.length), {
      heals: false,
      isReadOnly: context.readOnly,
    });
    const options = { sweepMs: SWEEP_MS, onLoss: this.onLoss, onReturn: () => this.mended.notify() };
    const array = new RedundantArray(metadata, scheme, options, context);
    if (!context.readOnly) await array.begin();
    this.metadata = metadata;
    this.unsynced = metadata.state.missed.copy();
    return array;
  }

  private async distrust(isMeant: (leg: Member) => boolean): Promise<void> {
    await this.live?.distrust(this.live.state.members.filter(isMeant));
  }

  private regionsInSync(array: RedundantArray): number {
    const { unsynced } = this;
    const { state, sync } = array;
    if (state.isWhole) unsynced.remove(0, state.size);
    const lacking = state.isAllUp ? state.missed.copy().remove(0, sync.position) : unsynced.copy();
    // A leg that could not flush may lack what it had acknowledged.
    if (state.members.some(({ fault }) => fault?.doing === 'flush')) lacking.addAll(state.missed);
    const isUnsure = sync.action !== 'idle' || state.members.some((leg) => array.isFailing(leg));
    const count = lacking.addAll(state.torn).count;
    return unsynced.regions - Math.max(count, Number(isUnsure));
  }
}

export const mirror: TargetType = {
  name: 'mirror',
  version: [1, 14, 0],
  isRedundant: true,
  usage: 'core|disk COUNT [LOG] REGION_SECTORS [sync|nosync] LEGS DEVICE OFFSET [DEVICE OFFSET]... [COUNT FEATURE...]',
  create: async (args, context) => new Mirror(await readMirrorLine(args, context), context),
};
