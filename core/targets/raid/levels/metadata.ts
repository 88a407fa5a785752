import type { BlockDevice } from '../../../block/block-device.js';
import { DurableImage } from '../../../block/durable-image.js';
import { Lease } from '../../../formats/ownership/lease.js';
import {
  ARRAY_LEASE,
  BITMAP_AT,
  encodeBitmap,
  encodeSuperblock,
  ParityLayout,
  readSuperblock,
  summaryOf,
} from '../../../formats/raid/index.js';
import { allFinished } from '../../../runtime/async.js';
import { LeaseHeld, SecondWriter } from '../../../runtime/errors.js';
import type { TargetContext } from '../../../target-api/target.js';
import type { ArrayFacts, ArrayState, Faults, ArrayMetadata, Member, Slot } from '../array/index.js';
import { type History, hexOf, mayCatchUp, requireSameArray } from './assembly.js';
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
    await book?.lease.inspect().catch((error: Error) => error instanceof LeaseHeld && Promise.reject(error));
    return book;
  };
  return Promise.all(slots.map(inspect));
}

/**
 * The superblocks and bitmaps of a `raid`, and the facts about its members. The count of events rises only after a round that reached every
 * member, so a member that is in sync is never more than one behind.
 */
export class RaidMetadata implements ArrayMetadata {
  readonly isComplete = true;
  private readonly books = new Map<Member, Book>();
  private isRoundWhole = false;
  private isOver = false;
  private stamped = '';
  private wasIdle = true;
  private lastDirty: Buffer | undefined;

  constructor(
    readonly state: ArrayState,
    private readonly id: string,
    private readonly history: History,
    private readonly line: RaidLine,
    books: (Book | undefined)[],
    private readonly facts: ArrayFacts,
    private readonly context: TargetContext,
  ) {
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

  watch(): void {
    for (const [{ isUp }, { lease }] of this.books) if (isUp) lease.watch();
  }

  async save(leaveOut: LeaveOut): Promise<void> {
    const { history, state } = this;
    let hasTurned = false;
    while (this.isOnDisks) {
      const { roll } = this;
      const { bytes } = state.dirty;
      const isIdle = state.intent.marked.isEmpty;
      // The count rises as writes begin and as they settle, so that a copy from before them is told by it.
      hasTurned ||= this.lastDirty?.some((byte, i) => byte & ~bytes[i]!) ?? false;
      hasTurned ||= this.wasIdle && !isIdle;
      this.lastDirty = bytes;
      this.wasIdle = isIdle;
      if (this.isRoundWhole && (roll !== this.stamped || hasTurned)) {
        history.events++;
        if (state.isWhole) history.clearedAt = history.events;
        this.stamped = roll;
        hasTurned = false;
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

  private remember(): Promise<void> {
    const { state, facts, id } = this;
    const { isMismatched } = state;
    // Its superblock now says how far it has come.
    for (const member of this.books.keys()) if (member.isUp) member.isBlank = false;
    if (this.isOnDisks) return facts.note(state, { id, isMismatched }, this.history.events);
    const settledTo = Math.min(state.savedFreshFrom, state.size);
    return facts.note(state, { id, isMismatched, isDirty: !state.unsettled.isEmpty, settledTo });
  }

  /** A member that returns must say that it is behind before the others stop saying so. */
  private async writeRound(): Promise<Faults> {
    const { state, history, line } = this;
    const id = hexOf(this.id);
    const doubts = line.layout instanceof ParityLayout ? state.doubts : [];
    const { dirty, unsettled, members } = state;
    const bitmap = encodeBitmap({ ...history, dirty });
    const summary = summaryOf(dirty).addAll(unsettled).bytes;
    const syncedTo = Math.min(unsettled.isEmpty ? Infinity : unsettled.next(0), state.savedFreshFrom);
    const failed = members.filter((member) => !(this.books.has(member) ? member.isUp : member.isInSync));
    const writes = [...this.books].flatMap(([member, book]) => {
      const { index, savedTo, catchesUp, isUp, isInSync } = member;
      const superblock = encodeSuperblock({
        ...line.shape,
        position: index,
        events: history.events,
        failed: failed.map((other) => other.index),
        syncedTo,
        recoveredTo: line.shape.level === 10 && !isInSync ? 0 : savedTo,
        ours: { id, catchesUp, validTo: savedTo, freshFrom: state.savedFreshFrom, summary, doubts },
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
