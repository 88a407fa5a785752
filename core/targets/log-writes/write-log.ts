import { type BlockDevice, MiB, SECTOR } from '../../block/block-device.js';
import { Handle } from '../../block/handle.js';
import { encodeEntry, encodeLogHeader, type LogEntry, LogFlag } from '../../formats/log-writes/format.js';
import { allFinished, Mutex } from '../../runtime/async.js';
import type { Logger } from '../../runtime/environment.js';
import { messageOf } from '../../runtime/errors.js';
import type { MemoryAccount, Share } from '../../runtime/memory.js';
import { walk } from '../../runtime/walk.js';
import type { KeptState } from '../../target-api/target.js';

/** Past this, the oldest unflushed writes are logged early. Linux has no limit. */
const MAX_HELD_BYTES = 64 * MiB;
const ENTRIES_AT_ONCE = 64;

interface Held extends LogEntry {
  /** Undefined for zeros, and for an entry without data. */
  data?: Buffer | undefined;
}

/** Appends to a log. As in Linux, a write is logged with the flush that covers it, and a failing log stops only the logging. */
export class WriteLog implements KeptState {
  entries = 0;
  end = SECTOR;
  /** Why it logs no more. */
  failure: string | undefined;
  /** Set once its table is live. Until then the device is left alone. */
  hasBegun = false;
  private readonly held: Held[] = [];
  private readonly share: Share;
  /** How many changes have been held so far. */
  private changes = 0;
  private readonly losses: Handle;
  private readonly turns = new Mutex();

  constructor(
    private readonly device: BlockDevice,
    private readonly logger: Logger,
    memory: MemoryAccount,
  ) {
    // The order in the log must not depend on what others hold.
    this.share = memory.budget.share({ kind: 'writes', least: MAX_HELD_BYTES, most: MAX_HELD_BYTES });
    this.losses = new Handle(device, 'until taken');
  }

  get isEnabled(): boolean {
    return this.failure === undefined;
  }

  /** An older log on the device must not be taken for this one. */
  async begin(): Promise<void> {
    if (this.hasBegun) return;
    this.hasBegun = true;
    await this.append([], true);
  }

  /** Call once the change is done. It keeps `data`. */
  async hold(change: Held): Promise<void> {
    this.held.push(change);
    this.changes++;
    this.share.use(this.share.used + bytesOf(change));
    if (this.share.used > MAX_HELD_BYTES) await this.append(this.take(Math.ceil(this.held.length / 2)), false);
    else await this.turns.run(async () => undefined); // A slow log slows the writers, and does not pile up their data.
  }

  async flush(flushBelow: () => Promise<void>): Promise<void> {
    const covered = this.changes;
    await flushBelow();
    const writes = this.take(this.held.length - (this.changes - covered));
    await this.append([...writes, { flags: LogFlag.FLUSH, offset: 0, length: 0 }], true);
  }

  mark(text: string): Promise<void> {
    return this.append([{ flags: LogFlag.MARK, offset: 0, length: 0, mark: text }], true);
  }

  async close(): Promise<void> {
    if (!this.hasBegun) return;
    await this.append(this.take(this.held.length), false);
    await this.mark('dm-log-writes-end');
  }

  private take(count: number): Held[] {
    const taken = this.held.splice(0, Math.max(0, count));
    for (const change of taken) this.share.use(this.share.used - bytesOf(change));
    return taken;
  }

  /** With `publish`, the header counts the entries, once they are durable. */
  private append(entries: Held[], publish: boolean): Promise<void> {
    return this.turns.run(async () => {
      if (!this.isEnabled) return;
      try {
        const fits = await this.writeEntries(entries);
        if (publish || !fits) await this.publish();
        if (!fits) this.disable('the log device is full');
      } catch (error) {
        this.disable(messageOf(error));
      }
    });
  }

  private async writeEntries(entries: Held[]): Promise<boolean> {
    const { device } = this;
    const placed: { entry: Held; at: number; length: number }[] = [];
    let { end } = this;
    for (const entry of entries) {
      const length = entry.flags & LogFlag.DISCARD ? 0 : entry.length;
      if (end + SECTOR + length >= device.size) break;
      placed.push({ entry, at: end, length });
      end += SECTOR + length;
    }
    await walk(placed, ENTRIES_AT_ONCE, ({ entry, at, length }) => {
      const writes = [device.write(at, encodeEntry(entry))];
      if (entry.data) writes.push(device.write(at + SECTOR, entry.data));
      else if (length > 0) writes.push(device.writeZeroes(at + SECTOR, length, true));
      return allFinished(writes);
    });
    this.end = end;
    this.entries += placed.length;
    return placed.length === entries.length;
  }

  private async publish(): Promise<void> {
    await this.losses.flush();
    await this.losses.commit(0, encodeLogHeader(this.entries));
  }

  private disable(reason: string): void {
    this.failure = reason;
    this.logger.warn(`writes are no longer logged: ${reason}`);
  }
}

function bytesOf({ data }: Held): number {
  return SECTOR + (data?.length ?? 0);
}
