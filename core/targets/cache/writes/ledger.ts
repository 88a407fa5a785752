import { SECTOR } from '../../../block/block-device.js';
import { Handle, settleLeftovers } from '../../../block/handle.js';
import { Lease } from '../../../formats/ownership/lease.js';
import { EntryTable, readShape, WRITECACHE_LEASE } from '../../../formats/writecache/entry-table.js';
import { Mutex } from '../../../runtime/async.js';
import { invalid, Outage, StackError } from '../../../runtime/errors.js';
import type { TargetContext } from '../../../target-api/target.js';
import { type Changes, NONE, Slots } from '../tiers/index.js';
import type { WritecacheLine } from './table-line.js';

/** A writecache's table of entries, and the slots that it describes. Every mapped slot is dirty. */
export class WritecacheLedger {
  readonly slots: Slots;
  private readonly losses: Handle;
  private readonly turn = new Mutex();
  private isReleased = false;

  private constructor(
    readonly table: EntryTable,
    readonly lease: Lease,
    private readonly isBlank: boolean,
    line: WritecacheLine,
  ) {
    [this.slots, this.losses] = [new Slots(table.slots), new Handle(line.fast.device, 'until taken')];
  }

  /** Only reads. */
  static async load(line: WritecacheLine, context: TargetContext): Promise<WritecacheLedger> {
    const lease = new Lease(WRITECACHE_LEASE, line.fast.device, context, { start: line.start });
    const { device } = lease;
    for (const lower of [line.fast, line.origin]) await settleLeftovers(lower.device);
    await lease.inspect();
    await lease.noteFound();
    const { slots, isBlank } = await readShape(device, line.start, line.block);
    if (isBlank && context.readOnly)
      throw new StackError('EROFS', 'the cache is blank, and a read-only table cannot format it');
    const ledger = new WritecacheLedger(new EntryTable(device, line.start, line.block, slots), lease, isBlank, line);
    if (!isBlank) await ledger.table.load().then(() => ledger.adopt(line.origin.device.size));
    ledger.slots.freeTheRest();
    return ledger;
  }

  async begin(): Promise<void> {
    const { table, lease } = this;
    const flush = (): Promise<void> => this.losses.flush();
    await lease.take();
    await this.inTurn(async () => {
      await (this.isBlank ? table.format().then(flush) : table.save(flush));
      table.advance();
      table.setStamp(lease.stamp);
      await table.save(flush);
      await lease.noteCommit();
    }).catch(async (error: unknown) => {
      await this.release();
      throw error;
    });
  }

  save({ removed, added }: Changes, flushFast: () => Promise<void>): Promise<void> {
    const { table } = this;
    return this.inTurn(async () => {
      await this.lease.ensure();
      for (const slot of removed) table.clear(slot);
      await table.save(flushFast);
      for (const [slot, block] of added) table.set(slot, (block * table.block) / SECTOR);
      if (added.length > 0) await table.save(flushFast);
    });
  }

  release(): Promise<void> {
    this.isReleased = true;
    return this.lease.release();
  }

  abandon(): void {
    this.isReleased = true;
    this.lease.abandon();
  }

  private inTurn(work: () => Promise<void>): Promise<void> {
    return this.turn.run(async () => {
      if (this.isReleased) throw new Outage('its table has closed');
      await work();
    });
  }

  private adopt(originBytes: number): void {
    const { table, slots } = this;
    for (let slot = 0; slot < slots.count; slot++) {
      const sector = table.takeSector(slot);
      if (sector === undefined) continue;
      const block = (sector * SECTOR) / table.block;
      if (!Number.isInteger(block) || (block + 1) * table.block > originBytes)
        throw invalid(
          `the cache holds sector ${sector}, which is no block of the origin; give the origin that it was made for`,
        );
      const rival = slots.find(block);
      if (rival !== NONE && table.numberOf(rival) === table.numberOf(slot))
        throw new StackError('EILSEQ', `the cache is damaged: it holds sector ${sector} twice`);
      const loser = rival !== NONE && table.numberOf(rival) > table.numberOf(slot) ? slot : rival;
      if (loser !== NONE) table.clear(loser);
      if (loser === slot) continue;
      if (rival !== NONE) slots.unload(rival);
      slots.load(slot, block, true);
    }
  }
}
