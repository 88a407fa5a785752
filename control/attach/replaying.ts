import { MiB } from '../../core/block/block-device.js';
import { coalesced } from '../../core/runtime/async.js';
import { StackError } from '../../core/runtime/errors.js';
import type { Disk } from './queue.js';

const MAX_KEPT_BYTES = 64 * MiB;
/** What a change counts for besides its data. */
const CHANGE_BYTES = 256;

interface Change {
  readonly bytes: number;
  readonly apply: () => Promise<void>;
}

/** Keeps the writes that are not flushed yet, and writes them again before anything else once they may have been lost. */
export class Replaying implements Disk {
  /** Set if an earlier server has lost writes. */
  failsNextFlush = false;
  private readonly unflushed: Change[] = [];
  private keptBytes = 0;
  private failedFlushes = 0;
  private healedLosses: number;

  constructor(
    private readonly disk: Disk & { readonly losses: number },
    /** Told when the daemon that runs now has, or no longer has, writes that are not flushed. */
    private readonly onDirty: (isDirty: boolean) => void,
  ) {
    this.healedLosses = this.losses;
  }

  read(offset: number, into: Buffer): Promise<void> {
    return this.whenWhole(() => this.disk.read(offset, into));
  }

  write(offset: number, data: Buffer): Promise<void> {
    const copy = Buffer.from(data);
    return this.change({ bytes: CHANGE_BYTES + copy.length, apply: () => this.disk.write(offset, copy) });
  }

  writeZeroes(offset: number, length: number, mayUnmap: boolean): Promise<void> {
    return this.change({ bytes: CHANGE_BYTES, apply: () => this.disk.writeZeroes(offset, length, mayUnmap) });
  }

  /** It is only a hint, so it need not be repeated. */
  discard(offset: number, length: number): Promise<void> {
    return this.whenWhole(() => this.disk.discard(offset, length));
  }

  async flush(): Promise<void> {
    await this.flushKept();
    if (!this.failsNextFlush) return;
    this.failsNextFlush = false;
    if (this.unflushed.length === 0) this.onDirty(false);
    throw new StackError('EIO', 'writes were lost together with the daemon');
  }

  private get losses(): number {
    return this.disk.losses + this.failedFlushes;
  }

  private readonly flushKept = coalesced(async () => {
    const covered = this.unflushed.length;
    await this.whenWhole(() => this.disk.flush()).catch((error: unknown) => {
      this.failedFlushes++;
      throw error;
    });
    for (const { bytes } of this.unflushed.splice(0, covered)) this.keptBytes -= bytes;
    if (this.unflushed.length === 0 && !this.failsNextFlush) this.onDirty(false);
  });

  private readonly heal = coalesced(async () => {
    while (this.healedLosses !== this.losses) {
      const { losses } = this;
      for (const { apply } of [...this.unflushed]) await apply();
      this.healedLosses = losses;
      if (this.unflushed.length > 0) this.onDirty(true);
    }
  });

  private async change(change: Change): Promise<void> {
    while (this.keptBytes > MAX_KEPT_BYTES) await this.flushKept();
    await this.whenWhole(change.apply, () => {
      this.keptBytes += change.bytes;
      if (this.unflushed.push(change) === 1) this.onDirty(true);
    });
  }

  /** A request that met a loss has run before the older writes were back, so it runs again. */
  private async whenWhole(request: () => Promise<void>, onDone?: () => void): Promise<void> {
    for (;;) {
      while (this.healedLosses !== this.losses) await this.heal();
      const { losses } = this;
      await request();
      if (losses === this.losses) return onDone?.();
    }
  }
}
