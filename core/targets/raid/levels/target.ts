import { SECTOR } from '../../../block/block-device.js';
import { factsOf } from '../../../block/handle.js';
import type { Range } from '../../../block/overlay.js';
import { BITMAP_AT, bitmapBytes, encodePlace, ParityLayout, readSuperblock } from '../../../formats/raid/index.js';
import { at, invalid } from '../../../runtime/errors.js';
import type { Arguments } from '../../../target-api/arguments.js';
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
import {
  ArrayFacts,
  Copies,
  type Member,
  ParityRows,
  RedundantArray,
  type Settings,
  type Slot,
} from '../array/index.js';
import { Assembly, requireSameLayout } from './assembly.js';
import { inspectBooks, RaidMetadata } from './metadata.js';
import { RaidLine } from './table-line.js';

/** `daemon_sleep` counts in ticks of Linux's clock, of which Debian has 250 a second. */
const TICK_MS = 4;
const SWEEP_MS = 5000;

function describe(parameters: string, slots: Slot[]): string {
  const members = slots.flatMap(({ meta, data }) => [meta?.number ?? '-', data?.number ?? '-']);
  return [parameters, slots.length, ...members].join(' ');
}

function factsFor(line: RaidLine, slots: Slot[], context: TargetContext): ArrayFacts {
  return new ArrayFacts(
    slots,
    {
      noun: 'member',
      placeOf: (index) => line.placeOf(index),
      survives: (has) => line.layout!.survives(has),
      howToRebuild: (index) => `overwrite member ${index} with "rebuild ${index}"`,
    },
    context,
  );
}

class Raid0 extends Striping implements Target {
  constructor(
    private readonly line: RaidLine,
    private readonly slots: Slot[],
    private readonly context: TargetContext,
  ) {
    const missing = slots.findIndex(({ data }) => !data);
    if (missing >= 0) throw invalid(`member ${missing} is missing, and raid0 needs all`);
    super(
      slots.map(({ data }) => ({ lower: data!, start: 0 })),
      line.shape.chunk,
    );
  }

  table(): string {
    return describe(this.line.describe(false), this.slots);
  }

  /** It may take over from another level, if its members hold the same bytes there and lack no writes. */
  async requireSameData(): Promise<void> {
    const { line, slots, context } = this;
    if (context.known) return;
    const facts = factsFor(line, slots, context);
    facts.requireSamePlaces([...slots.keys()]);
    for (const [index, { meta }] of slots.entries()) {
      const isReadable = meta && canBeRead(meta);
      try {
        const own = isReadable ? await readSuperblock(meta.device) : undefined;
        if (own) requireSameLayout(own, line, index);
        const { isStale, place } = facts.isUnbroken(index) ? facts.of(index) : {};
        if ((place && isStale) || (own && own.recoveredTo < Infinity))
          throw invalid('it lacks writes; wait until the array is in sync');
      } catch (error) {
        throw at(`member ${index}`, error);
      }
    }
  }

  /** Once it has written to its members, only their places are known. */
  async prepare(): Promise<void> {
    await this.requireSameData();
    const notes = this.slots.map(({ data }, index) =>
      factsOf(data!.device).note({ id: '', place: encodePlace(this.line.placeOf(index)) }),
    );
    await Promise.all(notes);
  }

  status(): string {
    const { members, memberSize } = this.line.shape;
    return `raid0 ${members} ${'A'.repeat(members)} ${memberSize / SECTOR}/${memberSize / SECTOR} idle 0 0 -`;
  }
}

class Raid extends SessionTarget<RedundantArray> implements Target {
  private readonly facts: ArrayFacts;
  /** What messages had set before a restart, until the array has it. */
  private restored: Settings | undefined;
  private isFirstSync = false;
  private isSuspended = true;

  constructor(
    private readonly line: RaidLine,
    private readonly slots: Slot[],
    context: TargetContext,
  ) {
    super(context);
    this.facts = factsFor(line, slots, context);
    this.restored = context.known?.settings as Settings | undefined;
    for (const i of slots.keys())
      for (const range of this.facts.rangesOf(i)) range.onBlank = () => this.distrust(({ index }) => index === i);
  }

  /** As in Linux, an array with parity takes none. */
  get refusesDiscard(): boolean {
    return (
      this.line.layout instanceof ParityLayout || this.slots.some(({ data }) => data?.device.traits.refusesDiscard)
    );
  }

  assemble(): Assembly {
    return new Assembly(this.line, this.slots, this.facts);
  }

  table(): string {
    return describe(this.line.describe(false), this.slots);
  }

  saved(): string {
    return describe(this.line.describe(true), this.slots);
  }

  protected override lastingTable(): string {
    return describe(this.line.describe(false, ['sync', 'nosync', 'rebuild']), this.slots);
  }

  settings(): Settings {
    return this.restored ?? (this.isSuspended && !this.live ? undefined : this.latest?.sync.settings) ?? {};
  }

  /** It opens its session only once it is live: that outdates the members which the table before it alone has. */
  override async prepare(): Promise<void> {
    if (this.facts.isApplied) return;
    this.requireNoTwinWithOtherWords();
    const assembly = this.assemble();
    const { state, standing } = await assembly.run(false);
    await this.facts.prepare(state, standing, assembly.hasSuperblocks);
    this.isFirstSync = assembly.history.isFirstSync;
  }

  passesWritesOn(): boolean {
    return this.live?.holdsNoWrites ?? false;
  }

  limitTears(ranges: readonly Range[]): void {
    this.live?.state.limitTears(ranges);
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

  accept(): Promise<void> {
    return this.distrust(({ fault }) => !!fault);
  }

  override discard(offset: number, length: number): Promise<void> {
    return this.refusesDiscard ? refuseDiscard('this array takes no discards') : super.discard(offset, length);
  }

  override resume(): void {
    this.isSuspended = false;
    super.resume();
  }

  override suspend(): Promise<void> {
    this.isSuspended = true;
    return super.suspend();
  }

  protected async open(): Promise<RedundantArray> {
    const { line, slots, facts, context } = this;
    const books = await inspectBooks(slots, context);
    const assembly = this.assemble();
    const { state, standing } = await assembly.run(true);
    const metadata = new RaidMetadata(state, standing.id, assembly.history, line, books, facts, context);
    const scheme =
      line.layout instanceof ParityLayout
        ? new ParityRows(line.layout, context.readOnly)
        : new Copies(line.layout!, { heals: true, isReadOnly: context.readOnly });
    const options = {
      minRate: line.rate('min_recovery_rate'),
      maxRate: line.rate('max_recovery_rate'),
      onLoss: this.onLoss,
      notesWrites: metadata.isOnDisks,
      sweepMs: line.number('daemon_sleep')! * TICK_MS || SWEEP_MS,
    };
    const array = new RedundantArray(metadata, scheme, options, context);
    if (!context.readOnly) await array.begin();
    array.sync.settings = this.restored ?? {};
    this.restored = undefined;
    return array;
  }

  private async distrust(isMeant: (member: Member) => boolean): Promise<void> {
    await this.live?.distrust(this.live.state.members.filter(isMeant));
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
    if (level === 0) {
      const striped = new Raid0(line, slots, context);
      await striped.requireSameData();
      return striped;
    }
    const target = new Raid(line, slots, context);
    if (slots.every(({ meta, data }) => [meta, data].every((lower) => !lower || canBeRead(lower))))
      await target.assemble().run(false);
    return target;
  },
};
