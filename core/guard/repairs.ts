import type { PathDevice } from '../block/block-device.js';
import { clip, type Patch } from '../block/overlay.js';
import { codeOf, isDiskRefusal } from '../runtime/errors.js';
import { invariant } from '../runtime/invariant.js';
import { walk } from '../runtime/walk.js';
import { compare } from './debts.js';
import type { GuardedDisk } from './guarded-disk.js';
import { MAX_RECORD_BYTES, State } from './ring/index.js';
import type { Route } from './route.js';
import { unlessUnreadable } from './sectors.js';
import type { Debt } from './unflushed.js';

const AT_ONCE = 32;
/** An array's hardware fault may pass. A sector that refuses a write for longer must not fail every flush for ever. */
const BAD_SECTOR_MS = 60_000;

/** Writes remembered content again, where the range is still ours. */
export class Repairs {
  /** Cleared after a failed flush, until one succeeds. Linux keeps the pages that it could not write, and reads still show them. */
  trustsReads = true;
  private reviews = 0;
  /** Since when a bad sector has kept a debt from being repaid. */
  private refusedSince: number | undefined;

  constructor(
    private readonly guard: GuardedDisk,
    /** Counts the times in which another host may have written. */
    private readonly gaps: () => number,
  ) {}

  get isReviewing(): boolean {
    return this.reviews > 0;
  }

  /** Resolves once nothing is owed. */
  async repay(route: Route): Promise<void> {
    const { debts, order, contact } = this.guard;
    while (!debts.owed.isEmpty) {
      if (contact.isSilent) await this.guard.sound(route, debts.owed.first(1)[0]!.start);
      await this.lookFirst(route);
      await walk(debts.owed.first(AT_ONCE), AT_ONCE, (range) =>
        order.hold(range.start, range.end, async () => {
          for (const debt of debts.owed.within(range)) await this.rewrite(route, debt);
        }),
      );
    }
    this.refusedSince = undefined;
  }

  /**
   * Decides about each debt that may not be sent blindly. It is sent over bytes that we wrote before. It is sent over zeros
   * too, unless anything suggests another writer. Otherwise it is given up, unless its owner's lease has held.
   */
  async lookFirst(route: Route): Promise<void> {
    const { guard } = this;
    const { debts } = guard;
    while (!debts.unseen.isEmpty) {
      const wanted = debts.toLookAt();
      const gaps = debts.changes;
      const found = { older: [] as Debt[], zeros: [] as Debt[], other: [] as Debt[] };
      await walk(wanted, AT_ONCE, (range) =>
        guard.order.hold(range.start, range.end, async () => {
          for (const debt of debts.unseen.within(range)) await this.lookAt(route, debt, found);
        }),
      );
      // What a newer write has covered meanwhile is no longer in question.
      const stillOwed = (some: Debt[]): Debt[] => some.flatMap((debt) => debts.unseen.within(debt));
      if (debts.changes !== gaps) continue;
      const lost = stillOwed(found.other);
      const overZeros = stillOwed(found.zeros);
      for (const debt of lost.length > 0 ? found.older : [...found.older, ...overZeros]) debts.unseen.erase(debt);
      guard.giveUp(lost.length > 0 ? [...lost, ...overZeros] : []);
    }
  }

  /** Puts right what late writes have overwritten. Resolves with what to call once that is durable. */
  async review(route: Route): Promise<() => void> {
    const { guard } = this;
    const { doubts } = guard;
    const { patches, end } = doubts.beginReview();
    this.reviews++;
    try {
      await walk(patches, AT_ONCE, (range) =>
        guard.order.hold(range.start, range.end, async () => {
          for (const patch of doubts.shielded.within(range)) await this.repair(route, patch);
        }),
      );
    } catch (error) {
      doubts.needsReview = true;
      throw error;
    } finally {
      this.reviews--;
    }
    return end;
  }

  private async lookAt(route: Route, debt: Debt, found: Record<'older' | 'zeros' | 'other', Debt[]>): Promise<void> {
    const { guard } = this;
    const seen = await guard.look(route, debt).catch(unlessUnreadable);
    const mayBeSent = !debt.isOrphan;
    if (!seen) return void found[mayBeSent ? 'older' : 'other'].push(debt);
    const findings = compare(
      debt,
      seen.found,
      guard.unflushed.versionsOf(debt),
      guard.doubts.lateIn(debt),
      guard.sectorSize,
    );
    const isLeased = mayBeSent && !debt.isInherited && guard.isLeased(debt);
    for (const [part, finding] of findings) {
      if (finding === 'present' && this.trustsReads) this.keep(part, seen.device);
      else if (finding === 'present') found[mayBeSent ? 'older' : 'other'].push(part);
      else if (isLeased) found.older.push(part);
      // After a restart nothing says that a blank disk is the one that was written.
      else found[!mayBeSent || (debt.isInherited && finding === 'zeros') ? 'other' : finding].push(part);
    }
  }

  /** It is there, but perhaps only in a cache. */
  private keep(debt: Debt, device: PathDevice): void {
    const { guard } = this;
    for (const part of guard.debts.unseen.within(debt))
      guard.acknowledge(part, guard.ring.append(part, State.IN_FLIGHT, 0), device);
  }

  private async rewrite(route: Route, debt: Debt): Promise<void> {
    const { owed, unseen } = this.guard.debts;
    invariant(
      !debt.isOrphan || unseen.within(debt).length > 0,
      'a write was to be sent again for a client that has gone',
    );
    const isCleared = (): boolean => unseen.within(debt).length === 0 && owed.within(debt).length > 0;
    const part = debt.data ? clip(debt, { start: debt.start, end: debt.start + MAX_RECORD_BYTES }) : debt;
    const kind = this.guard.leases.has(part.start) ? 'lease' : undefined;
    await this.guard.put(route, part, part.data && kind, isCleared).catch((error: unknown) => {
      if (debt.content !== 'unknown' && this.isRefusedForGood(error))
        return this.guard.giveUp([part], 'a bad sector refuses them');
      // A discard is only a hint, so one that is refused this time must not keep every flush from succeeding.
      if (debt.content !== 'unknown' || !isDiskRefusal(error)) throw error;
      owed.erase(debt);
    });
  }

  private isRefusedForGood(error: unknown): boolean {
    if (codeOf(error) !== 'ENODATA') return false;
    const now = this.guard.host.clock.now();
    this.refusedSince ??= now;
    return now - this.refusedSince >= BAD_SECTOR_MS;
  }

  private async repair(route: Route, patch: Patch): Promise<void> {
    const { guard } = this;
    for (let isDone = false; !isDone;) {
      const gaps = this.gaps();
      const seen = await guard.look(route, patch).catch(unlessUnreadable);
      const isCurrent = (): boolean => this.gaps() === gaps && guard.doubts.shielded.within(patch).length > 0;
      for (const part of seen ? guard.doubts.overwritten(patch, seen.found) : [])
        await guard.put(route, part, part.data && guard.leases.has(part.start) ? 'lease' : undefined, isCurrent);
      isDone = this.gaps() === gaps;
    }
  }
}
