import { createHash } from 'node:crypto';
import type { BlockIo } from '../block/block-device.js';
import { Forwarder, type IoKind, type Operation } from '../block/forwarder.js';
import { ignore } from '../runtime/async.js';
import { allEnded, reportedElsewhere, retriedLater } from '../runtime/dropped.js';
import type { Timer } from '../runtime/environment.js';
import { isTransient, StackError } from '../runtime/errors.js';
import { withKeys } from '../runtime/hidden-words.js';
import { memoryOf, type Share, WHOLE_TABLE } from '../runtime/memory.js';
import { stalled } from './stalled.js';
import type { TargetContext, HealthAlert } from './target.js';

const RETRY_MS = 500;

/** A target's metadata in memory, from the time that it is read. */
export interface Session extends BlockIo {
  /** The memory of what it keeps whole. That counts in the budget until a newer session takes its place. */
  readonly tableBytes: number;
  /** Starts its background work. */
  run(): void;
  /**
   * Ends that work, and makes everything durable. It resolves with true if it has let go of the disks, and the next
   * resume reads them anew. Otherwise, and if it rejects, `run` may follow.
   */
  pause(): Promise<boolean>;
  /** Lets go without touching the disks. */
  abandon(): void;
  healthAlert(): HealthAlert | undefined;
}

/**
 * The base of targets that read their metadata at a resume and have written all of it at a suspend, as Linux's do. The
 * table that a reload brings thus finds what the one before it left. It opens its session before it goes live, so that
 * whatever refuses it leaves that one in place.
 *
 * To put a layer under a volume, LVM runs the same line in two devices for a while. Such twins have one session between
 * them. When the one that opened it is suspended, the other opens its own. The layer under an external origin is
 * read-only. Such a twin may use the session of one that writes, but not the other way round.
 */
export abstract class SessionTarget<Open extends Session> extends Forwarder {
  /** The newest of its own and its twins'. It stays after a suspend. */
  protected latest: Open | undefined;
  protected live: Open | undefined;
  private opening: Promise<void> | undefined;
  private pausing: Promise<void> | undefined;
  /** Why the last attempt to open a session failed. */
  protected failure: Error | undefined;
  /** Why the suspend that it is in left work undone. */
  protected pauseFailure: Error | undefined;
  private retry: Timer | undefined;
  private key: string | undefined;
  protected isRunning = false;
  private isUnflushed = false;
  /** It has a session, and has yet to run. */
  private isPrepared = false;
  /** Itself, and the line of its type that begins at the same sector in the device's other table. */
  private readonly versions: Set<SessionTarget<Open>>;
  private readonly losses: { count: number; close(): Promise<void> };
  /** With itself, once it has been opened. */
  private twins = new Set<SessionTarget<Open>>();
  /** The requests of twins that are under way in its session. */
  private readonly lent = new Set<Promise<unknown>>();
  private readonly tables: Share;

  constructor(protected readonly context: TargetContext) {
    super();
    this.losses = context.keep('losses', () => ({ count: 0, close: async () => {} }));
    const versions = context.keep('versions', () => ({ all: new Set<SessionTarget<Open>>(), close: async () => {} }));
    this.versions = versions.all.add(this);
    this.tables = memoryOf(context).budget.share(WHOLE_TABLE);
  }

  abstract table(): string;
  protected abstract open(): Promise<Open>;
  protected abstract statusOf(session: Open): string;

  /** Linux's word. A target whose users take it for something else says instead what keeps their data. */
  protected unknownStatus(): string {
    return 'Error';
  }

  status(): string {
    const { known } = this;
    return known ? this.statusOf(known) : this.unknownStatus();
  }

  /** The session that may speak for the disks. None does before they are read, or after reading them anew has failed. */
  protected get known(): Open | undefined {
    return this.failure && !this.lender ? undefined : this.latest;
  }

  get lossCount(): number {
    return this.losses.count;
  }

  get twinKey(): string {
    if (this.key) return this.key;
    const line = withKeys([this.constructor.name, this.context.length, this.lastingTable()].join(' '));
    this.key = `line ${createHash('sha256').update(line).digest('hex')}`;
    line.fill(0);
    return this.key;
  }

  /** Without the words that act once. LVM leaves them in the line that runs, and out of its twin. */
  protected lastingTable(): string {
    return this.table();
  }

  /** Call before such words act. They cannot, in a session that another device has opened without them. */
  protected requireNoTwinWithOtherWords(): void {
    const table = this.table();
    if (table === this.lastingTable()) return;
    if ([...this.sharedTwins()].some((twin) => twin.isRunning && !this.versions.has(twin) && twin.table() !== table))
      throw new StackError('EBUSY', 'another device runs on the same members; load this table into that one');
  }

  /** Whether the next table, or a twin, has a line that takes its place. */
  protected get isCarriedOn(): boolean {
    return this.versions.size > 1 || this.twins.size > 1;
  }

  /** The twin whose session runs. */
  private get runner(): SessionTarget<Open> | undefined {
    return [...this.twins].find(({ isRunning, live }) => isRunning && live);
  }

  private get lender(): SessionTarget<Open> | undefined {
    const { runner } = this;
    return runner && runner.canServe(this) ? runner : undefined;
  }

  /** Acknowledged writes may be gone. */
  protected readonly onLoss = (): void => {
    for (const losses of new Set([this, ...this.twins].map((twin) => twin.losses))) losses.count++;
  };

  healthAlert(): HealthAlert | undefined {
    const failure = this.failure ?? this.pauseFailure;
    return failure ? stalled(failure) : this.latest?.healthAlert();
  }

  async prepare(): Promise<void> {
    await this.withdraw();
    for (const other of this.versions) if (other !== this) other.giveWay();
    await this.reopen();
    this.isPrepared = true;
  }

  /** An outage does not keep a device suspended that has run before. */
  async beforeResume(): Promise<void> {
    await this.reopen().catch((error: Error) => (this.latest && isTransient(error)) || Promise.reject(error));
  }

  resume(): void {
    this.isRunning = true;
    this.isUnflushed = this.isPrepared = false;
    this.pauseFailure = undefined;
    if (this.live) this.live.run();
    else this.reopen().catch(retriedLater);
  }

  suspend(): Promise<void> {
    this.isRunning = false;
    return (this.pausing = this.pause().finally(() => {
      this.pausing = undefined;
      // It may be resumed as it is, and a session that only reads would then stand in its way.
      this.wakeTwins((twin) => twin.canServe(this));
    }));
  }

  close(): void {
    this.isRunning = false;
    this.retry?.cancel();
    this.live?.abandon();
    if (this.isUnflushed) this.onLoss();
    this.tables.close();
    this.versions.delete(this);
    this.twins.delete(this);
    this.wakeTwins();
  }

  override read(offset: number, into: Buffer): Promise<void> {
    return this.live ? this.live.read(offset, into) : super.read(offset, into);
  }

  override async flush(): Promise<void> {
    if (this.live) return this.live.flush();
    await this.twinsPaused();
    const holder = [...this.twins].find(({ live }) => live);
    await holder?.lend((session) => session.flush());
  }

  /** Opens a session for that work alone, and then does again what the suspend left undone. */
  protected async whileSuspended(work: (session: Open) => Promise<void>): Promise<void> {
    await this.reopen();
    this.pauseFailure = undefined;
    await work(this.live!).finally(() => this.suspend());
  }

  /** For a running table that takes no writes: opens its session anew. */
  protected async restart(): Promise<void> {
    try {
      if (await this.live?.pause()) this.live = undefined;
    } finally {
      this.live?.run();
    }
    await this.reopen();
  }

  /** For a message that writes. */
  protected whileRunning(): Open {
    if (this.context.readOnly) throw new StackError('EROFS', 'the table is read-only');
    const session = this.isRunning && (this.live ?? this.lender?.live);
    if (!session) throw new StackError('EBUSY', 'the device is not running; resume it first');
    return session;
  }

  protected forward<T>(_kind: IoKind, offset: number, _length: number, operation: Operation<T>): Promise<T> {
    return this.live ? operation(this.live, offset) : this.onceOpen((session) => operation(session, offset));
  }

  private async onceOpen<T>(work: (session: Open) => Promise<T>): Promise<T> {
    while (!this.live && !this.lender) await this.reopen();
    return this.live ? work(this.live) : this.lender!.lend(work);
  }

  private lend<T>(work: (session: Open) => Promise<T>): Promise<T> {
    const request = work(this.live!);
    this.lent.add(request);
    return request.finally(() => this.lent.delete(request));
  }

  /** Its table did not go live after all. */
  private async withdraw(): Promise<void> {
    if (!this.isPrepared) return;
    this.isPrepared = false;
    // It has served nobody, so it has nothing to lose.
    await this.suspend().catch(ignore);
    this.isUnflushed = false;
    this.giveWay();
  }

  /** Ends a session that its suspend could not. Writes that an outage holds up are worth more than the reload. */
  protected giveWay(): void {
    if (this.isUnflushed && isTransient(this.pauseFailure)) throw this.pauseFailure!;
    this.live?.abandon();
    this.live = undefined;
    if (this.isUnflushed) this.onLoss();
    this.isUnflushed = false;
  }

  private canServe(twin: SessionTarget<Open>): boolean {
    return !this.context.readOnly || twin.context.readOnly;
  }

  private sharedTwins(): Set<SessionTarget<Open>> {
    return this.context.share(this.twinKey, () => ({ all: this.twins, close: async () => {} })).all;
  }

  private wakeTwins(isMeant: (twin: SessionTarget<Open>) => boolean = () => true): void {
    for (const twin of this.twins) if (twin.isRunning && isMeant(twin)) twin.reopen().catch(retriedLater);
  }

  private async twinsPaused(): Promise<void> {
    for (const twin of this.twins) if (twin !== this && twin.live) await twin.pausing?.catch(reportedElsewhere);
  }

  private async pause(): Promise<void> {
    await allEnded([this.opening, ...this.lent]);
    this.retry?.cancel();
    if (!this.live) return this.flush();
    try {
      if (await this.live.pause()) this.live = undefined;
    } catch (error) {
      this.pauseFailure = error as Error;
      await this.live!.flush().catch(() => (this.isUnflushed = true));
      if (this.isUnflushed) throw error;
    }
  }

  private reopen(): Promise<void> {
    return (this.opening ??= this.openOnce().finally(() => (this.opening = undefined)));
  }

  private async openOnce(): Promise<void> {
    const { context } = this;
    this.retry?.cancel();
    if (this.live) return;
    if (this.twins.size === 0) this.twins = this.sharedTwins().add(this);
    for (const other of this.versions) if (other.isPrepared && other !== this) await other.withdraw();
    await this.twinsPaused();
    try {
      const reader = this.lender ? undefined : this.runner?.context.deviceName();
      if (reader) throw new StackError('EBUSY', `${reader} runs the same line read-only; remove that first`);
      const session = this.lender?.live ?? (this.live = await this.open());
      for (const twin of this.twins) {
        twin.latest = twin.live ?? session;
        twin.tables.use(twin.live?.tableBytes ?? 0);
      }
      this.failure = undefined;
      if (this.isRunning) this.live?.run();
    } catch (error) {
      this.failure = error as Error;
      if (this.isRunning) this.retry = context.clock.after(RETRY_MS, () => void this.reopen().catch(retriedLater));
      throw error;
    }
  }
}
