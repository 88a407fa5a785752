import { SECTOR } from '../../../block/block-device.js';
import { Handle, settleLeftovers } from '../../../block/handle.js';
import { Lease } from '../../../formats/ownership/lease.js';
import { EntryTable, hasHeader, readShape, WRITECACHE_LEASE } from '../../../formats/writecache/entry-table.js';
import { Mutex } from '../../../runtime/async.js';
import type { Clock } from '../../../runtime/environment.js';
import { invalid, Outage, StackError } from '../../../runtime/errors.js';
import { inSlices } from '../../../runtime/slices.js';
import { OriginFacts } from '../../../target-api/origin-facts.js';
import type { TargetContext } from '../../../target-api/target.js';
import { type Changes, isLastingIoError, NONE, OriginLag, requireOwnOrigin, Slots } from '../tiers/index.js';
import type { WritecacheLine } from './table-line.js';

/** A new stamp costs a write, so a burst of commits shares one. */
const STAMP_MS = 250;

/** A blank header may only mean that the table looks for it in the wrong place. */
async function requireNoHeaderElsewhere({ origin, fast, start }: WritecacheLine, facts: OriginFacts): Promise<void> {
  if (facts.isDescribed) {
    if (start > 0 && facts.facts.known.isStale && (await hasHeader(fast.device, 0)))
      throw invalid('the cache begins at sector 0; leave out start_sector, or zero that sector to format it anew');
  } else if (await hasHeader(origin.device, start))
    throw invalid('the origin holds a writecache, and the cache device none; give the origin first');
}

/** Nothing else says which blocks those entries stood for, so the origin's older data shows in their place. */
function requireLossAccepted({ lostEntries }: EntryTable, origin: OriginFacts, { log }: TargetContext): void {
  if (lostEntries === 0) return;
  const problem = `bad sectors in the cache's table hide up to ${lostEntries} dirty blocks`;
  if (!origin.isAccepted) throw origin.facts.refuse(`${problem}, which an accept gives up`);
  log.warn(`${problem}, which are given up`);
}

/** A writecache's table of entries, and the slots that it describes. Every mapped slot is dirty. */
export class WritecacheMetadata {
  readonly slots: Slots;
  readonly lag: OriginLag;
  private readonly losses: Handle;
  private readonly turn = new Mutex();
  private isReleased = false;
  private stampedAt = -Infinity;

  private constructor(
    readonly table: EntryTable,
    readonly lease: Lease,
    private readonly isBlank: boolean,
    readonly origin: OriginFacts,
    line: WritecacheLine,
    private readonly clock: Clock,
  ) {
    this.lag = new OriginLag(origin.facts);
    this.slots = new Slots(table.slots, line.fast.device);
    this.losses = new Handle(line.fast.device, 'until taken');
  }

  /** Only reads. Unless it `mayLoseEntries`, a bad sector is an error that no accept overrules. */
  static async load(
    line: WritecacheLine,
    context: TargetContext,
    mayLoseEntries: boolean,
  ): Promise<WritecacheMetadata> {
    const lease = new Lease(WRITECACHE_LEASE, line.fast.device, context, { start: line.start });
    const { device } = lease;
    const origin = new OriginFacts(line.origin, line.fast);
    for (const lower of [line.fast, line.origin]) await settleLeftovers(lower.device);
    await lease.inspect();
    await lease.noteFound();
    const { slots, isBlank } = await readShape(device, line.start, line.block);
    if (isBlank && context.readOnly)
      throw new StackError('EROFS', 'the cache is blank, and a read-only table cannot format it');
    const table = new EntryTable(device, line.start, line.block, slots);
    const metadata = new WritecacheMetadata(table, lease, isBlank, origin, line, context.clock);
    const isBad = (error: unknown): boolean => mayLoseEntries && isLastingIoError(error);
    if (!isBlank) await table.load(context.clock, isBad).then(() => metadata.adopt(line.origin.device.size));
    else if (!context.known) await requireNoHeaderElsewhere(line, origin);
    requireLossAccepted(table, origin, context);
    requireOwnOrigin(origin, isBlank ? undefined : table.found, metadata.slots.used > 0, context);
    await metadata.slots.freeTheRest(context.clock);
    return metadata;
  }

  async begin(): Promise<void> {
    const { table, lease } = this;
    const flush = (): Promise<void> => this.losses.flush();
    await lease.take();
    await this.inTurn(async () => {
      await (this.isBlank ? table.format(this.clock).then(flush) : table.save(flush));
      table.advance();
      await this.saveStamped(flush);
    }).catch(async (error: unknown) => {
      await this.release();
      throw error;
    });
    await this.lag.begin(this.origin, this.slots.used > 0);
  }

  save({ removed, added }: Changes, flushFast: () => Promise<void>): Promise<void> {
    const { table } = this;
    return this.inTurn(async () => {
      await this.lease.ensure();
      for (const slot of removed) table.clear(slot);
      await table.save(flushFast);
      for (const [slot, block] of added) table.set(slot, (block * table.block) / SECTOR);
      if (added.length === 0) return;
      await (this.clock.now() - this.stampedAt < STAMP_MS ? table.save(flushFast) : this.saveStamped(flushFast));
    });
  }

  /** Makes each earlier copy of the cache an older one. */
  stamp(flushFast: () => Promise<void>): Promise<void> {
    return this.inTurn(async () => {
      await this.lease.ensure();
      await this.saveStamped(flushFast);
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

  private async saveStamped(flush: () => Promise<void>): Promise<void> {
    this.table.setStamp(this.lease.stamp);
    await this.table.save(flush);
    this.stampedAt = this.clock.now();
    await this.lease.noteCommit();
  }

  private inTurn(work: () => Promise<void>): Promise<void> {
    return this.turn.run(async () => {
      if (this.isReleased) throw new Outage('its table has closed');
      await work();
    });
  }

  private adopt(originBytes: number): Promise<void> {
    return inSlices(this.slots.count, this.clock, (start, end) => {
      for (let slot = start; slot < end; slot++) this.adoptSlot(slot, originBytes);
    });
  }

  private adoptSlot(slot: number, originBytes: number): void {
    const { table, slots } = this;
    const sector = table.takeSector(slot);
    if (sector === undefined) return;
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
    if (loser === slot) return;
    if (rival !== NONE) slots.unload(rival);
    slots.load(slot, block, true);
  }
}
