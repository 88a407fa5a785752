import type { Extent } from '../block/block-device.js';
import type { Pipe } from '../runtime/pipe.js';
import type { GuardedDisk } from './guarded-disk.js';
import type { Route } from './route.js';
import { paint } from './sectors.js';
import type { Settler } from './settler.js';

/** Shows the disk as its clients have written it, also where it lacks content that is owed or shielded. */
export class Reads {
  constructor(
    private readonly guard: GuardedDisk,
    private readonly settler: Settler,
  ) {}

  read(route: Route, offset: number, into: Buffer, pipe?: Pipe): Promise<void> {
    const reading = this.guard.send(route, into.length, (device) => device.read(offset, into, pipe?.emptied()));
    if (this.guard.doubts.isEmpty && this.guard.debts.owed.isEmpty && this.guard.unflushed.bytes === 0) return reading;
    return this.patch(route, reading, offset, into, pipe);
  }

  async extents(route: Route, offset: number, length: number): Promise<Extent[]> {
    const range = { start: offset, end: offset + length };
    const isRemembered = (): boolean =>
      this.guard.debts.owed.within(range).length + this.guard.doubts.lateIn(range).length > 0;
    const wasRemembered = isRemembered();
    const { changes } = this.guard.debts;
    const extents = await this.guard.send(route, 0, (device) => device.extents(offset, length));
    // A cache was lost meanwhile, and the answer may be from before its writes were sent again.
    const isStale = this.guard.debts.changes !== changes;
    return isStale || wasRemembered || isRemembered() ? [{ length, hole: false }] : extents;
  }

  private async patch(route: Route, reading: Promise<void>, offset: number, into: Buffer, pipe?: Pipe): Promise<void> {
    const { debts, doubts } = this.guard;
    const range = { start: offset, end: offset + into.length };
    const { changes } = debts;
    const owed = debts.owed.within(range);
    const late = doubts.lateIn(range);
    // Only bytes in the buffer can be painted over.
    const filled = pipe && owed.length + late.length > 0 ? reading.then(() => void pipe.spill()) : reading;
    await (late.length > 0 ? this.patchLate(filled, offset, into) : filled);
    if (debts.unseen.within(range).length > 0) await this.settler.lookFirst(route);
    // A cache was lost during the read, which may have seen the disk without it.
    if (debts.changes !== changes) return this.read(route, offset, into, pipe);
    for (const debt of owed) if (debt.content !== 'unknown') paint(debt, offset, into);
    if (late.length > 0) doubts.pin(offset, into, late);
  }

  /** Paints the newest content over what a late write may have put in the range. */
  async patchLate(reading: Promise<void>, offset: number, into: Buffer): Promise<void> {
    const range = { start: offset, end: offset + into.length };
    const late = this.guard.doubts.lateIn(range);
    const newest = this.guard.doubts.shielded.within(range);
    await reading;
    if (this.guard.doubts.patch(offset, into, late, newest)) this.guard.doubts.askForReview();
  }
}
