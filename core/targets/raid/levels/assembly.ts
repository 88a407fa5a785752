// Decides from the superblocks, the table and the facts what each member holds. It writes nothing.
import { factsOf, settleLeftovers } from '../../../block/handle.js';
import { RegionSet } from '../../../block/region-set.js';
import {
  type Bitmap,
  grainOf,
  holdsSame,
  readBitmap,
  readSuperblock,
  summaryOf,
  type Superblock,
} from '../../../formats/raid/index.js';
import { at, codeOf, invalid, isTransient, NotOurs, StackError } from '../../../runtime/errors.js';
import { type ArrayFacts, ArrayState, type Found, Member, type Slot, type Standing } from '../array/index.js';
import type { RaidLine } from './table-line.js';

/** An array that starts from older members skips so many events, so that the newer ones can never win again. */
const ACCEPTED_EVENTS = 2 ** 32;
const MAX_READS = 4;

export interface History {
  events: number;
  clearedAt: number;
  /** The members of a new raid1 are all shown as out of sync, as in Linux. */
  isFirstSync: boolean;
}

interface Witness {
  member: Member;
  own: Superblock;
}

/** What a superblock holds of an id. */
export function hexOf(id: string): string {
  return id.slice(-16);
}

function idOf({ ours }: Superblock): string | undefined {
  return ours && `array ${ours.id}`;
}

/** Whether a member with this superblock lacks no more than the bitmap marks. */
export function mayCatchUp(own: Superblock, clearedAt: number, members: readonly Member[]): boolean {
  // One that went on without a member that is in sync has writes of its own.
  const wentOwnWay = own.failed.some((position) => members[position]?.isInSync);
  return (own.recoveredTo === Infinity || !!own.ours?.catchesUp) && own.events + 1 >= clearedAt && !wentOwnWay;
}

export function requireSameArray(own: Superblock | undefined, id: string | undefined): asserts own {
  if (!own) throw new NotOurs('its metadata device is blank');
  if (id && own.ours && idOf(own) !== id) throw new NotOurs('it belongs to another array');
}

export function requireSameLayout(own: Superblock, line: RaidLine, index: number): void {
  const { shape, format } = line;
  const changed = (['level', 'layout', 'chunk', 'members'] as const).find((field) => own[field] !== shape[field]);
  const isFarResized =
    shape.level === 10 && format === 'far' && own.memberSize < Infinity && own.memberSize !== shape.memberSize;
  if (holdsSame(own, line.placeOf(index)) && !isFarResized) return;
  if (!changed && !isFarResized) throw new NotOurs(`it was member ${own.position}; put it back in that place`);
  throw invalid(
    `the superblocks have another ${changed === 'members' ? 'number of members' : (changed ?? 'size')}, and such a reshape is not implemented; load the table that the array was made with, or zero its metadata devices to make a new one`,
  );
}

export class Assembly {
  readonly members: Member[];
  readonly history: History = { events: 0, clearedAt: 0, isFirstSync: false };
  hasSuperblocks = false;
  private readonly superblocks = new Map<Member, Superblock | undefined>();
  private readonly wasBehind = new Set<number>();
  private readonly found: Found;
  /** The members whose data may count. */
  private readonly kept: number[];
  private readonly rebuilt: number[];
  /** What the facts had for each member, just before its superblock was read. */
  private generations: number[] = [];
  /** A copy on another disk is taken as it is. */
  private mayDiffer = false;

  constructor(
    private readonly line: RaidLine,
    private readonly slots: Slot[],
    private readonly facts: ArrayFacts,
  ) {
    this.members = slots.map(({ data }, i) =>
      Object.assign(new Member(i, data), { isAvoided: line.has('write_mostly', i) }),
    );
    const given = [...slots.keys()].filter((index) => slots[index]!.data);
    const candidates = given.filter((index) => !this.wants('rebuild', index));
    this.kept = this.wants('sync') || this.wants('nosync') ? candidates : facts.sourcesAmong(candidates);
    this.rebuilt = given.filter((index) => !this.kept.includes(index));
    const { syncSize, region } = line;
    const torn = new RegionSet(syncSize, this.hasParity ? Math.min(region, grainOf(syncSize)) : region);
    this.found = { missed: new RegionSet(syncSize, region), torn, freshFrom: Infinity };
  }

  /** With `isForUse`, what it reads will be built on. */
  async run(isForUse: boolean): Promise<{ state: ArrayState; standing: Standing }> {
    const { line, members, found } = this;
    await this.examineAll(isForUse);
    for (const index of this.rebuilt) members[index]!.startOver();
    const read = [...this.superblocks].flatMap(([member, own]) => (own ? [{ member, own }] : []));
    const rankOf = ({ member: { index } }: Witness): number =>
      index + (this.facts.of(index).isStale ? members.length : 0);
    read.sort((one, other) => other.own.events - one.own.events || rankOf(one) - rankOf(other));
    // The first round of superblocks may have been cut short. No data is written before the second.
    this.hasSuperblocks = read.some(({ own }) => !own.ours || own.events > 1);
    let standing = this.hasSuperblocks ? await this.recall(read) : this.recallBare();
    if (this.wants('sync') && !this.history.isFirstSync) standing = { ...standing, settledTo: 0 };
    if (this.mayDiffer) standing = { ...standing, settledTo: 0 };
    if (this.wants('nosync')) standing = { ...standing, settledTo: line.syncSize };
    found.freshFrom = standing.settledTo ?? found.freshFrom;
    found.isMismatched = standing.isMismatched;
    for (const member of members) member.isReplaced = member.isBlank && !member.isUp;
    const lost = members.filter(({ isInSync }) => !isInSync);
    if (!line.layout!.survives((i) => members[i]!.isInSync)) throw this.tooFew();
    // It may come back with its part of the rows that a crash has torn.
    const awaited = lost.find(({ fault, index }) => fault && isTransient(fault.error) && !this.wasBehind.has(index));
    if (awaited && this.hasParity && !found.torn.isEmpty) throw at(`member ${awaited.index}`, awaited.fault!.error);
    if (lost.length > 0) found.missed.addAll(found.torn).add(found.freshFrom, Infinity);
    return { state: new ArrayState(members, found), standing };
  }

  private get hasParity(): boolean {
    return [5, 6].includes(this.line.shape.level);
  }

  private wants(option: 'sync' | 'nosync' | 'rebuild', member?: number): boolean {
    return !this.facts.isApplied && this.line.has(option, member);
  }

  private tooFew(): Error {
    const lost = this.members.filter(({ isInSync, isBlank }) => !isInSync && !isBlank);
    const failed = [...lost, ...this.members].find(({ fault }) => fault);
    if (failed) return this.facts.lacks(this.members, failed);
    const numbers = this.members.flatMap(({ isInSync, index }) => (isInSync ? [] : index)).join(', ');
    return invalid(`too few members are left: ${numbers} are missing or have missed writes; give the others`);
  }

  /** The table before this one may be running, and raise the count between two reads. */
  private async examineAll(isForUse: boolean): Promise<void> {
    const generations = (): number[] => this.slots.map((_, index) => this.facts.of(index, 'meta').generation ?? 0);
    for (let reads = 0; reads < MAX_READS && String(this.generations) !== String(generations()); reads++) {
      this.generations = generations();
      await Promise.all(this.members.map((member) => this.examine(member, isForUse)));
    }
  }

  private async examine(member: Member, isForUse: boolean): Promise<void> {
    const { meta, data } = this.slots[member.index]!;
    if (!data || member.fault) return;
    try {
      if (isForUse) await Promise.all([meta, data].map(async (lower) => lower && settleLeftovers(lower.device)));
      await member.reach();
      if (this.facts.isApplied && this.facts.isInDoubt(member.index)) await member.sample(this.line.shape.memberSize);
      member.losses.takeLoss();
      if (meta && this.kept.includes(member.index)) this.superblocks.set(member, await readSuperblock(meta.device));
    } catch (error) {
      this.superblocks.delete(member);
      if (codeOf(error) !== 'EINVAL') member.leave({ error: error as Error, doing: 'read' });
      else if (!this.facts.isApplied || !this.isBlank(member.index)) throw at(`member ${member.index}`, error);
    }
  }

  private isBlank(index: number): boolean {
    return !!(this.facts.of(index).isBlank || this.facts.of(index, 'meta').isBlank);
  }

  private recallBare(): Standing {
    const { members, slots, facts, kept } = this;
    const hasMetadata = slots.some(({ meta }) => meta);
    if (hasMetadata) this.requireNoArray();
    facts.requireSamePlaces(kept);
    const standing = facts.recall(
      members,
      kept.filter((index) => facts.isUnbroken(index)),
    );
    if (!standing) return this.begin(hasMetadata);
    for (const { index } of members) if (!kept.includes(index) || facts.of(index).isStale) this.wasBehind.add(index);
    if (this.line.shape.level === 1) facts.requireSource(members);
    if (standing.isDirty) this.found.torn.add(0, Infinity);
    // New superblocks count their events from the start.
    return { ...standing, id: hasMetadata ? facts.newId() : standing.id, settledTo: standing.settledTo ?? 0 };
  }

  /** Call before superblocks are written where none were found. */
  private requireNoArray(): void {
    const { members, facts, kept } = this;
    const unreadable = members.find(({ fault }) => fault);
    // It may hold the only superblock.
    if (unreadable) throw facts.lacks(members, unreadable);
    const hadOne = kept.some((index) => facts.of(index, 'meta').id !== undefined && !this.isBlank(index));
    if (facts.isApplied && hadOne && !facts.isAccepted)
      throw new NotOurs('its metadata devices held an array, and now hold none');
  }

  /** Only the table says what the members hold. */
  private begin(hasMetadata: boolean): Standing {
    const { members, line, facts, kept } = this;
    this.requireNoArray();
    if (facts.isApplied) facts.requireAccepted();
    // Linux shows a first sync when a linear device becomes a raid1.
    const rebuilds = line.shape.level === 1 ? this.wants('rebuild') : this.rebuilt.length > 0;
    const isSettled = this.wants('nosync') || rebuilds;
    const isFirstSync = !isSettled && line.shape.level === 1;
    // Blank metadata devices are how LVM asks for a new array.
    if (!hasMetadata) facts.requireNoContradiction(members, isFirstSync ? kept.slice(0, 1) : kept, false);
    if (!isSettled && this.hasParity && kept.length < members.length)
      throw new StackError(
        'EIO',
        'a member is missing, and nothing says that the parity is right; give its metadata devices',
      );
    if (isFirstSync) for (const index of kept.slice(1)) members[index]!.startOver();
    this.history.isFirstSync = isFirstSync;
    return { id: facts.newId(), settledTo: isSettled || isFirstSync ? line.syncSize : 0 };
  }

  /** `read` has the freshest first. */
  private async recall(read: Witness[]): Promise<Standing> {
    const { line, members, history, facts, superblocks } = this;
    this.requireOneArray(read);
    const id = this.chooseId(read);
    this.forgetBlanks(id, read);
    for (const member of members) {
      if (superblocks.has(member) && !this.admits(member, superblocks.get(member), id)) superblocks.delete(member);
    }
    const sound = read.filter(({ member }) => superblocks.has(member));
    const current = sound.filter((witness) => !this.whyOlder(witness, id));
    const [leader] = current;
    const older = sound.find((witness) => !current.includes(witness));
    // Only whole copies can do without the newer members.
    if (!leader && older && (line.shape.level === 1 || members.every(({ isUp }) => isUp)))
      throw facts.onlyOlder(members, older.member, this.whyOlder(older, id)!);
    if (!leader) {
      for (const { member } of sound) member.fallBehind(false);
      throw this.tooFew();
    }
    const top = leader.own;
    const leaderFacts = factsOf(this.slots[leader.member.index]!.meta!.device);
    if (top.ours && leaderFacts.known.id === id) leaderFacts.require({ id, generation: top.events });
    history.events = top.events;
    // Of two that left each other out, the first is believed.
    const failed = new Set<number>();
    for (const { own } of current)
      if (own.events === top.events && !failed.has(own.position))
        for (const position of own.failed) failed.add(position);
    const stale = members.filter((member) => {
      const own = superblocks.get(member);
      const isBehind = failed.has(own?.position ?? member.index);
      if (isBehind || member.isBlank || (own && own.recoveredTo < Infinity)) this.wasBehind.add(member.index);
      if (!own) return isBehind;
      if (own.recoveredTo < Infinity) {
        const validTo = own.ours?.validTo ?? (line.shape.level === 10 ? 0 : own.recoveredTo);
        member.fallBehind(own.ours?.catchesUp ?? false, Math.min(validTo, line.syncSize));
      }
      member.isLagging = own.events < top.events;
      return isBehind || own.events + 1 < top.events || !current.some((witness) => witness.member === member);
    });
    for (const member of stale) member.fallBehind(false);
    const bitmap = await this.readBits(
      current.filter(({ member }) => member.isInSync),
      top,
    );
    history.clearedAt = bitmap?.clearedAt ?? top.events;
    for (const member of stale) {
      const own = superblocks.get(member);
      const { isStale } = facts.of(member.index, 'meta');
      // The bitmap says nothing of writes that a member once had.
      const isRolledBack = !isStale && !!own && own.events < this.generations[member.index]!;
      member.catchesUp = !!own && !isRolledBack && mayCatchUp(own, history.clearedAt, members);
    }
    if (facts.isAccepted && members.some(({ isUp }) => !isUp)) history.clearedAt = history.events += ACCEPTED_EVENTS;
    if (top.level > 0)
      this.weigh(top, bitmap?.dirty, failed.size > 0 || current.some(({ own }) => own.recoveredTo < Infinity));
    const known = facts.of(leader.member.index);
    if (known.id !== id) return { id };
    return { id, isMismatched: known.isMismatched, settledTo: facts.isApplied ? known.settledTo : undefined };
  }

  /** The highest count does not tell a new table's array from a disk that was used in a busier one. */
  private requireOneArray(read: Witness[]): void {
    const { facts } = this;
    if (facts.isApplied || this.wants('sync')) return;
    const isRunning = ({ member: { index } }: Witness): boolean =>
      facts.isUnbroken(index, 'meta') && facts.isInPlace(index) && !facts.of(index).isStale;
    const sound = read.filter(({ member }) => !this.isBlank(member.index));
    const running = sound.find(isRunning);
    const named = sound.filter(({ own }) => own.ours);
    const differs = (one: Witness, other: Witness): boolean =>
      named.includes(one) && named.includes(other) && idOf(one.own) !== idOf(other.own);
    if (running) {
      const isAhead = ({ own }: Witness): boolean => own.events > running.own.events + 1;
      const index = sound.find((some) => !isRunning(some) && (differs(some, running) || isAhead(some)))?.member.index;
      if (index === undefined) return;
      throw invalid(
        `member ${index}: it belongs to another array, or has run without this one; to overwrite it, add "rebuild ${index}"`,
      );
    }
    const other = named.find((some) => differs(some, named[0]!));
    if (!other) return;
    const [low, high] = [named[0]!.member.index, other.member.index].sort((one, next) => one - next);
    throw invalid(
      `member ${high} belongs to another array than member ${low}; add "rebuild" with the number of the one to overwrite`,
    );
  }

  private chooseId(read: Witness[]): string {
    const { facts, kept } = this;
    const named = read.filter(({ member }) => !this.isBlank(member.index)).flatMap(({ own }) => idOf(own) ?? []);
    const known = kept.map((index) => facts.of(index, 'meta').id).find(Boolean);
    const isKnownRight = facts.isApplied ? !facts.isAccepted || named.includes(known!) : named.length === 0;
    // With `sync`, Linux overwrites whatever follows the first member.
    const first = this.wants('sync') ? this.superblocks.get(this.members[kept[0]!]!) : undefined;
    const found = (first && idOf(first)) ?? named[0] ?? read.map(({ own }) => idOf(own)).find(Boolean);
    if (known && isKnownRight && (facts.isApplied || !found)) return known;
    return found ?? facts.newId();
  }

  /** Members on other disks are rebuilt, unless the array could never do without them. */
  private forgetBlanks(id: string, read: Witness[]): void {
    const { facts, kept, members } = this;
    const isBlank = (index: number): boolean => {
      if (facts.isApplied) return this.isBlank(index);
      const { id: metaId, generation = 0 } = facts.of(index, 'meta');
      const { id: dataId, place } = facts.of(index);
      const events = read.find(({ member }) => member.index === index)?.own.events ?? 0;
      if (metaId !== id || events > generation + 1) return false;
      const other = kept.find(
        (some) => dataId === id && place !== facts.placeAt(index) && place === facts.placeAt(some),
      );
      if (other !== undefined && this.superblocks.get(members[index]!)?.position === index)
        throw invalid(`member ${index}: its device held the data of member ${other}; put it back in that place`);
      const isLeftBehind = dataId !== '' && kept.some((some) => facts.of(some).id === '');
      const isSwapped = facts.isUnbroken(index, 'meta') && dataId === undefined;
      // The others have run as a raid0, or a reload has put another device under the same superblock.
      return this.isBlank(index) || isLeftBehind || isSwapped;
    };
    const blanks = kept.filter(isBlank);
    const isStillStale = (index: number): boolean => {
      const events = this.superblocks.get(members[index]!)?.events ?? 0;
      return facts.isApplied && !!facts.of(index).isStale && events <= this.generations[index]! + 1;
    };
    const spared = facts.spare(
      kept.map((index) => members[index]!),
      blanks,
      isStillStale,
    );
    for (const index of new Set([...blanks, ...spared])) {
      if (spared.includes(index) || facts.of(index).isStale) {
        members[index]!.startOver();
        this.superblocks.delete(members[index]!);
      } else if (!this.hasParity) this.mayDiffer = true;
    }
  }

  /** Set if the facts say that a newer superblock than this has been written. */
  private whyOlder({ member, own }: Witness, id: string): string | undefined {
    const { facts, kept } = this;
    if (facts.isAccepted) return undefined;
    const known = facts.of(member.index, 'meta');
    const reached = Math.max(0, ...kept.flatMap((i) => (facts.of(i, 'meta').id === id ? this.generations[i]! : [])));
    // Linux's superblock has no id, so after a gap it may be of a new array.
    const isComparable = own.ours !== undefined || facts.isUnbroken(member.index, 'meta');
    // Past that count, another host has run it since.
    if (known.id === id && known.isStale && own.recoveredTo === Infinity && own.events <= reached + 1)
      return this.isVouchedFor(own, id) ? undefined : 'the state folder says that it has missed writes';
    if (isComparable && own.events < reached)
      return `its superblock is at event ${own.events}, and the state folder has ${reached}`;
    return undefined;
  }

  /** Whether a member that is known to be in sync has the same count, and so says itself who has failed. */
  private isVouchedFor({ events }: Superblock, id: string): boolean {
    return [...this.superblocks].some(([{ index }, own]) => {
      const known = this.facts.of(index, 'meta');
      return known.id === id && !known.isStale && own?.events === events && events >= (known.generation ?? 0);
    });
  }

  private admits(member: Member, own: Superblock | undefined, id: string): boolean {
    const { facts, line, kept } = this;
    try {
      requireSameArray(own, id);
      requireSameLayout(own, line, member.index);
      return true;
    } catch (error) {
      if (!(error instanceof NotOurs)) throw error;
      const isForeign = !own || (own.ours !== undefined && idOf(own) !== id);
      if (isForeign && (facts.isApplied ? facts.isAccepted : this.wants('sync') && member.index !== kept[0]))
        member.startOver();
      else if (facts.isApplied) member.leave({ error, doing: 'read' });
      else throw invalid(`member ${member.index}: ${error.message}; to overwrite it, add "rebuild ${member.index}"`);
      return false;
    }
  }

  private sizeIn(top: Superblock): number {
    const size = top.level === 10 ? top.arraySize : top.memberSize;
    return size < Infinity ? size : this.line.syncSize;
  }

  private async readBits(sources: Witness[], top: Superblock): Promise<Bitmap | undefined> {
    for (const { member, own } of sources) {
      const bitmap = await readBitmap(this.slots[member.index]!.meta!.device, this.sizeIn(own)).catch((error: Error) =>
        isTransient(error) ? Promise.reject(error) : undefined,
      );
      // We write both under one flush, so either may be a step ahead.
      if (bitmap && bitmap.events + (top.ours ? 1 : 0) >= own.events) return bitmap;
    }
    return undefined;
  }

  /** Tells apart what the bitmap marks. Without one, everything is marked. */
  private weigh(top: Superblock, bits: RegionSet | undefined, wasDegraded: boolean): void {
    const { missed, torn } = this.found;
    const size = this.sizeIn(top);
    const dirty = bits ?? new RegionSet(size, this.line.region).add(0, size);
    missed.addAll(dirty);
    const suspect = new RegionSet(size, dirty.unit);
    if (top.ours && bits) suspect.addAll(summaryOf(bits, top.ours.summary));
    else if (top.ours) suspect.add(top.syncedTo, size);
    // Linux keeps the marks of a degraded array, and says nothing of a crash.
    else if (!wasDegraded || !this.hasParity)
      suspect.add(0, this.hasParity && this.members.every(({ isInSync }) => isInSync) ? top.syncedTo : size);
    else suspect.add(top.syncedTo, size);
    torn.addAll(suspect.removeAll(dirty.inverse()));
    const doubts = new RegionSet(torn.size, torn.unit);
    for (const range of top.ours?.doubts ?? []) doubts.add(...range);
    if (!doubts.isEmpty) torn.removeAll(doubts.inverse());
    this.found.freshFrom = Math.min(top.ours?.freshFrom ?? top.syncedTo, size);
  }
}
