import {
  type BlockDevice,
  type BlockIo,
  type Extent,
  roundUp,
  SECTOR,
  type WriteKind,
  writeZeroBytes,
} from '../../block/block-device.js';
import { DurableImage } from '../../block/durable-image.js';
import { Realigned } from '../../block/realigned.js';
import { RegionSet } from '../../block/region-set.js';
import { readAgreed } from '../../block/verified-read.js';
import { WriteIntent } from '../../block/write-intent.js';
import { encodeSuperblock, Flag, Journal, type Superblock } from '../../formats/integrity/index.js';
import type { Lease } from '../../formats/ownership/lease.js';
import { coalesced, ignore, Mutex } from '../../runtime/async.js';
import type { Timer } from '../../runtime/environment.js';
import { codeOf, StackError } from '../../runtime/errors.js';
import { invariant } from '../../runtime/invariant.js';
import type { Session } from '../../target-api/session-target.js';
import { stalled } from '../../target-api/stalled.js';
import type { TargetContext, HealthAlert } from '../../target-api/target.js';
import { Journalled, putInPlace } from './journalled.js';
import { Recalculation } from './recalculation.js';
import type { IntegrityLine, Plan } from './table-line.js';
import { TaggedBlocks } from './tagged-blocks.js';

const MIN_TIMER_MS = 10;
const RESTAMP_EVERY_MS = 1000;

export interface Events {
  onLoss: () => void;
  onMismatch: (offset: number, isBlank: boolean) => void;
}

/** An `integrity` device between a resume and a suspend. It takes whole blocks. */
export class IntegritySession implements Session {
  readonly superblock: Superblock;
  /** The same, for requests of any 512 bytes. */
  readonly io: BlockIo;
  recalculation: Recalculation;
  private readonly device: BlockDevice;
  private readonly blocks: TaggedBlocks;
  private readonly journal: Journal;
  private readonly journalled: Journalled | undefined;
  private readonly intent: WriteIntent | undefined;
  private readonly header: DurableImage;
  private readonly bitmap: DurableImage;
  private readonly checkpoints = new Mutex();
  private seenLosses = 0;
  private isRunning = false;
  private timer: Timer | undefined;
  private stall: Error | undefined;
  private hasWritesSinceStamp = false;
  private restampTimer: Timer | undefined;
  private restampedAt = -Infinity;

  constructor(
    private readonly line: IntegrityLine,
    private readonly plan: Plan,
    private readonly lease: Lease,
    private readonly events: Events,
    private readonly context: TargetContext,
  ) {
    const { geometry, provided, bitBytes } = plan;
    const { flags, salt } = (this.superblock = plan.superblock);
    this.io = geometry.block > SECTOR ? new Realigned(this, geometry.block) : this;
    this.device = lease.device;
    this.header = new DurableImage(this.device);
    this.bitmap = new DurableImage(this.device);
    this.recalculation = new Recalculation(new RegionSet(provided, bitBytes), provided, context);
    this.blocks = new TaggedBlocks(line, plan, lease.memory, {
      next: (...range) => this.recalculation.next(...range),
      onMismatch: events.onMismatch,
    });
    this.journal = new Journal(
      this.device,
      geometry,
      line.mac && { hash: line.mac, salt: flags & Flag.FIXED_HMAC ? salt : undefined },
    );
    this.journalled = line.mode === 'J' ? new Journalled(this.blocks, this.journal, geometry, lease.memory) : undefined;
    this.intent = line.mode === 'B' ? new WriteIntent(provided, bitBytes, this.saveBitmap) : undefined;
  }

  get tableBytes(): number {
    return this.recalculation.stale.bytes.length + (this.intent?.memoryBytes ?? 0);
  }

  private get isWritable(): boolean {
    return !this.context.readOnly && this.line.mode !== 'R';
  }

  /** Formats or recovers the device. With `resets`, all tags are made anew. */
  async begin(isNew: boolean, resets: boolean): Promise<void> {
    const { superblock, journal, line } = this;
    const { provided, bitBytes } = this.plan;
    if (line.mode === 'R') return;
    const hadBitmap = Boolean(superblock.flags & Flag.DIRTY_BITMAP);
    const stale = new RegionSet(provided, bitBytes);
    let from = resets
      ? 0
      : superblock.flags & Flag.RECALCULATING
        ? Math.min(provided, superblock.recalculated)
        : provided;
    // New tags for a region that is not marked would hide its damage.
    const isBitmapWhole = hadBitmap && !!superblock.isBitmapWhole && !resets && superblock.provided === provided;
    if (!isBitmapWhole) stale.add(from, provided);
    if (hadBitmap) {
      const marked = await this.readBitmap();
      if (!marked.isEmpty && line.mode !== 'B') line.requireMayRecalculate(superblock);
      from = Math.min(from, stale.addAll(marked).next(0));
    }
    this.recalculation = new Recalculation(stale, from, this.context);
    if (!this.isWritable) return hadBitmap ? undefined : journal.replay(refuseReplay);
    await this.lease.take();
    if (isNew) {
      await journal.format();
      await this.saveHeader();
    }
    if (!isNew && !hadBitmap) {
      const isInside = ({ offset }: { offset: number }): boolean =>
        offset < provided && offset % superblock.block === 0;
      const { lossCount } = this.blocks;
      await journal.replay((changes) => putInPlace(this.blocks, changes.filter(isInside)));
      if (journal.isUsed) await this.blocks.flush(lossCount).then(() => journal.erase());
    }
    if (from < provided) superblock.flags |= Flag.RECALCULATING;
    superblock.provided = provided;
    superblock.isBitmapWhole = isBitmapWhole && !!this.intent && superblock.bitBytes === bitBytes;
    // Once this says what is stale, the bitmap may be written over.
    await this.saveHeader();
    if (hadBitmap && !this.intent) await this.dropBitmap();
    if (this.intent) {
      Object.assign(superblock, { flags: superblock.flags | Flag.DIRTY_BITMAP, bitBytes });
      await this.saveHeader();
      await this.saveBitmap();
      superblock.isBitmapWhole = true;
      if (from < provided) await this.saveHeader();
    }
    this.seenLosses = this.blocks.lossCount;
  }

  healthAlert(): HealthAlert | undefined {
    const stall = this.stall ?? this.recalculation.stall;
    return stall && stalled(stall);
  }

  run(): void {
    this.isRunning = this.isWritable;
    if (this.isRunning) this.recalculation.start(this.blocks, () => this.checkpoint(false));
    else this.lease.watch();
    if (this.journalled?.hasWaiting) this.arm();
  }

  async pause(): Promise<boolean> {
    this.isRunning = false;
    this.timer?.cancel();
    this.restampTimer?.cancel();
    this.timer = this.restampTimer = undefined;
    await this.recalculation.stop();
    if (!this.isWritable) return false;
    await this.journalled?.drain();
    await this.checkpoint(true);
    // Everything is in place. If the rest fails, the next session recovers as after a crash.
    await this.tidyUp().catch(ignore);
    // A stamp that stays is what a crash leaves too.
    if (!this.context.isStopping()) await this.removeStamp().catch(ignore);
    await this.lease.release();
    return true;
  }

  /** The bitmap stays while it alone says which regions a crash has left to recalculate. */
  private async tidyUp(): Promise<void> {
    const { stale, saved } = this.recalculation;
    if (this.intent && stale.covers(saved, stale.size)) await this.dropBitmap();
    else if (!this.intent && this.journal.isUsed) await this.journal.erase();
  }

  /** A device that no table runs has the superblock that Linux would leave. */
  private async removeStamp(): Promise<void> {
    const { superblock, line } = this;
    this.lease.disownStamp();
    await this.header.save([line.start, encodeSuperblock(superblock, line.mode === 'B', line.mac)]);
  }

  abandon(): void {
    this.isRunning = false;
    this.timer?.cancel();
    this.restampTimer?.cancel();
    void this.recalculation.stop();
    this.lease.abandon();
  }

  read(offset: number, into: Buffer): Promise<void> {
    if (this.journalled) return this.journalled.read(offset, into);
    if (this.intent) this.noticeLoss();
    return this.blocks.read(offset, into);
  }

  write(offset: number, data: Buffer, writeKind?: WriteKind): Promise<void> {
    return this.change(offset, data.length, () =>
      this.journalled
        ? this.journalled.write(offset, data)
        : this.blocks.write({ offset, data, tags: this.blocks.tagsOf(offset, data) }, writeKind),
    );
  }

  writeZeroes(offset: number, length: number): Promise<void> {
    return writeZeroBytes(this, offset, length);
  }

  discard(offset: number, length: number): Promise<void> {
    return this.change(offset, length, async () => {
      const isFull = await this.drainUnlessFull();
      await this.blocks.discard(offset, length);
      // The writes that waited may fit now. Those to this range are then discarded too.
      if (isFull && !(await this.drainUnlessFull())) await this.blocks.discard(offset, length);
    });
  }

  async flush(): Promise<void> {
    if (!this.isWritable) return;
    if (this.journalled) await this.journalled.commit();
    else await this.blocks.flush(this.seenLosses).finally(() => this.noticeLoss());
    this.restampSoon();
  }

  /** Resolves with true if the device below has no room for the writes in the journal. */
  private async drainUnlessFull(): Promise<boolean> {
    try {
      await this.journalled?.drain();
      return false;
    } catch (error) {
      if (codeOf(error) !== 'ENOSPC') throw error;
      return true;
    }
  }

  /** Makes a copy from before the last flush count as older. No flush waits for that. */
  private restampSoon(): void {
    if (!this.hasWritesSinceStamp || this.restampTimer || !this.isRunning) return;
    const { clock } = this.context;
    this.restampTimer = clock.after(Math.max(0, this.restampedAt + RESTAMP_EVERY_MS - clock.now()), () => {
      this.restampTimer = undefined;
      this.restampedAt = clock.now();
      this.hasWritesSinceStamp = false;
      // After a failure, the next flush tries again.
      this.checkpoints.run(() => this.saveHeader()).catch(() => (this.hasWritesSinceStamp = true));
    });
  }

  /** A block that was never written cannot be read, so none is a hole. */
  async extents(_offset: number, length: number): Promise<Extent[]> {
    return [{ length, hole: false }];
  }

  private async change(offset: number, length: number, work: () => Promise<void>): Promise<void> {
    if (!this.isWritable) throw new StackError('EIO', 'the mode R only reads');
    this.hasWritesSinceStamp = true;
    const { intent } = this;
    if (!intent) return work().finally(() => this.arm());
    if (this.blocks.needsFlush) await this.flush();
    const marked = (): Promise<void> => {
      invariant(intent.marked.covers(offset, offset + length), 'a block was to be written with no mark', this.context);
      return work();
    };
    await intent.during(offset, offset + length, marked).finally(() => this.arm());
  }

  /** Commits the journal or clears the bitmap in a while. */
  private arm(): void {
    const { journalled, intent, line } = this;
    if (this.timer || !this.isRunning || !(journalled ?? intent)) return;
    const delay = Math.max(MIN_TIMER_MS, journalled ? line.numbers.commit_time : line.numbers.bitmap_flush_interval);
    this.timer = this.context.clock.after(this.stall ? Math.min(delay, 1000) : delay, () => {
      void (journalled ? this.flush() : this.checkpoint(false))
        .then(
          () => (this.stall = undefined),
          (error: Error) => (this.stall = error),
        )
        .then(() => {
          this.timer = undefined;
          if (journalled ? journalled.hasWaiting : !intent!.marked.isEmpty) this.arm();
        });
    });
  }

  noticeLoss(): void {
    const { lossCount } = this.blocks;
    if (lossCount === this.seenLosses) return;
    this.seenLosses = lossCount;
    if (!this.journalled) this.events.onLoss();
    this.recalculation.redo();
    if (this.isRunning) this.run();
  }

  private checkpoint(isThorough: boolean): Promise<void> {
    return this.checkpoints.run(async () => {
      const { recalculation, superblock, intent } = this;
      const { position, redone } = recalculation;
      const flush = (): Promise<void> => this.blocks.flush(this.seenLosses).finally(() => this.noticeLoss());
      await (intent ? intent.sweep(isThorough, flush) : flush());
      if (redone === recalculation.redone) recalculation.saved = position;
      if (!recalculation.isDone) superblock.flags |= Flag.RECALCULATING;
      await this.saveHeader();
      if (intent) await this.saveBitmap();
    });
  }

  private async readBitmap(): Promise<RegionSet> {
    const { geometry, provided } = this.plan;
    const { bitBytes, provided: before } = this.superblock;
    const length = roundUp(Math.ceil(before / bitBytes / 8), SECTOR);
    if (length > geometry.journalBytes) return new RegionSet(provided, provided).add(0, provided);
    return new RegionSet(before, bitBytes, await readAgreed(this.device, geometry.journalAt, length));
  }

  private async dropBitmap(): Promise<void> {
    const isReliedOn = this.superblock.isBitmapWhole && !this.recalculation.isDone;
    this.superblock.isBitmapWhole = false;
    if (isReliedOn) await this.saveHeader();
    await this.journal.format();
    this.superblock.flags &= ~Flag.DIRTY_BITMAP;
    await this.saveHeader();
  }

  private async saveHeader(): Promise<void> {
    const { superblock, line, lease } = this;
    if (superblock.flags & Flag.RECALCULATING) superblock.recalculated = this.recalculation.saved;
    await this.header.save([line.start, encodeSuperblock(superblock, line.mode === 'B', line.mac, lease.stamp)]);
    await lease.noteCommit();
  }

  private readonly saveBitmap = coalesced(async () => {
    const { stale, saved } = this.recalculation;
    const { bytes } = stale.copy().remove(0, saved).addAll(this.intent!.marked);
    await this.bitmap.save([this.plan.geometry.journalAt, Buffer.concat([bytes], roundUp(bytes.length, SECTOR))]);
  });
}

async function refuseReplay(changes: unknown[]): Promise<void> {
  if (changes.length > 0)
    throw new StackError(
      'EROFS',
      'its journal has writes that must be put in place; load it writable once, or use the mode R',
    );
}
