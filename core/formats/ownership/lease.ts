import { type BlockDevice, isZero, SECTOR, type WriteKind } from '../../block/block-device.js';
import type { RangeFacts } from '../../block/facts.js';
import { factsOf, Handle } from '../../block/handle.js';
import { coalesced, ignore, Mutex } from '../../runtime/async.js';
import { type Environment, settlesWithin, sleep, type Timer } from '../../runtime/environment.js';
import { LeaseHeld, Outage, SecondWriter } from '../../runtime/errors.js';
import { invariant } from '../../runtime/invariant.js';
import type { Provable } from '../../runtime/lease-gate.js';
import { type MemoryAccount, memoryOf } from '../../runtime/memory.js';
import { Head } from './head.js';
import { idIn, type LeaseFormat } from './lease-format.js';
import { COUNTS, HEAD_BYTES, isBlankHead, type LeaseRecord, recordIn, sectorIn } from './lease-record.js';
import { LeasedDevice } from './leased-device.js';
import { awaitVacancy, inUse, keyOf, mayWake, RUNS_OUT_MS } from './newcomer.js';
import { OwnStamp } from './own-stamp.js';
import { generationOf, idOf, isSameEpoch, nameOf } from './stamp.js';

const HEARTBEAT_MS = 500;
/** How long a look at the disk makes a holder sure. A young lease has less: its age, or the shortest term. */
const TERM_MS = 1500;
const SHORTEST_TERM_MS = 100;
/** A claim that took less than this is safe after as long again. */
const QUICK_CLAIM_MS = 10;
/** Clocks differ a little in speed. */
const DRIFT = 1.05;

export interface LeaseOptions {
  /** Where the format begins on the device. */
  start?: number;
  /** The storage has fenced the holder before us. */
  hasFenced?: boolean | undefined;
  /** Its owner goes on without the device if that fails, as a mirror does without its log. */
  isDispensable?: boolean;
}

/**
 * Keeps a second writer off a format, on storage that cannot fence. Its owner does all I/O through `device`.
 *
 * - A holder renews the lease twice a second, also while it idles. That needs no flush. While paused it only looks.
 * - A look that finds the lease makes the holder sure for a term, counted from before the read. After that it looks
 *   again before it writes, and the gate of its table line holds reads and writes meanwhile.
 * - A newcomer writes its claim only once the lease has run out. It then waits out any term that a look before the
 *   claim may have begun, and goes on only if the claim still stands and the header is as it was.
 * - So a holder that meets a claim within its term may write over it, and the newcomer gives way.
 * - A stamp's generation is remembered only once it is durable, and no lower one is built on after that.
 * - A lease that is lost stays lost. A release leaves the bytes that Linux would.
 */
export class Lease implements Provable {
  readonly device: BlockDevice;
  /** What the owner of a format with a stamp writes there at its next commit. Zeros until `take`. */
  readonly stamp: Buffer;
  /** An owner that outlives its table sets those of the table that goes live. */
  facts: RangeFacts;
  loss: SecondWriter | undefined;
  onLoss: (loss: SecondWriter) => void = ignore;
  /** For a format with copies of its header: rejects unless they show that nobody else has written. */
  witness: (() => Promise<void>) | undefined;
  /** It is `wanted` from `take` until the device has accepted the claim. */
  private state: 'idle' | 'wanted' | 'held' | 'over' = 'idle';
  /** The lease's sector as the format sees it. */
  private plain: Buffer = Buffer.alloc(SECTOR);
  private epoch = 0;
  private standsAs = 0;
  private count = 0;
  private notedCount = 0;
  private claimedAt = 0;
  /** The count of the last write that succeeded. */
  private writtenCount = 0;
  private lookedAt = -Infinity;
  private sureUntil = 0;
  /** Set while a newcomer's claim stands: the time by which it must be written over. */
  private answerBy: number | undefined;
  private hasLookFailed = false;
  private isPaused = false;
  private isFlushed = true;
  private timer: Timer | undefined;
  private readonly turn = new Mutex();
  private readonly head: Head;
  private readonly own: OwnStamp;
  private readonly offset: number;
  private account: MemoryAccount | undefined;

  constructor(
    private readonly format: LeaseFormat,
    private readonly lower: BlockDevice,
    private readonly environment: Environment,
    private readonly options: LeaseOptions = {},
  ) {
    this.facts = factsOf(lower);
    this.head = new Head(format, lower, options.start ?? 0, environment);
    this.own = new OwnStamp(format);
    this.stamp = this.own.bytes;
    this.offset = this.head.start + format.place.offset;
    this.device = new LeasedDevice(lower, {
      offset: this.offset,
      admit: () => this.admit(),
      lose: (loss) => this.lose(loss),
      beforeFlush: () => this.noteCount.bind(this, this.writtenCount),
      plain: (sector) => (this.state === 'held' && !format.place.isShared ? this.plain : format.place.strip(sector)),
      replace: (plain) => this.replace(plain),
    });
  }

  /** For what is cached of the disk, which is good only until the lease is let go. It is closed then. */
  get memory(): MemoryAccount {
    return (this.account ??= memoryOf(this.environment).open());
  }

  get isTaken(): boolean {
    return this.state === 'wanted' || this.state === 'held';
  }

  get isSure(): boolean {
    return this.environment.clock.now() < this.sureUntil;
  }

  /** It has run out, and its device fails. So nothing can be written, even if nothing has been tried. */
  get isOutOfReach(): boolean {
    return this.state === 'held' && this.hasLookFailed && !this.isSure;
  }

  get isFresh(): boolean {
    return this.isSure || this.environment.clock.now() < this.lookedAt + HEARTBEAT_MS;
  }

  get isStamped(): boolean {
    return this.own.reached !== undefined;
  }

  /**
   * Call before reading the metadata. It waits until a lease that was left has run out, and fails with `LeaseHeld` if
   * one is being renewed. It refuses stamped metadata that the facts do not bear out. It writes nothing.
   */
  async inspect(): Promise<void> {
    if (this.state === 'over') this.state = 'idle';
    this.own.reached = undefined;
    const { head } = this;
    head.found = await (this.options.hasFenced ? head.read() : awaitVacancy(this.format, head.read, this.environment));
    head.id = idIn(head.found, this.format);
    const { stamped } = head;
    const { hasSpare, steps } = this.format;
    if (this.format.stampIn && (stamped || !hasSpare))
      this.facts.require(stamped && steps ? { id: stamped.id } : stamped);
  }

  /** For a format with `steps`: call with those that the metadata shows. */
  requireSteps(count: number): void {
    const { id, generation } = this.head.stamped!;
    this.facts.require({ id, generation: generation! + count });
  }

  /** So many steps after the last stamp are durable. */
  noteSteps(count: number): void {
    this.own.noteSteps(this.facts, count);
  }

  /** For an owner that only reads: remembers whose metadata `inspect` found. Call from `prepare` on. */
  async noteFound(): Promise<void> {
    const { stamped } = this.head;
    if (stamped && (stamped.id || !this.facts.known.id)) await this.facts.note({ id: stamped.id });
  }

  /**
   * For an owner that only reads, once it has built on what `inspect` found. Until it takes the lease or lets go, the
   * gate of its line fails every request once that head has changed. Each writer changes the head as it begins.
   */
  watch(): void {
    if (!this.isTaken) this.head.watch((head) => this.isAnothers(head), this.options.isDispensable);
  }

  /** Call each time that `stamp` has become durable. It then holds the next generation. Only the first call waits. */
  noteCommit(): Promise<void> {
    return this.own.noteCommit(this.facts);
  }

  /** Call before the stamp is taken off the device, which a heartbeat would otherwise take for another writer's work. */
  disownStamp(): void {
    this.own.reached = undefined;
  }

  /** Fails with `LeaseHeld` if somebody has come since `inspect`. */
  async requireUnchanged(): Promise<void> {
    const head = await this.head.read();
    if (!this.head.isAsFound(head, this.record)) throw inUse(this.format, head);
  }

  /** For an owner that only reads: whether a lease has been written since `inspect`, and whether anything else has changed. */
  compareHead(): Promise<'same' | 'leased' | 'other'> {
    return this.head.compare();
  }

  /**
   * Becomes the writer of what `inspect` found, or fails with `LeaseHeld`. A device that fails now can still be read:
   * the claim is then made again before the first write.
   */
  async take(): Promise<void> {
    this.want();
    await this.turn
      .run(() => this.claim())
      .catch(async (error: unknown) => {
        if (!(error instanceof LeaseHeld || error instanceof SecondWriter)) return this.standBy();
        await this.release();
        throw error;
      });
    this.beat();
    // A crash before the new stamp is noted must not hold the range to the data that lay there before.
    const { id } = this.facts.known;
    if (this.format.stampIn && id && id !== nameOf(this.format.kind, this.stamp))
      await this.facts.note({ id: undefined, generation: undefined });
  }

  /** As `take`, for one who may never write. The device is left alone until it does. */
  want(): void {
    const { holder, random, leaseGate } = this.environment;
    invariant(!this.isTaken, 'a lease that is held or lost was to be drawn anew', this.environment);
    if (this.format.stampIn) this.own.draw(this.head, this.facts, random);
    this.head.report();
    this.head.unwatch();
    this.state = 'wanted';
    this.loss = this.answerBy = undefined;
    this.epoch = 1 + Math.floor(random() * (2 ** 40 - 1));
    this.count = this.writtenCount = this.notedCount = 0;
    holder.running.set(this.epoch, this.renew);
    leaseGate?.add(this);
  }

  readonly prove = coalesced(async () => {
    if (this.isSure) return;
    try {
      await (this.state === 'held' ? this.lookSurely() : this.renew());
    } catch (error) {
      if (this.options.isDispensable && !this.loss) this.sureUntil = this.environment.clock.now() + HEARTBEAT_MS;
      // To answer reads, it is enough that nobody else has come.
      if (!this.isSure) throw error;
    }
  });

  /** Resolves once a write would be let through. */
  async ensure(): Promise<void> {
    await this.admit();
  }

  /** Looks now, even if it is sure. For before a change that cannot be taken back. */
  async verify(): Promise<void> {
    await (this.state === 'held' ? this.lookSurely() : this.admit());
  }

  /** For a suspend. Until `resume` it writes only to turn a newcomer away. It never rejects. */
  async pause(): Promise<void> {
    this.isPaused = true;
    const settled = this.turn.run(async () => {
      if (!this.isFlushed && this.isSure) await this.flush();
    });
    await settlesWithin(this.environment.clock, HEARTBEAT_MS, settled);
  }

  resume(): void {
    this.isPaused = false;
  }

  /** Lets the next writer in at once. If the device does not answer, that one waits. It never rejects. */
  async release(): Promise<void> {
    const { isTaken, loss } = this;
    this.stop();
    if (isTaken && !loss && !this.environment.keepsLease?.())
      await settlesWithin(
        this.environment.clock,
        RUNS_OUT_MS,
        this.turn.run(() => this.erase()),
      );
    this.abandon();
  }

  /** Lets go without touching the device. */
  abandon(): void {
    this.stop();
    this.environment.holder.running.delete(this.epoch);
    this.account?.close();
    this.account = undefined;
  }

  /** Until the device takes the claim, a newcomer of this process finds us by the head, unless many devices have that. */
  private standBy(): void {
    const { format } = this;
    const { found } = this.head;
    if (!found || format.idIn || this.head.id === '' || isBlankHead(found)) return;
    this.standsAs = keyOf(found);
    this.environment.holder.running.set(this.standsAs, this.renew);
  }

  private stop(): void {
    this.environment.holder.running.delete(this.standsAs);
    this.state = 'over';
    this.sureUntil = 0;
    this.timer?.cancel();
    this.timer = undefined;
    this.environment.leaseGate?.delete(this);
    this.head.unwatch();
  }

  private admit(): Promise<void> | undefined {
    if (this.state === 'idle' || (this.state === 'held' && this.isSure)) return undefined;
    return this.state === 'held' ? this.prove() : this.renew().then(() => this.beat());
  }

  private beat(): void {
    if (!this.isTaken || this.loss || this.timer) return;
    const renewed = (): void => {
      this.timer = undefined;
      this.beat();
    };
    // A failure shows at the next request, which must prove the lease.
    this.timer = this.environment.clock.after(HEARTBEAT_MS, () => void this.tick().then(renewed, renewed));
    this.timer.unref?.();
  }

  private async tick(): Promise<void> {
    if (this.isPaused && this.state === 'held') await this.look();
    if (this.isPaused && this.answerBy === undefined) return;
    // The write guard refuses the first write after it has seen a claim.
    await this.renew().catch((error: Error) => (this.answerBy === undefined ? Promise.reject(error) : this.renew()));
  }

  private readonly renew = coalesced(() =>
    this.turn.run(async () => {
      const head = this.state === 'held' ? await this.lookSurely() : undefined;
      if (head && this.state === 'held') return this.write(this.plainIn(head), 'heartbeat');
      await this.claim().catch((error: unknown) => {
        throw error instanceof LeaseHeld && this.head.found ? this.lose(new SecondWriter()) : error;
      });
    }),
  );

  private async claim(): Promise<void> {
    const { format, environment } = this;
    const { clock, holder } = environment;
    this.requireTaken();
    if (this.state === 'held') return;
    invariant(this.turn.isLocked, 'a claim did not wait for its turn', environment);
    if (!this.head.found) await this.inspect();
    const before = recordIn(this.head.found!, format.place);
    await settlesWithin(clock, HEARTBEAT_MS, holder.note(this.epoch, 0));

    const asked = clock.now();
    const head = await this.head.read();
    this.requireTaken();
    const isRepeated = recordIn(head, format.place)?.epoch === this.epoch;
    if (!this.head.isAsFound(head, this.record))
      throw this.isAnothers(head) ? this.head.swapped() : inUse(format, head);
    // Before the claim hides who was there.
    environment.onLease?.(
      !before ? 'free' : holder.wasLeftHeld(before.epoch, before.count) ? 'inherited' : 'abandoned',
    );
    this.plain = format.place.strip(sectorIn(head, format.place));
    await this.write(this.plain, 'lease').catch((error: unknown) => {
      if (!this.loss) this.sureUntil = asked + HEARTBEAT_MS;
      throw error;
    });
    this.claimedAt = clock.now();

    // Whoever claimed between our read and our write is younger than that took, and so is its term.
    const tookMs = this.claimedAt - asked;
    const waitMs = tookMs < QUICK_CLAIM_MS ? QUICK_CLAIM_MS : Math.min(TERM_MS, Math.max(SHORTEST_TERM_MS, tookMs));
    const mustOutwait = isRepeated || ((this.head.isRuined || mayWake(before, environment)) && !this.options.hasFenced);
    const waiting = sleep(clock, DRIFT * (mustOutwait ? TERM_MS : waitMs));
    await Promise.all([waiting, this.flush()]);

    const askedAgain = clock.now();
    const after = await this.head.read();
    this.requireTaken();
    const stands = recordIn(after, format.place)?.epoch === this.epoch;
    if (!stands && after.equals(head) && !mayWake(before, environment)) throw new Outage('its device lost a write');
    if (!stands || !this.head.isAsFound(after, this.record)) throw inUse(format, after);
    this.state = 'held';
    holder.running.delete(this.standsAs);
    this.sureUntil = askedAgain + this.termAt(askedAgain);
    if (before && holder.cameBefore(before.epoch, this.epoch)) await this.forget(before.epoch);
  }

  /** An answer that took longer than a term may be from before a pause. If the next does too, the device is just slow. */
  private async lookSurely(): Promise<Buffer> {
    const first = await this.look();
    const head = this.isSure || this.state !== 'held' ? first : await this.look();
    this.lookedAt = this.environment.clock.now();
    return head;
  }

  private async look(): Promise<Buffer> {
    const { witness } = this;
    const { reached } = this.own;
    const asked = this.environment.clock.now();
    this.requireTaken();
    try {
      const [head] = await Promise.all([this.head.read(), witness?.()]);
      this.hasLookFailed = false;
      this.requireTaken();
      if (this.judge(head, reached) === 'ours') this.sureUntil = Math.max(this.sureUntil, asked + this.termAt(asked));
      return head;
    } catch (error) {
      this.hasLookFailed = true;
      throw error instanceof SecondWriter ? this.lose(error) : error;
    }
  }

  private judge(head: Buffer, reached: number | undefined): 'ours' | 'claimed' {
    const { format, epoch } = this;
    const record = recordIn(head, format.place);
    const stamp = format.stampIn?.(head);
    const isStampRight = reached === undefined || (stamp !== undefined && isSameEpoch(stamp, this.stamp));
    // A heartbeat of the holder before us may land late. If only the lease is gone, the next heartbeat puts it back.
    const isOurs = record
      ? record.epoch === epoch || this.environment.holder.cameBefore(record.epoch, epoch)
      : this.witness !== undefined;
    // Our answer may have come too late, and have landed on the lease of a holder that has written since.
    if (this.environment.clock.now() >= (this.answerBy ?? Infinity)) throw new SecondWriter();
    if (isOurs && isStampRight) {
      if (reached !== undefined && generationOf(stamp!) < reached) {
        this.sureUntil = 0;
        throw new Outage(`its device now holds an older copy of the metadata of this ${format.kind}`);
      }
      this.head.id = idIn(head, format) ?? this.head.id;
      return this.answerBy === undefined ? 'ours' : 'claimed';
    }
    if (record && isStampRight && this.isSure && !this.isAnothers(head)) {
      this.answerBy ??= this.sureUntil;
      return 'claimed';
    }
    this.sureUntil = 0;
    throw this.isAnothers(head) ? this.head.swapped() : new SecondWriter();
  }

  /** Whether another disk stands where ours was, which passes if ours is put back. */
  private isAnothers(head: Buffer): boolean {
    const ours = this.isStamped ? idOf(this.stamp) : this.head.id;
    const present = idIn(head, this.format);
    if (ours === undefined) return this.state === 'held' && isZero(head);
    return present === undefined || (present !== '' && ours !== '' && present !== ours);
  }

  private termAt(time: number): number {
    return Math.min(TERM_MS, Math.max(SHORTEST_TERM_MS, time - this.claimedAt));
  }

  private replace(plain: Buffer): Promise<void> {
    if (this.state === 'idle') return this.lower.write(this.offset, plain, 'metadata');
    if (!this.format.place.isShared && plain.equals(this.plain)) return Promise.resolve();
    return this.turn.run(async () => {
      if (!this.isSure) await this.lookSurely();
      await this.write(plain, 'lease');
      this.plain = Buffer.from(plain);
    });
  }

  private async write(plain: Buffer, kind: WriteKind): Promise<void> {
    this.requireTaken();
    invariant(kind !== 'heartbeat' || this.state === 'held', 'a lease that is not held was renewed', this.environment);
    const { answerBy } = this;
    this.count = (this.count + 1) % COUNTS;
    this.isFlushed = false;
    // A disk with large sectors mends a bad one only if all of it is written.
    if (this.head.isRuined) await this.lower.write(this.head.start, Buffer.alloc(HEAD_BYTES), 'lease');
    await this.lower.write(this.offset, this.format.place.encode(plain, this.record), kind).catch((error: unknown) => {
      throw error instanceof SecondWriter ? this.lose(error) : error;
    });
    this.writtenCount = this.count;
    if (answerBy !== undefined && this.environment.clock.now() < answerBy) this.answerBy = undefined;
  }

  private async erase(): Promise<void> {
    const { clock, holder } = this.environment;
    invariant(!this.loss, 'a lease that is lost was to be erased', this.environment);
    const asked = clock.now();
    const head = await this.head.read();
    const { place } = this.format;
    if (recordIn(head, place)?.epoch !== this.epoch) return;
    const plain = this.plainIn(head);
    const left = Buffer.from(head);
    left.set(plain, place.offset);
    await settlesWithin(clock, HEARTBEAT_MS, holder.noteHead(keyOf(left)));
    if (!holder.running.has(this.epoch) || clock.now() - asked >= TERM_MS) return;
    await this.lower.write(this.offset, plain, 'metadata');
    await this.flush();
    await this.forget(this.epoch);
  }

  private get record(): LeaseRecord {
    return { ...this.environment.holder.name, epoch: this.epoch, count: this.count };
  }

  private plainIn(head: Buffer): Buffer {
    const { place } = this.format;
    return place.isShared ? place.strip(sectorIn(head, place)) : this.plain;
  }

  /** A copy of the disk from before this flush shows a lower count. The last heartbeat may not have reached the disk. */
  private noteCount(count: number): void {
    if (this.state !== 'held' || count - 1 === this.notedCount) return;
    this.notedCount = count - 1;
    void this.environment.holder.note(this.epoch, Math.max(0, count - 1));
  }

  private async forget(epoch: number): Promise<void> {
    const { clock, holder } = this.environment;
    await settlesWithin(clock, HEARTBEAT_MS, holder.note(epoch, null));
  }

  private lose(loss: SecondWriter): SecondWriter {
    if (this.loss || !this.isTaken) return loss;
    this.loss = loss;
    this.sureUntil = 0;
    this.environment.holder.running.delete(this.epoch);
    this.environment.log.warn(`the ${this.format.kind} has lost its lease: ${loss.message}`);
    this.onLoss(loss);
    return loss;
  }

  private requireTaken(): void {
    if (this.loss) throw this.loss;
    if (!this.isTaken) throw new Outage('its table has closed');
  }

  /** A loss of the owner's writes is for the owner to hear of. */
  private flush(): Promise<void> {
    this.isFlushed = true;
    return new Handle(this.lower, 'never').flush();
  }
}
