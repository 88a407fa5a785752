import { type BlockDevice, SECTOR } from '../../../block/block-device.js';
import { DurableImage } from '../../../block/durable-image.js';
import { Tenancy } from '../../../formats/ownership/tenancy.js';
import { BITMAP_AT, encodeBitmap, encodeSuperblock, readSuperblock, summaryOf } from '../../../formats/raid/index.js';
import { codeOf, SecondWriter } from '../../../runtime/errors.js';
import type { Memo } from '../../../target-api/memo.js';
import type { TargetContext } from '../../../target-api/target.js';
import type { ArrayState, Faults, Ledger, Member } from '../array/index.js';
import { type Facts, type History, mayCatchUp, requireSameArray, type Slot } from './assembly.js';
import type { RaidLine } from './table-line.js';

type LeaveOut = (faults: Faults) => Promise<boolean>;

interface Book {
  device: BlockDevice;
  image: DurableImage;
  tenancy: Tenancy;
}

/**
 * The superblocks and bitmaps of a `raid`, and its memo. The count of events rises only after a round that reached every
 * member, so a member that is in sync is never more than one behind.
 */
export class RaidLedger implements Ledger {
  readonly isComplete = true;
  /** Set once the table is live, and its memo can be saved. */
  isLive = false;
  private readonly books = new Map<Member, Book>();
  private readonly id: string;
  private isRoundWhole = false;
  private stamped = '';
  private lastDirty: Buffer | undefined;

  constructor(
    readonly state: ArrayState,
    private readonly history: History,
    private readonly line: RaidLine,
    slots: Slot[],
    private readonly memo: Memo<Facts>,
    private readonly context: TargetContext,
  ) {
    this.id = history.id ?? Buffer.from(Array.from({ length: 8 }, () => 256 * context.random())).toString('hex');
    history.events ||= 1;
    slots.forEach(({ meta }, i) => {
      if (!meta) return;
      const { device } = meta;
      const tenancy = new Tenancy('array', device, SECTOR, context);
      this.books.set(state.members[i]!, { device, image: new DurableImage(device), tenancy });
    });
  }

  get isOnDisks(): boolean {
    return this.books.size > 0;
  }

  private get roll(): string {
    return this.state.members.map(({ isUp, isInSync, absences }) => `${isUp} ${isInSync} ${absences}`).join();
  }

  /** A member that fails here fails again at the first save, which then leaves it out. */
  async begin(): Promise<void> {
    for (const [{ isUp }, { tenancy }] of this.books)
      if (isUp) await tenancy.confirm().catch((error: Error) => codeOf(error) === 'EBUSY' && Promise.reject(error));
  }

  async save(leaveOut: LeaveOut): Promise<void> {
    const { history, state } = this;
    let hasCleared = false;
    while (this.isOnDisks) {
      const { roll } = this;
      const { bytes } = state.dirty;
      hasCleared ||= this.lastDirty?.some((byte, i) => byte & ~bytes[i]!) ?? false;
      this.lastDirty = bytes;
      if (this.isRoundWhole && (roll !== this.stamped || hasCleared)) {
        history.events++;
        if (state.isWhole) history.clearedAt = history.events;
        [this.stamped, hasCleared] = [roll, false];
      }
      this.isRoundWhole = false;
      const faults = await this.writeRound();
      const [first] = faults.values();
      if (first && !(await leaveOut(faults))) throw first.error;
      this.isRoundWhole = !first;
      if (!first && this.roll === this.stamped) break;
    }
    await this.remember();
  }

  async welcome(member: Member): Promise<void> {
    const book = this.books.get(member);
    if (!book) return;
    book.image.forget();
    const own = await readSuperblock(book.device);
    if (!member.isReplaced) requireSameArray(own, this.id);
    member.catchesUp = !member.isReplaced && mayCatchUp(own!, this.history.clearedAt, this.state.members);
  }

  async end(): Promise<void> {
    await Promise.all([...this.books].map(async ([{ isUp }, { tenancy }]) => isUp && tenancy.end()));
    this.abandon();
  }

  abandon(): void {
    for (const { tenancy } of this.books.values()) tenancy.abandon();
  }

  private async remember(): Promise<void> {
    const { state, memo, id } = this;
    const before = memo.facts;
    const behind = state.members.filter(({ isInSync }) => !isInSync).map(({ index }) => index);
    const isSame = before?.id === id && String(before.behind) === String(behind);
    const settledTo = state.savedFreshFrom < Infinity ? 0 : state.size;
    const bare = this.isOnDisks ? undefined : { isDirty: !state.unsettled.isEmpty, settledTo };
    memo.note({ id, events: isSame ? before.events : this.history.events, behind, bare });
    if (!this.isLive) return;
    await memo.save(
      (saved) =>
        behind.every((index) => saved?.behind.includes(index)) && !(bare?.isDirty && saved?.bare?.isDirty === false),
    );
  }

  /** A member that returns must say that it is behind before the others stop saying so. */
  private async writeRound(): Promise<Faults> {
    const { state, history, line, id } = this;
    const { dirty, unsettled, members } = state;
    const bitmap = encodeBitmap({ ...history, dirty });
    const summary = summaryOf(dirty).addAll(unsettled).bytes;
    const syncedTo = Math.min(unsettled.isEmpty ? Infinity : unsettled.next(0), state.savedFreshFrom);
    const failed = members.filter((member) => !(this.books.has(member) ? member.isUp : member.isInSync));
    const writes = [...this.books].flatMap(([member, book]) => {
      const { index, savedTo, catchesUp, isUp, isInSync } = member;
      const superblock = encodeSuperblock({
        ...{
          ...line.shape,
          position: index,
          events: history.events,
          failed: failed.map((other) => other.index),
          syncedTo,
        },
        recoveredTo: line.shape.level === 10 && !isInSync ? 0 : savedTo,
        ours: { id, catchesUp, validTo: savedTo, freshFrom: state.savedFreshFrom, summary },
      });
      return isUp ? [{ member, book, superblock, isFirst: !isInSync && !book.image.isKnown }] : [];
    });
    const faults: Faults = new Map();
    for (const first of [true, false]) {
      if (faults.size > 0) break;
      const batch = writes.filter(({ isFirst }) => isFirst === first);
      await Promise.all(
        batch.map(async ({ member, book, superblock }) => {
          try {
            await book.tenancy.confirm();
            await book.image.save([BITMAP_AT, bitmap], [0, superblock]);
          } catch (error) {
            faults.set(member, { error: error as Error, doing: 'write' });
          }
        }),
      );
    }
    for (const { error } of faults.values()) if (error instanceof SecondWriter) throw error;
    return faults;
  }
}
