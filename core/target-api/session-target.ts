import type { BlockIo } from '../block/block-device.js';
import { Forwarder, type IoKind, type Operation } from '../block/forwarder.js';
import { ignore } from '../runtime/async.js';
import type { Timer } from '../runtime/environment.js';
import { isPassing, StackError } from '../runtime/errors.js';
import { stalled } from './stalled.js';
import type { TargetContext, Trouble } from './target.js';

const RETRY_MS = 500;

/** A target's metadata in memory, from the time that it is read. */
export interface Session extends BlockIo {
  /** Starts its background work. */
  run(): void;
  /**
   * Ends that work, and makes everything durable. It resolves with true if it has let go of the disks, and the next
   * resume reads them anew. Otherwise, and if it rejects, `run` may follow.
   */
  pause(): Promise<boolean>;
  /** Lets go without touching the disks. */
  abandon(): void;
  trouble(): Trouble | undefined;
}

/**
 * The base of targets that read their metadata at a resume and have written all of it at a suspend, as Linux's do. The
 * table that a reload brings thus finds what the one before it left.
 */
export abstract class SessionTarget<Open extends Session> extends Forwarder {
  /** It stays after a suspend, for the status. */
  protected latest: Open | undefined;
  protected live: Open | undefined;
  private opening: Promise<void> | undefined;
  private failure: Error | undefined;
  private retry: Timer | undefined;
  private isRunning = false;
  private isUnflushed = false;
  private readonly losses: { count: number; close(): Promise<void> };

  constructor(protected readonly context: TargetContext) {
    super();
    this.losses = context.keep('losses', () => ({ count: 0, close: async () => {} }));
  }

  protected abstract open(): Promise<Open>;

  get lossCount(): number {
    return this.losses.count;
  }

  /** Acknowledged writes may be gone. */
  protected readonly onLoss = (): void => void this.losses.count++;

  trouble(): Trouble | undefined {
    return this.failure ? stalled(this.failure) : this.latest?.trouble();
  }

  /** An outage does not keep a device suspended that has run before. */
  async beforeResume(): Promise<void> {
    await this.reopen().catch((error: Error) => (this.latest && isPassing(error)) || Promise.reject(error));
  }

  resume(): void {
    [this.isRunning, this.isUnflushed] = [true, false];
    if (this.live) this.live.run();
    else this.reopen().catch(ignore);
  }

  async suspend(): Promise<void> {
    this.isRunning = false;
    await this.opening?.catch(ignore);
    this.retry?.cancel();
    if (!this.live) return;
    try {
      if (await this.live.pause()) this.live = undefined;
    } catch (error) {
      await this.live!.flush().catch(() => (this.isUnflushed = true));
      if (this.isUnflushed) throw error;
    }
  }

  close(): void {
    this.isRunning = false;
    this.retry?.cancel();
    this.live?.abandon();
    if (this.isUnflushed) this.onLoss();
  }

  override read(offset: number, into: Buffer): Promise<void> {
    return this.live ? this.live.read(offset, into) : super.read(offset, into);
  }

  override async flush(): Promise<void> {
    await this.live?.flush();
  }

  /** For a message that writes. */
  protected whileRunning(): Open {
    if (this.context.readOnly) throw new StackError('EROFS', 'the table is read-only');
    if (this.isRunning && this.live) return this.live;
    throw new StackError('EBUSY', 'the device is not running; resume it first');
  }

  protected forward<T>(_kind: IoKind, offset: number, _length: number, operation: Operation<T>): Promise<T> {
    return this.live ? operation(this.live, offset) : this.reopen().then(() => operation(this.live!, offset));
  }

  private reopen(): Promise<void> {
    return (this.opening ??= this.openOnce().finally(() => (this.opening = undefined)));
  }

  private async openOnce(): Promise<void> {
    this.retry?.cancel();
    if (this.live) return;
    try {
      this.latest = this.live = await this.open();
      this.failure = undefined;
      if (this.isRunning) this.live.run();
    } catch (error) {
      this.failure = error as Error;
      if (this.isRunning) this.retry = this.context.clock.after(RETRY_MS, () => void this.reopen().catch(ignore));
      throw error;
    }
  }
}
