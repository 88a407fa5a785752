import type { BlockDevice } from '../../../block/block-device.js';
import { DurableImage } from '../../../block/durable-image.js';
import { Lease } from '../../../formats/ownership/lease.js';
import {
  ARRAY_LEASE,
  BITMAP_AT,
  encodeBitmap,
  encodeSuperblock,
  readSuperblock,
  summaryOf,
} from '../../../formats/raid/index.js';
import { allFinished } from '../../../runtime/async.js';
import { LeaseHeld, SecondWriter } from '../../../runtime/errors.js';
import type { Memo } from '../../../target-api/memo.js';
import type { TargetContext } from '../../../target-api/target.js';
import type { ArrayState, Faults, Ledger, Member } from '../array/index.js';
import { type Facts, type History, mayCatchUp, requireSameArray, type Slot } from './assembly.js';
import type { RaidLine } from './table-line.js';

type LeaveOut = (faults: Faults) => Promise<boolean>;

interface Book {
  device: BlockDevice;
  image: DurableImage;
  lease: Lease;
}

function newBook(device: BlockDevice, context: TargetContext): Book {
  const lease = new Lease(ARRAY_LEASE, device, context);
  return { device, image: new DurableImage(lease.device), lease };
}

/** By slot. Call before the superblocks are read. A member that does not answer is left to the assembly. */
export function inspectBooks(slots: Slot[], context: TargetContext): Promise<(Book | undefined)[]> {
  const inspect = async ({ meta }: Slot): Promise<Book | undefined> => {
    const book = meta && newBook(meta.device, context);
    if (!context.readOnly)
      await book?.lease.inspect().catch((error: Error) => error instanceof LeaseHeld && Promise.reject(error));
    return book;
  };
  return Promise.all(slots.map(inspect));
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
  private isOver = false;
  private stamped = '';
  private lastDirty: Buffer | undefined;

  constructor(
    readonly state: ArrayState,
    private readonly history: History,
    private readonly line: RaidLine,
    books: (Book | undefined)[],
    private readonly memo: Memo<Facts>,
    private readonly context: TargetContext,
  ) {
    this.id = history.id ?? Buffer.from(Array.from({ length: 8 }, () => 256 * context.random())).toString('hex');
    history.events ||= 1;
    for (const [i, book] of books.entries()) if (book) this.books.set(state.members[i]!, book);
  }

  get isOnDisks(): boolean {
    return this.books.size > 0;
  }

  private get roll(): string {
    return this.state.members.map(({ isUp, isInSync, absences }) => `${isUp} ${isInSync} ${absences}`).join();
  }

  /** A member that fails here fails again at the first save, which then leaves it out. */
  async begin(): Promise<void> {
    const taking = [...this.books].flatMap(([{ isUp }, { lease }]) => (isUp ? [lease.take()] : []));
    await allFinished(taking).catch(async (error: unknown) => {
      await this.end();
      throw error;
    });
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
    await this.retake(member, book);
    member.catchesUp = !member.isReplaced && mayCatchUp(own!, this.history.clearedAt, this.state.members);
  }

  async end(): Promise<void> {
    this.isOver = true;
    await Promise.all([...this.books].map(async ([{ isUp }, { lease }]) => (isUp ? lease.release() : lease.abandon())));
  }

  abandon(): void {
    this.isOver = true;
    for (const { lease } of this.books.values()) lease.abandon();
  }

  /** A member that has kept our lease only proves it again. */
  private async retake(member: Member, book: Book): Promise<void> {
    if (book.lease.isTaken && !member.isReplaced) return book.lease.verify();
    book.lease.abandon();
    const fresh = newBook(book.device, this.context);
    await fresh.lease.inspect();
    if (this.isOver) return;
    this.books.set(member, fresh);
    await fresh.lease.take();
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
