// Decides from the superblocks, the table and the memo what each member holds. It writes nothing.
import { settleLeftovers } from '../../../block/handle.js';
import { RegionSet } from '../../../block/region-set.js';
import { type Bitmap, readBitmap, readSuperblock, summaryOf, type Superblock } from '../../../formats/raid/index.js';
import { at, codeOf, invalid, isPassing, NotOurs, StackError } from '../../../runtime/errors.js';
import type { LowerDevice } from '../../../target-api/target.js';
import { ArrayState, type Found, Member } from '../array/index.js';
import type { RaidLine } from './table-line.js';

export interface Slot {
  meta: LowerDevice | undefined;
  data: LowerDevice | undefined;
}

/** What the daemon remembers of an array. */
export interface Facts {
  id: string;
  /** Of the superblocks, when `behind` last changed. */
  events: number;
  behind: number[];
  /** For an array without metadata devices. */
  bare?: { isDirty: boolean; settledTo: number } | undefined;
}

export interface History {
  id: string | undefined;
  events: number;
  clearedAt: number;
  /** The members of a new raid1 are all shown as out of sync, as in Linux. */
  isFirstSync: boolean;
}

/** Whether a member with this superblock lacks no more than the bitmap marks. */
export function mayCatchUp(own: Superblock, clearedAt: number, members: readonly Member[]): boolean {
  // One that went on without a member that is in sync has writes of its own.
  const wentOwnWay = own.failed.some((position) => members[position]?.isInSync);
  return (own.recoveredTo === Infinity || !!own.ours?.catchesUp) && own.events + 1 >= clearedAt && !wentOwnWay;
}

export function requireSameArray(own: Superblock | undefined, id: string | undefined): asserts own {
  if (!own) throw new NotOurs('its metadata device is blank');
  if (id && own.ours && own.ours.id !== id) throw new NotOurs('it belongs to another array');
}

export class Assembly {
  readonly members: Member[];
  readonly history: History = { id: undefined, events: 0, clearedAt: 0, isFirstSync: false };
  private readonly superblocks = new Map<Member, Superblock | undefined>();
  private readonly wasBehind = new Set<number>();
  private readonly found: Found;

  /** With `isApplied`, the line has been live: its options have acted, and its metadata must be there. */
  constructor(
    private readonly line: RaidLine,
    private readonly slots: Slot[],
    private readonly facts: Facts | undefined,
    private readonly isApplied: boolean,
  ) {
    this.members = slots.map(({ data }, i) =>
      Object.assign(new Member(i, data), { isAvoided: line.has('write_mostly', i) }),
    );
    const none = new RegionSet(line.syncSize, line.region);
    this.found = { missed: none, torn: none.copy(), freshFrom: Infinity };
  }

  /** With `isForUse`, what it reads will be built on. */
  async run(isForUse: boolean): Promise<ArrayState> {
    const { line, members, facts } = this;
    const anew = this.wants('sync');
    for (const member of members) if (this.wants('rebuild', member.index)) member.fallBehind(false);
    await Promise.all(members.map((member) => this.examine(member, isForUse)));
    const sound = [...this.superblocks].flatMap(([member, own]) => (own && !anew ? [{ member, own }] : []));
    const [freshest] = sound.sort(
      (one, other) => other.own.events - one.own.events || one.member.index - other.member.index,
    );
    // The first round of superblocks may have been cut short. No data is written before the second.
    if (freshest && !(freshest.own.ours && freshest.own.events <= 1)) await this.recall(freshest.member, sound);
    else if (facts?.bare && !anew) this.recallBare(facts);
    else this.begin();
    const lost = members.filter(({ isInSync }) => !isInSync);
    const [fault] = lost.flatMap(({ fault, index }) => (fault ? at(`member ${index}`, fault.error) : []));
    if (!line.layout!.survives((i) => members[i]!.isInSync))
      throw (
        fault ??
        invalid(
          `too few members are left: ${lost.map(({ index }) => index).join(', ')} are missing or have missed writes; give the others`,
        )
      );
    // It may come back with its part of the rows that a crash has torn.
    const awaited = lost.find(({ fault, index }) => fault && isPassing(fault.error) && !this.wasBehind.has(index));
    if (awaited && this.hasParity && !this.found.torn.isEmpty)
      throw at(`member ${awaited.index}`, awaited.fault!.error);
    if (lost.length > 0) this.found.missed.addAll(this.found.torn).add(this.found.freshFrom, Infinity);
    return new ArrayState(members, this.found);
  }

  private get hasParity(): boolean {
    return [5, 6].includes(this.line.shape.level);
  }

  private wants(option: 'sync' | 'nosync' | 'rebuild', member?: number): boolean {
    return !this.isApplied && this.line.has(option, member);
  }

  private async examine(member: Member, isForUse: boolean): Promise<void> {
    const { meta, data } = this.slots[member.index]!;
    if (!data) return;
    try {
      if (isForUse) await Promise.all([meta, data].map(async (lower) => lower && settleLeftovers(lower.device)));
      await member.reach();
      member.losses.takeLoss();
      if (meta && !this.wants('rebuild', member.index) && !this.wants('sync'))
        this.superblocks.set(member, await readSuperblock(meta.device));
    } catch (error) {
      if (codeOf(error) === 'EINVAL') throw at(`member ${member.index}`, error);
      member.leave({ error: error as Error, doing: 'read' });
    }
  }

  private begin(): void {
    const { members, line } = this;
    const unreadable = members.find(({ fault }) => fault);
    // It may hold the only superblock.
    if (unreadable) throw at(`member ${unreadable.index}`, unreadable.fault!.error);
    if (this.isApplied) throw new NotOurs('its metadata devices held an array, and now hold none');
    if (this.wants('nosync') || this.wants('rebuild')) return;
    const [first, ...others] = members.filter(({ isUp }) => isUp);
    if (this.hasParity && others.length + 1 < members.length)
      throw new StackError(
        'EIO',
        'a member is missing, and nothing says that the parity is right; give its metadata devices',
      );
    if (line.shape.level !== 1) return void (this.found.freshFrom = 0);
    for (const member of others) member.fallBehind(false);
    this.history.isFirstSync = first !== undefined;
  }

  private recallBare({ id, behind, bare }: Facts): void {
    const { members, found } = this;
    this.history.id = id;
    for (const index of behind) this.wasBehind.add(index);
    for (const member of members) if (behind.includes(member.index) || !member.isUp) member.fallBehind(false);
    if (bare!.isDirty) found.torn.add(0, Infinity);
    if (!this.wants('nosync')) found.freshFrom = bare!.settledTo;
  }

  private async recall(leader: Member, sound: { member: Member; own: Superblock }[]): Promise<void> {
    const { line, members, history, facts, superblocks } = this;
    const top = superblocks.get(leader)!;
    this.requireSameShape(top);
    history.id = (this.isApplied && facts?.id) || top.ours?.id;
    history.events = top.events;
    // Of two that left each other out, the first is believed.
    const failed = new Set<number>();
    for (const { own } of sound)
      if (own.events === top.events && !failed.has(own.position))
        for (const position of own.failed) failed.add(position);
    const isOutdated = facts !== undefined && facts.id === history.id && facts.events > top.events;
    const stale = members.filter((member) => {
      const own = superblocks.get(member);
      const position = own?.position ?? member.index;
      const isBehind = failed.has(position) || (isOutdated && facts.behind.includes(position));
      if (isBehind || (own && own.recoveredTo < Infinity)) this.wasBehind.add(member.index);
      if (!superblocks.has(member)) return isBehind;
      if (!this.admits(member, own)) return false;
      if (own.recoveredTo < Infinity) {
        const validTo = own.ours?.validTo ?? (line.shape.level === 10 ? 0 : own.recoveredTo);
        member.fallBehind(own.ours?.catchesUp ?? false, Math.min(validTo, line.syncSize));
      }
      return isBehind || own.events + 1 < top.events;
    });
    for (const member of stale) member.fallBehind(false);
    const bitmap = await this.readBits(
      sound.filter(({ member }) => member.isInSync),
      top,
    );
    history.clearedAt = bitmap?.clearedAt ?? top.events;
    for (const member of stale) {
      const own = superblocks.get(member);
      member.catchesUp = !!own && mayCatchUp(own, history.clearedAt, members);
    }
    this.weigh(top, bitmap?.dirty, failed.size > 0 || sound.some(({ own }) => own.recoveredTo < Infinity));
  }

  private admits(member: Member, own: Superblock | undefined): own is Superblock {
    try {
      requireSameArray(own, this.history.id);
      if (own.position !== member.index && this.line.shape.level !== 1)
        throw new NotOurs(`it was member ${own.position}; put it back in that place`);
      return true;
    } catch (error) {
      if (!this.isApplied)
        throw invalid(
          `member ${member.index}: ${(error as Error).message}; to overwrite it, add "rebuild ${member.index}"`,
        );
      member.leave({ error: error as Error, doing: 'read' });
      return false;
    }
  }

  private requireSameShape(top: Superblock): void {
    const { shape, format } = this.line;
    const changed = (['level', 'layout', 'chunk', 'members'] as const).find(
      (field) => top[field] !== shape[field] && !(field === 'members' && shape.level === 1),
    );
    const isFarResized =
      shape.level === 10 && format === 'far' && top.memberSize < Infinity && top.memberSize !== shape.memberSize;
    if (changed ?? isFarResized)
      throw invalid(
        `the superblocks have another ${changed === 'members' ? 'number of members' : (changed ?? 'size')}, and such a reshape is not implemented; load the table that the array was made with`,
      );
  }

  private sizeIn(top: Superblock): number {
    const size = top.level === 10 ? top.arraySize : top.memberSize;
    return size < Infinity ? size : this.line.syncSize;
  }

  private async readBits(sources: { member: Member; own: Superblock }[], top: Superblock): Promise<Bitmap | undefined> {
    for (const { member, own } of sources) {
      const bitmap = await readBitmap(this.slots[member.index]!.meta!.device, this.sizeIn(own)).catch((error: Error) =>
        isPassing(error) ? Promise.reject(error) : undefined,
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
    this.found.freshFrom = this.wants('nosync') ? Infinity : Math.min(top.ours?.freshFrom ?? top.syncedTo, size);
  }
}
