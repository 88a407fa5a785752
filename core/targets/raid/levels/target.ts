import { SECTOR } from '../../../block/block-device.js';
import { factsOf } from '../../../block/handle.js';
import { BITMAP_AT, bitmapBytes, ParityLayout } from '../../../formats/raid/index.js';
import { invalid } from '../../../runtime/errors.js';
import type { Arguments } from '../../../target-api/arguments.js';
import { Memo } from '../../../target-api/memo.js';
import { canBeRead } from '../../../target-api/target.js';
import { SessionTarget } from '../../../target-api/session-target.js';
import { Striping } from '../../../target-api/striping.js';
import {
  type Redundancy,
  refuseDiscard,
  requireDistinct,
  type Target,
  type TargetContext,
  type TargetType,
} from '../../../target-api/target.js';
import { Copies, type Member, ParityRows, RedundantArray } from '../array/index.js';
import { Assembly, type Facts, type Slot } from './assembly.js';
import { inspectBooks, RaidLedger } from './ledger.js';
import { RaidLine } from './table-line.js';

/** `daemon_sleep` counts in ticks of Linux's clock, of which Debian has 250 a second. */
const TICK_MS = 4;
const SWEEP_MS = 5000;

function describe(line: RaidLine, slots: Slot[], isForRestart = false): string {
  const members = slots.flatMap(({ meta, data }) => [meta?.number ?? '-', data?.number ?? '-']);
  return [line.describe(isForRestart), slots.length, ...members].join(' ');
}

class Raid0 extends Striping implements Target {
  constructor(
    private readonly line: RaidLine,
    private readonly slots: Slot[],
  ) {
    const missing = slots.findIndex(({ data }) => !data);
    if (missing >= 0) throw invalid(`member ${missing} is missing, and raid0 needs all`);
    super(
      slots.map(({ data }) => ({ lower: data!, start: 0 })),
      line.shape.chunk,
    );
  }

  table(): string {
    return describe(this.line, this.slots);
  }

  status(): string {
    const { members, memberSize } = this.line.shape;
    return `raid0 ${members} ${'A'.repeat(members)} ${memberSize / SECTOR}/${memberSize / SECTOR} idle 0 0 -`;
  }
}

class Raid extends SessionTarget<RedundantArray> implements Target {
  private readonly memo: Memo<Facts>;
  private ledger: RaidLedger | undefined;
  private isFirstSync = false;
  private isSuspended = true;

  constructor(
    private readonly line: RaidLine,
    private readonly slots: Slot[],
    context: TargetContext,
  ) {
    super(context);
    const { level, layout, chunk } = line.shape;
    // Superblocks say by their id whether they are of the same array.
    const key = slots.some(({ meta }) => meta) ? [] : [level, layout, chunk, ...slots.map(({ data }) => data?.number)];
    this.memo = new Memo(context, `array ${key.join()}`);
    for (const lower of slots.flatMap(({ meta, data }) => [meta ?? [], data ?? []].flat()))
      factsOf(lower.device).onBlank = () => this.distrust(lower.number);
  }

  /** As in Linux, an array with parity takes none. */
  get refusesDiscard(): boolean {
    return (
      this.line.layout instanceof ParityLayout || this.slots.some(({ data }) => data?.device.traits.refusesDiscard)
    );
  }

  assemble(): Assembly {
    return new Assembly(this.line, this.slots, this.memo.facts, this.memo.isApplied);
  }

  table(): string {
    return describe(this.line, this.slots);
  }

  saved(): string {
    return describe(this.line, this.slots, true);
  }

  identity(): string | undefined {
    return this.memo.identity;
  }

  passesWritesOn(): boolean {
    return this.live?.holdsNoWrites ?? false;
  }

  redundancy(): Redundancy | undefined {
    return this.known?.redundancy();
  }

  /** LVM can parse no other words, and would replace a member that is shown as failed. */
  protected override unknownStatus(): string {
    const { line, slots } = this;
    const letters = slots.map(({ data }) => (data ? 'a' : '-')).join('');
    return `${line.layoutName} ${slots.length} ${letters} 0/${line.syncSize / SECTOR} frozen 0 0 -`;
  }

  protected statusOf(array: RedundantArray): string {
    const { line, slots } = this;
    const { sync, state } = array;
    const sectors = line.syncSize / SECTOR;
    this.isFirstSync &&= state.isAllUp && state.members.some(({ isRecordedInSync }) => !isRecordedInSync);
    const action = this.isSuspended ? 'frozen' : this.isFirstSync && sync.action === 'recover' ? 'resync' : sync.action;
    const letterOf = (member: Member): string => {
      if (!member.lower) return '-';
      if (member.fault) return 'D';
      return member.isRecordedInSync && action !== 'resync' && !array.isFailing(member) ? 'A' : 'a';
    };
    // LVM drops a member only from an array that is wholly in sync.
    const limit = state.members.some((member) => array.isFailing(member)) ? sectors - 1 : sectors;
    const progress = `${Math.min(limit, Math.floor(sync.position / SECTOR))}/${sectors}`;
    return [
      line.layoutName,
      slots.length,
      state.members.map(letterOf).join(''),
      progress,
      action,
      sync.mismatchedBytes / SECTOR,
      '0 -',
    ].join(' ');
  }

  async message(words: Arguments): Promise<void> {
    const wish = words.choice('message', ['idle', 'frozen', 'resync', 'recover', 'check', 'repair', 'accept']);
    words.finish();
    const array = this.whileRunning();
    await (wish === 'accept' ? array.acceptTorn() : array.sync.order(wish));
  }

  async distrust(number: string | undefined): Promise<void> {
    const isMeant = ({ index, fault }: Member): boolean =>
      number === undefined
        ? !!fault
        : [this.slots[index]!.meta?.number, this.slots[index]!.data?.number].includes(number);
    await this.live?.distrust(this.live.state.members.filter(isMeant));
  }

  override discard(offset: number, length: number): Promise<void> {
    return this.refusesDiscard ? refuseDiscard('this array takes no discards') : super.discard(offset, length);
  }

  override resume(): void {
    this.isSuspended = false;
    if (this.ledger) this.ledger.isLive = true;
    super.resume();
  }

  override suspend(): Promise<void> {
    this.isSuspended = true;
    return super.suspend();
  }

  protected async open(): Promise<RedundantArray> {
    const { line, slots, memo, context } = this;
    const books = await inspectBooks(slots, context);
    const assembly = this.assemble();
    const ledger = new RaidLedger(await assembly.run(true), assembly.history, line, books, memo, context);
    const scheme =
      line.layout instanceof ParityLayout
        ? new ParityRows(line.layout, context.readOnly)
        : new Copies(line.layout!, { heals: true, isReadOnly: context.readOnly });
    const options = {
      ...{ minRate: line.rate('min_recovery_rate'), maxRate: line.rate('max_recovery_rate'), onLoss: this.onLoss },
      sweepMs: line.number('daemon_sleep')! * TICK_MS || SWEEP_MS,
    };
    const array = new RedundantArray(ledger, scheme, options, context);
    if (!context.readOnly) await array.begin();
    ledger.isLive = !this.isSuspended;
    this.ledger = ledger;
    this.isFirstSync ||= assembly.history.isFirstSync;
    return array;
  }
}

export const raid: TargetType = {
  name: 'raid',
  version: [1, 15, 1],
  isRedundant: true,
  usage: 'TYPE COUNT CHUNK_SECTORS [PARAMETER]... MEMBERS METADATA|- DEVICE|- [METADATA|- DEVICE|-]...',
  async create(args, context) {
    const line = new RaidLine(args, context.length);
    const { level, memberSize } = line.shape;
    const open = level === 0 ? context.open.bind(context) : context.openMember.bind(context);
    const slots: Slot[] = [];
    for (const [meta, data] of line.names) {
      const metaBytes = level === 0 ? 0 : BITMAP_AT + bitmapBytes(line.syncSize, line.region);
      slots.push({
        meta: meta === undefined ? undefined : await open(meta, metaBytes, 'metadata'),
        data: data === undefined ? undefined : await open(data, memberSize),
      });
    }
    requireDistinct(slots.flatMap(({ meta, data }) => [meta, data].flatMap((lower) => lower ?? [])));
    if (level === 0) return new Raid0(line, slots);
    const target = new Raid(line, slots, context);
    if (slots.every(({ meta, data }) => [meta, data].every((lower) => !lower || canBeRead(lower))))
      await target.assemble().run(false);
    return target;
  },
};
