import { isZero } from '../block/block-device.js';
import { clip, Overlay, type Patch, type Range } from '../block/overlay.js';
import { isFrom, readableParts, runsOf } from './sectors.js';
import type { Debt } from './unflushed.js';

/**
 * What a sector of a debt turns out to hold: the debt's own bytes, `older` ones that we wrote, zeros, or `other` bytes.
 * The last are what a lost cache has laid bare, or what another host has written since. Nothing tells which.
 */
export type Finding = 'present' | 'older' | 'zeros' | 'other';

const WORST_FIRST: readonly Finding[] = ['other', 'zeros', 'older', 'present'];

/** Acknowledged content that the disk may lack. Reads see it, and no flush succeeds before it is written or given up. */
export class Debts {
  readonly owed = new Overlay<Debt>();
  /** The part of that which may be sent only after a look at the disk. */
  readonly unseen = new Overlay<Debt>();
  /** Counts the changes that make a read or a flush under way worthless. */
  changes = 0;

  add(debts: readonly Debt[], needsLook: boolean): void {
    for (const debt of debts) {
      this.owed.put(debt);
      if (needsLook || debt.isOrphan) this.unseen.put(debt);
    }
    if (debts.length > 0) this.changes++;
  }

  /** Call once a newer write is acknowledged. */
  repay(patch: Patch): void {
    for (const overlay of [this.owed, this.unseen]) {
      if (patch.content !== 'unknown') overlay.erase(patch);
      else if (!overlay.isEmpty) {
        overlay.put(patch);
        for (const owed of overlay.within(patch)) if (owed.content === 'unknown') overlay.erase(owed);
      }
    }
  }

  drop(range: Range): void {
    this.owed.erase(range);
    this.unseen.erase(range);
    this.changes++;
  }

  /** Another host may have been at the disk. */
  distrust(): void {
    this.add(this.owed.first(Infinity), true);
  }

  orphan(range: Range): void {
    const orphans = this.owed.within(range).map((debt) => ({ ...debt, isOrphan: true }));
    this.add(orphans, true);
  }

  /** A discard is only a hint, so one that needs a look is dropped instead. */
  toLookAt(): Debt[] {
    for (const debt of this.unseen.first(Infinity)) if (debt.content === 'unknown') this.drop(debt);
    return this.unseen.first(Infinity).flatMap(readableParts);
  }
}

/** Zeros count as ours only if a `late` write would have put them there. A large sector counts as its worst part. */
export function compare(
  debt: Debt,
  found: Buffer,
  older: readonly Patch[],
  late: readonly Patch[],
  sectorSize: number,
): [Debt, Finding][] {
  const judge = (at: number, sector: Buffer): Finding => {
    if (isFrom(debt, at, sector)) return 'present';
    if (late.some((write) => isFrom(write, at, sector))) return 'older';
    if (older.some((version) => version.data && isFrom(version, at, sector)) && !isZero(sector)) return 'older';
    return isZero(sector) ? 'zeros' : 'other';
  };
  const judgeWhole = (at: number, sector: Buffer): Finding => {
    const parts = runsOf(at, sector, judge);
    return WORST_FIRST.find((finding) => parts.some(({ verdict }) => verdict === finding))!;
  };
  return runsOf(debt.start, found, judgeWhole, sectorSize).map((run) => [clip(debt, run), run.verdict]);
}
