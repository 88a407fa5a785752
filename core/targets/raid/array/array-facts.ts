// What the daemon remembers about the members of one line.
//
// - `prepare` turns a new table, with its words that act once, into facts. From then on only the facts count.
// - That a member is in sync counts only if a line has held it ever since. After a gap, facts can only refuse a table.
import { readBytes, SECTOR } from '../../../block/block-device.js';
import type { Facts, RangeFacts } from '../../../block/facts.js';
import { factsOf } from '../../../block/handle.js';
import { decodePlace, encodePlace, holdsSame, type Place } from '../../../formats/raid/index.js';
import { at, invalid, NotOurs, OlderCopy, StackError, Swapped } from '../../../runtime/errors.js';
import { canBeRead, type KeptState, type LowerDevice, type TargetContext } from '../../../target-api/target.js';
import type { Member } from './member.js';
import { earlierMemo } from './settings.js';
import type { ArrayState } from './state.js';

export interface Slot {
  meta?: LowerDevice | undefined;
  data: LowerDevice | undefined;
}

/** What is known of a whole array. */
export type Standing = { id: string } & Pick<Facts, 'isDirty' | 'settledTo' | 'isMismatched'>;

export interface Rules {
  noun: 'member' | 'leg';
  placeOf(index: number): Place;
  survives(has: (index: number) => boolean): boolean;
  /** The change to a table that has this member overwritten. */
  howToRebuild(index: number): string;
}

/** The array that last ran in this line of the device, under any table. */
interface LastRun extends KeptState {
  state?: ArrayState;
}

async function stillWorks(member: Member | undefined): Promise<boolean> {
  if (!member?.isInSync || member.owes || !canBeRead(member.lower!)) return false;
  // The failure is the answer.
  return readBytes(member, 0, SECTOR).then(
    () => true,
    () => false,
  );
}

export class ArrayFacts {
  /** Whether the line's words that act once have acted. */
  isApplied: boolean;
  /** Whether the line has served, so that an outage now is only that. */
  hasRun = false;
  private readonly earlier: ReturnType<typeof earlierMemo>;
  private readonly lastRun: LastRun;
  private noted: string | undefined;
  private notedId: string | undefined;

  constructor(
    private readonly slots: readonly Slot[],
    readonly rules: Rules,
    private readonly context: TargetContext,
  ) {
    const { known } = context;
    this.lastRun = context.keep<LastRun>('last run', () => ({ close: async () => {} }));
    this.earlier = earlierMemo(known?.settings);
    // An earlier release saved no memo until the line had begun.
    const isPending = this.earlier ? !this.earlier.isApplied : known?.settings === undefined;
    this.isApplied = !!known && !(isPending && this.ranges.every((range) => range.known.id === ''));
  }

  get isAccepted(): boolean {
    return this.ranges.some(({ known }) => known.isAccepted);
  }

  /** It was live before a restart, and has not served since. */
  get isComingBack(): boolean {
    return !!this.context.known && !this.hasRun && !this.isAccepted;
  }

  private get ranges(): RangeFacts[] {
    return this.slots.flatMap((_, index) => this.rangesOf(index));
  }

  newId(): string {
    return `array ${Buffer.from(Array.from({ length: 8 }, () => 256 * this.context.random())).toString('hex')}`;
  }

  rangesOf(index: number): RangeFacts[] {
    const { meta, data } = this.slots[index]!;
    return [meta, data].flatMap((lower) => (lower ? factsOf(lower.device) : []));
  }

  of(index: number, part: keyof Slot = 'data'): Facts {
    const lower = this.slots[index]![part];
    const known = lower ? factsOf(lower.device).known : {};
    if (known.id !== '' || !this.earlier) return known;
    return { ...known, ...this.earlier.factsOf(index, part), place: this.placeAt(index) };
  }

  isUnbroken(index: number, part: keyof Slot = 'data'): boolean {
    const lower = this.slots[index]![part];
    return !!lower && (this.isApplied || !!this.context.known || factsOf(lower.device).isUnbroken);
  }

  /**
   * The `candidates` that have the device's data. If a table without redundancy serves it from enough of them, the rest
   * have missed its writes, whatever their metadata says.
   */
  sourcesAmong(candidates: readonly number[]): number[] {
    const serving = this.isApplied ? [] : candidates.filter((index) => this.isServing(index));
    return this.rules.survives((index) => serving.includes(index)) ? serving : [...candidates];
  }

  /** A reload must not read the data of an array that runs in another layout. */
  requireSamePlaces(kept: readonly number[]): void {
    if (this.isApplied) return;
    const moved = kept.find((index) => this.isUnbroken(index) && this.of(index).place && !this.hasSamePlace(index));
    if (moved !== undefined)
      throw invalid(
        `${this.rules.noun} ${moved} holds its data in another layout or place, and such a reshape is not implemented; load the table that the array was made with`,
      );
  }

  /**
   * For members without superblocks. If any of the `witnesses` has facts, it puts those behind that lack writes, and returns
   * how the array stands. With `doAgree`, the disks say that members of two ids are alike.
   */
  recall(members: readonly Member[], witnesses: readonly number[], doAgree = false): Standing | undefined {
    const known = witnesses.filter((index) => this.isInPlace(index));
    const source = known.find((index) => this.isGood(index)) ?? known[0];
    if (source === undefined) return undefined;
    const { id } = this.of(source);
    const own = known.filter((index) => this.of(index).id === id || (doAgree && this.isGood(index)));
    const blanks = own.filter((index) => this.of(index).isBlank);
    const spared = this.spare(
      members.filter(({ index }) => own.includes(index)),
      blanks,
      (index) => !!this.of(index).isStale,
    );
    let isDirty = own.some((index) => this.of(index).isDirty);
    for (const member of members) {
      const { isStale, isBlank } = own.includes(member.index)
        ? this.of(member.index)
        : { isStale: true, isBlank: true };
      if (member.lower && ((isBlank && isStale) || spared.includes(member.index))) member.startOver();
      else if (isStale || !member.isUp) member.fallBehind(false);
      else if (isBlank) isDirty = true;
    }
    const { settledTo, isMismatched } = this.of(source);
    return { id: id!, isDirty, settledTo, isMismatched };
  }

  /** Whether its operator may have let in another disk for it. */
  isInDoubt(index: number): boolean {
    return !!this.of(index).isBlank || this.isAccepted;
  }

  /** Those to rebuild from the rest: all `blanks`, or else those that look empty beside others that are no less in doubt. */
  spare(members: readonly Member[], blanks: readonly number[], isStale: (index: number) => boolean): number[] {
    const { rules } = this;
    const indicesOf = (isMeant: (member: Member) => boolean): number[] =>
      members.filter(isMeant).map(({ index }) => index);
    const suffice = (sources: number[]): boolean => rules.survives((index) => sources.includes(index));
    // Its operator can start an array from a stale member only if that is a whole copy.
    const trusted = indicesOf(({ index }) => !blanks.includes(index) && (!isStale(index) || suffice([index])));
    if (blanks.length > 0 && suffice(trusted)) return [...blanks];
    const filled = indicesOf(({ index, isUp, looksEmpty }) => isUp && !looksEmpty && !this.of(index).isStale);
    if (blanks.length === 0 && !filled.some((index) => suffice([index]))) return [];
    const empty = indicesOf(({ index, looksEmpty }) => looksEmpty && (blanks.length === 0 || blanks.includes(index)));
    return suffice(filled) ? empty : [];
  }

  /** Whether a member lacks writes, which the first that is known to be good has and can give. */
  hasSourceForStale(members: readonly Member[]): boolean {
    const known = members.filter(({ index }) => this.isInPlace(index));
    const source = known.find(({ index }) => this.isGood(index));
    if (!source?.isUp || this.isAccepted) return false;
    return known.some(({ index }) => this.of(index).isStale && this.of(index).id === this.of(source.index).id);
  }

  /** For a line that was live, and of which `recall` knows nothing. */
  requireAccepted(): void {
    if (!this.isAccepted)
      throw new NotOurs(
        `the state folder no longer says which ${this.rules.noun} is right, and the first may be stale`,
      );
  }

  /**
   * For a table that takes the `trusted` members as right, after a gap and with nothing on the disks to bear it out.
   * With `isSameArray`, a stale member is refused even if no newer one is in sight.
   */
  requireNoContradiction(members: readonly Member[], trusted: readonly number[], isSameArray: boolean): void {
    if (this.isAccepted) return;
    const { noun } = this.rules;
    const known = members.map(({ index }) => index).filter((index) => this.isInPlace(index));
    const newerThan = (index: number): number[] =>
      known.filter((other) => this.isGood(other) && this.of(other).id === this.of(index).id);
    const isIncomplete = isSameArray || members.some(({ isUp }) => !isUp);
    const stale = known.find(
      (index) => trusted.includes(index) && !this.isGood(index) && (isIncomplete || newerThan(index).length > 0),
    );
    if (stale !== undefined) {
      const [newer] = newerThan(stale);
      const other = newer === undefined ? `another ${noun}` : `${noun} ${newer}`;
      throw this.refusal(
        `the table takes ${noun} ${stale} as right, but the state folder says that it lacks writes which ${other} has`,
        newer === undefined ? undefined : this.rules.howToRebuild(stale),
      );
    }
    const only = known.find(
      (index) => this.of(index).isAhead && !newerThan(index).some((other) => trusted.includes(other)),
    );
    if (only !== undefined)
      throw this.refusal(
        `the table would overwrite ${noun} ${only}, but the state folder says that it has the newest data of its array`,
        this.rules.howToRebuild(trusted[0]!),
      );
  }

  /** For whole copies without superblocks. If only stale ones answer, the operator's word makes one of them the source. */
  requireSource(members: readonly Member[]): void {
    if (members.some(({ isInSync }) => isInSync)) return;
    const stale = members.find(({ isUp, isBlank }) => isUp && !isBlank);
    if (!stale) return;
    if (!this.isAccepted) throw this.onlyOlder(members, stale, 'the state folder says that it has missed writes');
    for (const member of members) if (member.lower && member !== stale) member.startOver();
    stale.fallBehind(false, Infinity);
  }

  /** The error for an array that has only older data to start from. */
  onlyOlder(members: readonly Member[], older: Member, evidence: string): Error {
    const { noun } = this.rules;
    const away = members.find(({ fault, index }) => fault && !this.of(index).isStale);
    // To accept would have the older one copied over the disk that is refused.
    if (away && (this.hasRun || away.fault!.error instanceof Swapped)) return away.fault!.error;
    const newer = away ? `, and ${noun} ${away.index} has failed: ${away.fault!.error.message}` : '';
    return this.refusal(`${noun} ${older.index} holds an older copy: ${evidence}${newer}`, undefined);
  }

  /** The error for an array that cannot start without the `failed` member. If no wait can help, it leads to `accept`. */
  lacks(members: readonly Member[], failed: Member): Error {
    const error = at(`${this.rules.noun} ${failed.index}`, failed.fault!.error);
    const mayWait = members.some(({ fault }) => fault && !(fault.error instanceof Swapped));
    return this.hasRun || mayWait ? error : new NotOurs(error.message);
  }

  /** For a table that is about to go live. */
  async prepare(state: ArrayState, standing: Standing, hasSuperblocks: boolean): Promise<void> {
    const { members } = state;
    await this.requireParityForDropped(members);
    const lacking = members.filter(({ isInSync }) => !isInSync);
    const unwritten = { id: undefined, generation: undefined, isStale: undefined, isBlank: undefined };
    const notes = members.flatMap((member) => {
      const { meta, data } = this.slots[member.index]!;
      const facts = this.factsAbout(member, lacking, standing);
      // Only the first superblocks use up the operator's word.
      const keepsId = hasSuperblocks && data && factsOf(data.device).known.id === standing.id;
      const { id, ...rest } = facts;
      const metaFacts = !hasSuperblocks ? unwritten : this.of(member.index, 'meta').id === id ? {} : { id };
      return [
        meta && factsOf(meta.device).note({ isBlank: undefined, ...metaFacts }),
        data && factsOf(data.device).note(keepsId ? rest : facts),
      ];
    });
    await Promise.all(notes.flatMap((note) => note ?? []));
    this.isApplied = true;
  }

  /** For an array that runs. Each member that is in sync durably has that `generation`. */
  async note(state: ArrayState, standing: Standing, generation?: number): Promise<void> {
    const { members } = state;
    this.lastRun.state = state;
    // One that is only away lacks nothing before the next write, which saves its mark first.
    const lacking = members.filter(
      ({ isInSync, catchesUp }) => !isInSync && !(catchesUp && generation === undefined && state.dirty.isEmpty),
    );
    const roll = [standing.id, ...lacking.map(({ index, isBlank }) => `${index} ${isBlank}`)].join();
    const notes: Promise<void>[] = [];
    for (const member of members) {
      const { meta, data } = this.slots[member.index]!;
      const { id, ...facts } = this.factsAbout(member, lacking, standing);
      const named = roll === this.noted ? {} : { id };
      if (data) notes.push(factsOf(data.device).note({ ...named, ...facts }));
      if (!meta) continue;
      notes.push(factsOf(meta.device).note({ ...named, isStale: facts.isStale, isBlank: undefined }));
      if (generation !== undefined) factsOf(meta.device).reach(generation);
    }
    if (this.notedId !== standing.id) notes.push(this.ranges[0]!.outdateAbsent());
    this.noted = roll;
    await Promise.all(notes);
    this.notedId = standing.id;
    this.hasRun = true;
  }

  isInPlace(index: number): boolean {
    return !!this.of(index).id && this.hasSamePlace(index);
  }

  placeAt(index: number): string {
    return encodePlace(this.rules.placeOf(index));
  }

  /** Until a resync has ended, parity cannot stand in for a member, so one that works must stay. */
  private async requireParityForDropped(members: readonly Member[]): Promise<void> {
    const { state } = this.lastRun;
    const hasParity = [4, 5, 6].includes(this.rules.placeOf(0).level);
    if (!hasParity || !state?.needsResync || !state.isWhole || state.members.length !== members.length) return;
    for (const { index, lower, isBlank } of members)
      if ((!lower || isBlank) && (await stillWorks(state.members[index])))
        throw new StackError(
          'EBUSY',
          `the table gives up member ${index}, which has data that parity does not cover yet; wait until the resync has ended`,
        );
  }

  private hasSamePlace(index: number): boolean {
    const { place } = this.of(index);
    return !!place && holdsSame(decodePlace(place), this.rules.placeOf(index));
  }

  /** Whether the table before this one keeps the device's data there, as a pure mapping or as a raid0. */
  private isServing(index: number): boolean {
    const { data } = this.slots[index]!;
    if (!data) return false;
    const range = factsOf(data.device);
    return (range.isUnbroken && range.known.id === '' && !!range.known.place) || range.isMapped;
  }

  private isGood(index: number): boolean {
    const { isStale, isBlank } = this.of(index);
    return !isStale && !isBlank;
  }

  private factsAbout(member: Member, lacking: readonly Member[], standing: Standing): Facts & Standing {
    const { id, isDirty, settledTo, isMismatched } = standing;
    const { index, isBlank } = member;
    const isStale = lacking.includes(member);
    // Superblocks say so themselves.
    const isAhead = !isStale && !this.slots[index]!.meta && lacking.some((other) => !other.isBlank);
    return { id, isDirty, settledTo, isMismatched, isAhead, isBlank, isStale, place: this.placeAt(index) };
  }

  private refusal(conflict: string, otherWay: string | undefined): Error {
    const name = this.context.deviceName();
    for (const range of this.ranges) range.refuse(conflict);
    if (otherWay)
      return new OlderCopy(`${conflict}; ${otherWay}, or give up those writes with "dmstack accept ${name}"`);
    // The status of a device that waits has the advice already.
    return new OlderCopy(this.context.known ? conflict : `${conflict}; ${OlderCopy.advice(name)}`);
  }
}
