import { type Extent, KiB, MiB, partOf, readBytes, roundDown, roundUp } from '../../../block/block-device.js';
import { choiceFor, type CopyChoice } from '../../../block/copies.js';
import { inParts } from '../../../block/parts.js';
import { readSteady } from '../../../block/steady-read.js';
import type { CopyLayout } from '../../../formats/raid/index.js';
import { returnBuffer, takeBuffer } from '../../../runtime/buffer-pool.js';
import { isTransient, StackError } from '../../../runtime/errors.js';
import { type Member, type MemberWrite, sparseWrite } from './member.js';
import type { Faults, MemberSet } from './member-set.js';
import { type Change, differingBytes, halfOf, type Mending, type Scheme } from './scheme.js';

const MISMATCH_UNIT = 64 * KiB;

interface Place {
  member: Member;
  offset: number;
}

/** raid1, raid10 and mirror. */
export class Copies implements Scheme {
  readonly hasParity = false;
  readonly stepBytes = MiB / 2;

  /** With `heals`, a copy that cannot be read is written again from another. Without, it is avoided. */
  constructor(
    private readonly layout: CopyLayout,
    private readonly options: { heals: boolean; isReadOnly: boolean },
  ) {}

  survives(has: (member: number) => boolean): boolean {
    return this.layout.survives(has);
  }

  spanOf(offset: number, length: number): [number, number] {
    return [offset, offset + length];
  }

  read(memberSet: MemberSet, offset: number, into: Buffer): Promise<void> {
    const choice = choiceFor(into);
    return inParts(offset, offset + into.length, this.layout.chunk, (start, end) => {
      const part = partOf(into, start - offset, end - start);
      return choice ? this.readChosen(memberSet, start, part, choice) : this.readPart(memberSet, start, part);
    });
  }

  write(memberSet: MemberSet, change: Change): Promise<void> {
    const { offset, length, data } = change;
    return inParts(offset, offset + length, this.layout.chunk, (start, end) => {
      const part = { ...change, length: end - start, data: data && partOf(data, start - offset, end - start) };
      return memberSet.write(this.placesAt(memberSet, start).map((place) => ({ ...part, ...place })));
    });
  }

  async mend(memberSet: MemberSet, from: number, to: number, how: Mending): Promise<number> {
    let mismatched = 0;
    await inParts(from, to, this.layout.chunk, async (start, end) => {
      const places = this.placesAt(memberSet, start);
      if (how === 'recover' && places.every(({ member }) => !member.isUp || memberSet.state.holds(member, start, end)))
        return;
      const buffer = takeBuffer(end - start);
      try {
        if (how !== 'recover' && (await this.agree(memberSet, start, buffer))) return;
        const found = await this.reconcile(memberSet, start, buffer, how, true);
        mismatched += found;
      } finally {
        returnBuffer(buffer);
      }
    });
    return mismatched;
  }

  extents({ state }: MemberSet, offset: number, length: number): Promise<Extent[]> | undefined {
    const [first] = state.members;
    const isPlain = this.layout.chunk === state.size && state.isWhole && state.isSettled(offset, offset + length);
    return isPlain && !first!.owes ? first!.extents(offset, length) : undefined;
  }

  private placesAt({ state }: MemberSet, start: number): Place[] {
    return this.layout.copiesAt(start).map(({ member, offset }) => ({ member: state.members[member]!, offset }));
  }

  private async readPart(memberSet: MemberSet, start: number, into: Buffer): Promise<void> {
    const { state } = memberSet;
    const end = start + into.length;
    // While a write is under way the copies differ.
    const writes = state.lock.whenFree(start, end);
    if (writes) await writes;
    const place = state.torn.overlaps(start, end) ? undefined : this.choose(memberSet, start, end);
    try {
      if (place) return await place.member.read(place.offset, into);
    } catch {
      // Read again below, where it is known what became of each copy.
    }
    const { sectorSize } = state;
    const from = roundDown(start, sectorSize);
    const to = Math.min(state.size, roundUp(end, sectorSize));
    const whole = Buffer.allocUnsafe(to - from);
    await state.lock.hold(from, to, async () => {
      await memberSet.reviewLosses();
      await this.reconcile(memberSet, from, whole, state.torn.overlaps(from, to) ? 'repair' : 'check', false);
    });
    whole.copy(into, 0, start - from);
  }

  private readChosen(memberSet: MemberSet, start: number, into: Buffer, choice: CopyChoice): Promise<void> {
    const { state } = memberSet;
    const end = start + into.length;
    const given = choice.given.get(this) ?? new Map<number, Buffer>();
    choice.given.set(this, given);
    return state.lock.hold(start, end, async () => {
      const places = this.placesAt(memberSet, start);
      const holders = places.filter(({ member }) => state.holds(member, start, end));
      choice.lacksCopies ||= holders.length < places.length;
      const chosen = holders[choice.copy % holders.length];
      choice.copies = Math.max(choice.copies, holders.length);
      if (!chosen) throw new StackError('EIO', `no member that works has the data at byte ${start}`);
      const bytes = await readBytes(chosen.member, chosen.offset, into.length);
      bytes.copy(into);
      if (!choice.isProven) given.set(start, bytes);
      if (!choice.isProven || this.options.isReadOnly || !given.get(start)?.equals(bytes)) return;
      const [from, to] = choice.checked.map((at) => Math.min(into.length, Math.max(0, at - into.byteOffset)));
      for (const { member, offset } of holders.filter((place) => place !== chosen)) {
        // A copy that cannot be read has nothing to lose.
        const own = await readBytes(member, offset, bytes.length).catch((error: Error) =>
          isTransient(error) ? undefined : Buffer.from(bytes),
        );
        if (!own) continue;
        bytes.copy(own, from, from, to);
        await memberSet.write([sparseWrite(member, offset, own)]);
      }
    });
  }

  /** The least busy. Where the copies have never agreed, always the first. */
  private choose(memberSet: MemberSet, start: number, end: number): Place | undefined {
    const { state } = memberSet;
    const costOf = ({ member }: Place): number =>
      end > state.freshFrom ? 0 : member.isAvoided ? Number.MAX_VALUE : member.reads;
    let best: Place | undefined;
    for (const place of this.placesAt(memberSet, start))
      if (state.holds(place.member, start, end) && (!best || costOf(place) < costOf(best))) best = place;
    return best;
  }

  /** Copies that are alike need no second read. */
  private async agree(memberSet: MemberSet, start: number, scratch: Buffer): Promise<boolean> {
    const places = this.placesAt(memberSet, start).filter(({ member }) => member.isUp);
    if (!places.every(({ member }) => memberSet.state.holds(member, start, start + scratch.length))) return false;
    const other = takeBuffer(scratch.length);
    try {
      for (const [i, { member, offset }] of places.entries()) {
        await member.read(offset, i === 0 ? scratch : other);
        if (i > 0 && !scratch.equals(other)) return false;
      }
      return places.length > 0;
    } catch {
      // Read again by the caller, where it is known what became of each copy.
      return false;
    } finally {
      returnBuffer(other);
    }
  }

  /** Reads the first good copy into `into`, and puts the others right. Only a `sync` fills those that are behind. */
  private async reconcile(
    memberSet: MemberSet,
    start: number,
    into: Buffer,
    how: Mending,
    isSync: boolean,
  ): Promise<number> {
    const { state } = memberSet;
    const end = start + into.length;
    const places = this.placesAt(memberSet, start).filter(({ member }) => member.isUp);
    const holders = places.filter(({ member }) => state.holds(member, start, end));
    const rankOf = ({ member }: Place): number => (!member.isInSync ? 2 : Number(member.isLagging));
    holders.sort((one, other) => rankOf(one) - rankOf(other));
    const wrong = isSync ? places.filter((place) => !holders.includes(place)) : [];
    const gone: Faults = new Map();
    const bad: [Place, Error][] = [];
    let hasSource = false;
    let mismatched = 0;
    for (const place of holders) {
      if (hasSource && how === 'recover') break;
      const buffer: Buffer = hasSource ? takeBuffer(into.length) : into;
      try {
        await readSteady(place.member, place.offset, buffer);
        const differing = hasSource ? differingBytes(into, buffer, MISMATCH_UNIT) : 0;
        if (differing > 0 && how === 'repair') wrong.push(place);
        hasSource = true;
        mismatched = mismatched + differing;
      } catch (error) {
        if (isTransient(error)) gone.set(place.member, { error: error as Error, doing: 'read' });
        else bad.push([place, error as Error]);
      }
      if (buffer !== into) returnBuffer(buffer);
    }
    const isLeftOut = gone.size === 0 || (await memberSet.leaveOut(gone));
    const [outage] = gone.values();
    if (outage && (!hasSource || (!isLeftOut && how === 'repair'))) throw outage.error;
    if (!hasSource) {
      const half = halfOf(into.length, state.sectorSize);
      const isMixed = places.some(
        ({ member }) => member.catchesUp && !holders.some((other) => other.member === member),
      );
      if (half === 0 || (bad.length < 2 && !isMixed))
        throw bad[0]?.[1] ?? new StackError('EIO', `no member that works has the data at byte ${start}`);
      const first = await this.reconcile(memberSet, start, into.subarray(0, half), how, isSync);
      return first + (await this.reconcile(memberSet, start + half, into.subarray(half), how, isSync));
    }
    for (const [place] of bad) {
      if (this.options.heals || how === 'repair') wrong.push(place);
      if (!this.options.heals) memberSet.avoid(place.member);
    }
    const memberWrites: MemberWrite[] = wrong.map(({ member, offset }) => sparseWrite(member, offset, into));
    if (!this.options.isReadOnly) await memberSet.write(memberWrites, isSync ? 'sync' : 'write');
    return mismatched;
  }
}
