import {
  GiB,
  MiB,
  type PathDevice,
  readBytes,
  roundDown,
  roundUp,
  SECTOR,
  type WriteKind,
} from '../block/block-device.js';
import { carryOut, clip, EVERYTHING, type Patch, type Range } from '../block/overlay.js';
import { type Pages, stepToPageEnd } from '../block/pages.js';
import { inParts } from '../block/parts.js';
import { RangeLock } from '../block/range-lock.js';
import { reportedElsewhere } from '../runtime/dropped.js';
import { deferred } from '../runtime/async.js';
import { codeOf, DoubtfulWrite, Outage, StackError, Unproven } from '../runtime/errors.js';
import { InFlight } from '../runtime/in-flight.js';
import { invariant } from '../runtime/invariant.js';
import { Contact, PROMPT_MS } from './contact.js';
import { Debts } from './debts.js';
import { Doubts } from './doubts.js';
import type { GuardedDisk, GuardHost } from './guarded-disk.js';
import { LeaseSectors } from './lease-sectors.js';
import { areOfTwoDisks } from './names.js';
import { Reads } from './reads.js';
import { MAX_RECORD_BYTES, type Ring, type RingEntry, State } from './ring/index.js';
import type { Route } from './route.js';
import { unlessUnreadable } from './sectors.js';
import { Settler } from './settler.js';
import { type Ticket, Tickets, withdrawnOr } from './tickets.js';
import { type Debt, UnflushedWrites } from './unflushed.js';

/** Keeps a range in doubt small enough for its newer content to fit in memory. */
const MAX_RANGE = 128 * MiB;
/** A discard takes a longer step to free a page of up to this size. */
const MAX_PAGE = GiB;

interface Change {
  readonly patch: Debt;
  readonly kind: WriteKind | undefined;
  readonly isStillWanted: () => boolean;
  /** Its record, from the first attempt until it is acknowledged. */
  entry: RingEntry | undefined;
  /** Among those that have been sent. */
  id: number | undefined;
}

/** Stands between one disk and all that write to it, whichever way they take. index.ts lists what it guarantees. */
export class WriteGuard implements GuardedDisk {
  lossCount = 0;
  /** Overlapping writes run one at a time, so the order of acknowledgement is the order on the disk. */
  readonly order = new RangeLock();
  /** Held while a large sector is read and written again around a small write. */
  readonly realigning = new RangeLock();
  readonly debts = new Debts();
  readonly tickets = new Tickets();
  readonly doubts: Doubts;
  readonly unflushed: UnflushedWrites;
  readonly leases: LeaseSectors;
  readonly contact: Contact;
  readonly settler: Settler;
  readonly reads: Reads;
  readonly ring: Ring;
  /** Counts the writes that were acknowledged. */
  sequence = 0;
  /** It keeps its own writes to whole sectors too, for the reasons that `guardedIo` gives. */
  sectorSize = SECTOR;
  /** Counts those of all paths. */
  private hangUps = 0;
  private readonly lastHangUp = new WeakMap<PathDevice, number>();
  /** Those under which its inherited writes were made. Their paths may not be back yet. */
  private readonly formerNames = new Set<string>();
  /** No client that began later has made any of those. */
  private latestFormerStart = -1;
  /** Those that have been sent, until they end. */
  private readonly sent = new InFlight<Change>();
  /** Set from the start of a hand-over. It resolves with nothing if that is put off. */
  private heir: Promise<WriteGuard | undefined> | undefined;
  private proving: Promise<void> | undefined;

  constructor(
    readonly host: GuardHost,
    names: readonly string[],
  ) {
    const { clock, rings } = host;
    this.ring = rings.create({ names });
    this.unflushed = new UnflushedWrites(this.ring, host);
    this.leases = new LeaseSectors(clock);
    this.contact = new Contact(clock);
    this.settler = new Settler(this);
    this.reads = new Reads(this, this.settler);
    this.doubts = new Doubts(this.ring, {
      clock,
      order: this.order,
      sectorSize: () => this.sectorSize,
      now: () => rings.store.now(),
      onReviewDue: () => this.settler.inBackground(),
    });
  }

  /** Takes over what earlier guards of the disk have left under the `names` that it has just got. */
  inherit(names: readonly string[], allNames: readonly string[]): void {
    const { rings } = this.host;
    this.ring.relabel({ names: allNames });
    for (const leftover of rings.leftFor(names)) {
      if (areOfTwoDisks(leftover.label.names, allNames)) continue;
      const patches = leftover.patches();
      for (const name of leftover.label.names) this.formerNames.add(name);
      this.latestFormerStart = Math.max(this.latestFormerStart, leftover.label.latestStart ?? -1);
      this.doubts.inherit(patches);
      const debts = patches.filter(({ state }) => state === State.UNFLUSHED);
      const since = this.sequence;
      for (const patch of debts) {
        const entry = this.ring.append(patch, State.UNFLUSHED, ++this.sequence);
        this.unflushed.add(entry, this.sequence, undefined, patch);
        if (!entry.slab.isKept) this.settler.noteUnrecorded();
      }
      const { isInherited } = leftover;
      const owed = this.unflushed.writtenThrough(undefined, since);
      this.debts.add(
        owed.map((debt) => ({ ...debt, isInherited, isOrphan: !isInherited })),
        true,
      );
      leftover.remove();
    }
  }

  /** Follows a path's connection. Returns what ends that. */
  watch(device: PathDevice): () => void {
    this.contact.up(device);
    const unwatch = device.watchLoss?.(() => {
      this.lastHangUp.set(device, ++this.hangUps);
      this.contact.down(device);
    });
    return () => unwatch?.();
  }

  /** A client has gone that wrote to the range. */
  orphan({ start, end }: Range): void {
    // The rest of a large sector could not be sent again by itself.
    const range = { start: roundDown(start, this.sectorSize), end: roundUp(end, this.sectorSize) };
    this.unflushed.orphan(range);
    this.debts.orphan(range);
  }

  /** The operator takes the disk as it is. What it lacks is a loss, and is not written to it. */
  accept(): void {
    this.orphan(EVERYTHING);
    this.doubts.unshield(EVERYTHING);
  }

  /** The disk is another's now, or another disk, so nothing that is remembered may be sent. Writes must fail meanwhile. */
  disown(): Promise<void> {
    return this.order.hold(EVERYTHING.start, EVERYTHING.end, async () => {
      if (this.settler.forgetAll()) this.noteLoss();
      this.debts.drop(EVERYTHING);
      this.doubts.unshield(EVERYTHING);
      this.leases.forget(() => true);
    });
  }

  /**
   * Gives way to another guard of the same disk: it settles its writes, and calls `move`, which closes it. Later writes go to
   * the heir. Resolves with false if that must wait for a path.
   */
  async handOver(heir: WriteGuard, route: Route, move: () => void): Promise<boolean> {
    const { start, end } = EVERYTHING;
    const decision = deferred<WriteGuard | undefined>();
    this.heir = decision.promise;
    await this.order.whenFree(start, end);
    const failure = await this.settler.flush(route).then(() => undefined, codeOf);
    if (failure && (failure === 'EAGAIN' || !route.hasLivePath)) {
      this.heir = undefined;
      decision.resolve(undefined);
      return false;
    }
    await this.order.hold(start, end, async () => {
      if (this.settler.forgetAll() && failure) this.noteLoss();
      this.debts.drop(EVERYTHING);
      move();
      // Large sectors that are being rewritten under our lock come first.
      void heir.realigning.hold(start, end, async () => this.realigning.whenFree(start, end));
    });
    decision.resolve(heir);
    return true;
  }

  /** What is not settled stays in the ring, for the disk's next guard. */
  close(): void {
    const { log, rings } = this.host;
    this.settler.stop();
    this.unflushed.close();
    for (const { start, end } of this.doubts.dangers)
      log.warn(`closed while a write to bytes ${start}-${end - 1} may still land`);
    // A lease that was abandoned may have a write under way. Its record is the next guard's, which takes it as in doubt.
    for (const change of this.sent.values()) change.entry = undefined;
    if (this.unflushed.bytes > 0 || !this.doubts.isEmpty || this.sent.size > 0) rings.leave(this.ring);
    else this.ring.remove();
    this.doubts.stop();
  }

  write(route: Route, start: number, data: Buffer, kind?: WriteKind, ticket?: Ticket): Promise<void> {
    const patch: Patch = { start, end: start + data.length, content: 'data', data };
    if (data.length <= MAX_RECORD_BYTES) return this.change(route, patch, kind, ticket);
    return inParts(start, patch.end, MAX_RECORD_BYTES, (from, end) =>
      this.change(route, clip(patch, { start: from, end }), kind && 'metadata', ticket),
    );
  }

  /** All steps share one ticket, so that none follows once the client has gone. */
  async changeRange(
    route: Route,
    from: number,
    to: number,
    content: Patch['content'],
    ticket = this.tickets.issue({ start: from, end: to }),
  ): Promise<void> {
    for (let start = from, end; start < to; start = end) {
      end = Math.min(to, endOfStep(start, content === 'unknown' ? route.pages : undefined));
      await this.change(route, { start, end, content, data: undefined }, undefined, ticket);
    }
  }

  /** Sends a request that changes nothing. */
  send<T>(route: Route, bytes: number, attempt: (device: PathDevice) => Promise<T>): Promise<T> {
    return route.send(bytes, (device) => {
      const sentAt = this.noticeGap(device);
      return attempt(device).then((result) => {
        this.noteAnswer(device, sentAt);
        return result;
      });
    });
  }

  /**
   * Sends a change whose range the caller holds. `isStillWanted` is asked just before each attempt, since anything may have
   * happened while it waited for a path.
   */
  async put(route: Route, patch: Debt, kind: WriteKind | undefined, isStillWanted: () => boolean): Promise<void> {
    const change: Change = { patch, kind, isStillWanted, entry: undefined, id: undefined };
    try {
      await this.sendChange(route, change);
    } finally {
      this.end(change);
    }
  }

  /** The path has the patch, and a flush of that path will make it durable. This takes the entry over. */
  acknowledge(
    patch: Debt,
    entry: RingEntry,
    device: PathDevice,
    isHeartbeat = false,
    lossCount = device.lossCount,
  ): void {
    const sequence = ++this.sequence;
    this.doubts.shield(patch);
    if (!this.debts.owed.isEmpty) this.debts.repay(patch);
    // An older write must learn that it has been overwritten. Zeros and discards may bypass a disk's rule for writes.
    const isDurable = patch.data !== undefined && device.traits.writesThrough && this.unflushed.bytes === 0;
    const isKept = !isDurable && !this.settler.hasUnkept && (!isHeartbeat || this.unflushed.bytes > 0);
    if (isKept) {
      entry.mark(isHeartbeat || this.host.ownerOf(patch)?.keepsWrites ? State.PAST : State.UNFLUSHED, sequence);
      this.unflushed.add(entry, sequence, device, patch);
    } else this.ring.release(entry);
    if (isKept || !isHeartbeat) this.settler.written(device, lossCount, isKept && !entry.slab.isKept);
    if (isHeartbeat && this.leases.wantsFlush) this.settler.inBackground();
  }

  /** Gives up on acknowledged content. Whoever may have written it hears of that at a flush. */
  giveUp(debts: readonly Debt[], cause = 'another host may have written there since'): void {
    for (const debt of debts) {
      this.debts.drop(debt);
      this.doubts.unshield(debt);
    }
    const { losses } = this.host.rings;
    if (debts.some(({ isInherited }) => isInherited))
      for (const name of new Set([...this.ring.label.names, ...this.formerNames]))
        losses.addInherited(name, this.latestFormerStart);
    if (debts.some(({ isInherited }) => !isInherited)) this.noteLoss();
    if (debts.length > 0) this.host.log.warn(`the disk lacks writes that were not flushed, and ${cause}`);
  }

  /** Resolves with what the disk holds. */
  async look(route: Route, { start, end }: Range): Promise<{ found: Buffer; device: PathDevice }> {
    return this.send(route, end - start, async (device) => {
      if (this.leases.needsProof) await this.proveLeases(device);
      return { found: await readBytes(device, start, end - start), device };
    });
  }

  /** After a long silence, a connection that seems to stand may be cut off too. Only a prompt answer shows that it is not. */
  async sound(route: Route, offset: number): Promise<void> {
    const { clock } = this.host;
    await this.send(route, SECTOR, async (device) => {
      const sentAt = clock.now();
      await readBytes(device, offset, SECTOR).catch(unlessUnreadable);
      if (clock.now() - sentAt > PROMPT_MS) this.settler.afterGap();
    });
  }

  /** Whether the range's owner has a lease on this disk that is known to be still its own. */
  isLeased(range: Range): boolean {
    const owner = this.host.ownerOf(range);
    return !!owner && this.leases.offsets.some((start) => this.host.ownerOf({ start, end: start + SECTOR }) === owner);
  }

  noteLoss(): void {
    this.lossCount++;
    this.host.onLoss();
  }

  private async change(
    route: Route,
    patch: Patch,
    kind: WriteKind | undefined,
    ticket = this.tickets.issue(patch),
  ): Promise<void> {
    const { settler } = this;
    if (settler.isFull) await settler.makeRoom(route, patch);
    while (this.heir) {
      const heir = await this.heir;
      const withdrawal = ticket();
      if (withdrawal) throw withdrawal;
      if (heir) return heir.change(route, patch, kind);
    }
    if (!this.doubts.hasRoomFor(patch)) throw new Outage('too many writes are in doubt; kill the gateway that hangs');
    const held = this.order.acquire(patch.start, patch.end);
    let refusal: StackError | undefined;
    const isStillWanted = (): boolean => !(refusal = ticket() ?? this.unproven(patch, kind));
    const change: Change = { patch, kind, isStillWanted, entry: undefined, id: undefined };
    try {
      if (held.granted) await held.granted;
      await this.sendChange(route, change);
    } catch (error) {
      throw withdrawnOr(error, ticket);
    } finally {
      this.end(change);
      this.order.release(held);
    }
    if (refusal) throw refusal;
    if (settler.mustFlush) await settler.flush(route);
  }

  private end(change: Change): void {
    if (change.id !== undefined) this.sent.delete(change.id);
    if (change.entry) this.unflushed.addFailed(change.entry, change.patch);
  }

  private sendChange(route: Route, change: Change): Promise<void> {
    return route.send(change.patch.data?.length ?? 0, (device) => this.attempt(change, device), true);
  }

  private async attempt(change: Change, device: PathDevice): Promise<void> {
    const { patch, kind } = change;
    const isLease = kind === 'lease' || kind === 'heartbeat';
    let sentAt = this.noticeGap(device);
    if (this.leases.needsProof) {
      await this.proveLeases(device);
      sentAt = this.host.clock.now();
    }
    if (!change.isStillWanted()) return;
    invariant(!this.order.isEmpty, 'a write was to be sent while its range was not held');
    const hangUps = this.hangUps;
    const { failedFlushes } = this.settler;
    const { lossCount } = device;
    if (!isLease) this.leases.overwrite(patch);
    const onLeaseWritten = isLease
      ? this.leases.sending(patch.start, patch.data!, device.traits.sectorSize)
      : undefined;
    change.entry ??= this.ring.append(patch, State.IN_FLIGHT, 0);
    change.id ??= this.sent.add(change);
    try {
      await carryOut(patch, device, kind);
    } catch (error) {
      if (error instanceof DoubtfulWrite) this.doubts.add(patch, error);
      throw error;
    }
    if (!change.entry) throw new StackError('ESHUTDOWN', 'the disk was closed during the write');
    this.noteAnswer(device, sentAt);
    this.acknowledge(patch, change.entry, device, kind === 'heartbeat', lossCount);
    change.entry = undefined;
    if (!this.doubts.isEmpty && this.doubts.lateIn(patch).length > 0)
      device.allowLate?.(patch.start, patch.end, (offset) => this.doubts.sectorsAt(offset));
    onLeaseWritten?.(this.sequence);
    // The answer and the hang-up came together.
    if (this.hangUps > hangUps && (this.lastHangUp.get(device) ?? 0) > hangUps) this.settler.replay(device);
    else if (this.settler.failedFlushes > failedFlushes) this.settler.replay(device);
  }

  /** The proof is left to the writer, since its read may have to wait for this very write to end. */
  private unproven(patch: Patch, kind: WriteKind | undefined): Unproven | undefined {
    const gate = kind === 'lease' ? undefined : this.host.doubtedLeases(patch);
    return gate && new Unproven(() => gate.prove());
  }

  /** Returns the time. */
  private noticeGap(device: PathDevice): number {
    const now = this.host.clock.now();
    if (this.contact.isAfterGap(device, now)) this.settler.afterGap();
    return now;
  }

  private noteAnswer(device: PathDevice, sentAt: number): void {
    const now = this.host.clock.now();
    if (this.contact.wasHeldUp(sentAt, now)) this.settler.afterGap();
    this.contact.answered(device, now);
  }

  private async proveLeases(device: PathDevice): Promise<void> {
    // Another path's failure is not this one's.
    while (this.proving) await this.proving.catch(reportedElsewhere);
    if (!this.leases.needsProof) return;
    const disk = {
      read: (offset: number, into: Buffer) => this.reads.patchLate(device.read(offset, into), offset, into),
    };
    this.proving = this.leases.prove(disk).then((taken) => taken.forEach((start) => this.onLeaseTaken(start)));
    await this.proving.finally(() => (this.proving = undefined));
  }

  /** The owner reads its lease before it writes again, and decides for itself. */
  private onLeaseTaken(start: number): void {
    const owner = this.host.ownerOf({ start, end: start + SECTOR });
    const isIts = (range: Range): boolean => this.host.ownerOf(range) === owner;
    if (!owner) return;
    this.tickets.refuseEarlier((patch) =>
      isIts(patch) ? new Outage('another writer has been at its lease') : undefined,
    );
    this.settler.afterGap();
    this.giveUp(this.debts.owed.first(Infinity).filter(isIts));
    for (const patch of this.doubts.shielded.first(Infinity).filter(isIts)) this.doubts.unshield(patch);
  }
}

function endOfStep(start: number, pages: Pages | undefined): number {
  if (!pages?.bytes || pages.bytes > MAX_PAGE) return roundDown(start, MAX_RANGE) + MAX_RANGE;
  return start + stepToPageEnd(pages, start, Math.max(MAX_RANGE, pages.bytes));
}
