import { type Timed, Watchdog } from '../../protocols/initiator/watchdog.js';
import { deferred, ignore, Signal } from '../../runtime/async.js';
import { retireBuffer } from '../../runtime/buffer-pool.js';
import { closedAnyway } from '../../runtime/dropped.js';
import { awake, type Clock, systemClock } from '../../runtime/environment.js';
import { DoubtfulWrite, StackError } from '../../runtime/errors.js';
import { InFlight } from '../../runtime/in-flight.js';
import { invariant } from '../../runtime/invariant.js';
import { native } from '../../runtime/native.js';
import { factsFrom, failure, type FileFacts, nameOf } from './facts.js';

/** What one file may take of the process, however long it hangs. */
const MAX_THREADS = 16;
const NO_BUFFERS: readonly Buffer[] = [];

/** A `flush` and a change of a `range` may rightly take long. */
type CallKind = 'read' | 'write' | 'range' | 'flush';

interface Call extends Timed {
  sentAt: number;
  readonly kind: CallKind;
  readonly buffers: readonly Buffer[];
  readonly start: (fd: number) => Promise<number>;
  readonly resolve: (result: number) => void;
  readonly reject: (error: unknown) => void;
}

export interface Deadlines {
  clock: Clock;
  timeoutMs: () => number;
  /** `silent` resolves once no write can still land, and `idle` once every call has returned. */
  onAbandoned(reason: string, silent: Promise<void>, idle: Promise<void>): void;
}

function changesFile({ kind }: Call): boolean {
  return kind === 'write' || kind === 'range';
}

/**
 * An open file, and the system calls under way on it.
 *
 * - None of them runs on the event loop, or on a thread that another file needs.
 * - A system call cannot be taken back. One that is abandoned keeps its buffers, and a write stays in doubt until it returns.
 * - The file is closed only after the last has returned, so that its number is not reused under one.
 */
export class Descriptor {
  watchdog: Watchdog | undefined;
  private readonly running = new InFlight<Call>();
  /** Bounded by the requests in flight, which each server limits. */
  private readonly waiting: Call[] = [];
  private readonly returned = new Signal();
  private readonly abandoned = deferred();
  private deadlines: Deadlines | undefined;
  private refusal: string | undefined;

  constructor(
    readonly path: string,
    readonly fd: number,
  ) {}

  static async open(path: string, flags: number): Promise<Descriptor> {
    const fd = await native.onOwnThread.open(nameOf(path), flags);
    if (fd < 0) throw failure(path, fd);
    return new Descriptor(path, fd);
  }

  get isOpen(): boolean {
    return this.refusal === undefined;
  }

  /** When the oldest call began, flushes and ranges aside. */
  get waitingSince(): number | undefined {
    return this.running.oldest(({ slow }) => !slow)?.sentAt;
  }

  /** When the oldest call of any kind began. */
  get busySince(): number | undefined {
    return this.running.oldest()?.sentAt;
  }

  /** Resolves with the call's result, which is a negative errno if it failed. It rejects only if the file is abandoned. */
  call(kind: CallKind, start: (fd: number) => Promise<number>, buffers = NO_BUFFERS): Promise<number> {
    return new Promise((resolve, reject) => {
      if (this.refusal !== undefined) return reject(new StackError('ENOTCONN', `${this.path}: ${this.refusal}`));
      const call = { kind, slow: kind === 'flush' || kind === 'range', sentAt: 0, buffers, start, resolve, reject };
      invariant(this.running.size <= MAX_THREADS, 'a file has taken the threads of others');
      if (this.running.size < MAX_THREADS) this.begin(call);
      else this.waiting.push(call);
    });
  }

  inspect(): Promise<FileFacts> {
    return factsFrom(this.path, (facts) => this.call('read', (fd) => native.onOwnThread.inspect(fd, facts)));
  }

  /** From now on, a timeout of silence abandons the file. `probe` makes a quick call while only slow ones are under way. */
  watch(deadlines: Deadlines, probe: () => Promise<unknown>): void {
    this.deadlines = deadlines;
    this.watchdog = new Watchdog(deadlines, {
      pending: () => this.running.values(),
      bytesReceived: () => 0,
      // Any answer is a sign of life, and the watchdog deals with silence.
      probe: () => void probe().catch(ignore),
      onTimeout: (reason) => this.abandon(reason),
    });
    if (this.running.size > 0) this.watchdog.arm();
  }

  /** Fails every call, and all that follow. */
  abandon(reason: string): void {
    const { deadlines } = this;
    this.deadlines = undefined;
    this.refusal = reason;
    this.watchdog?.stop();
    const silent = this.until(() => !this.running.some(changesFile));
    const message = `${this.path}: ${reason}`;
    for (const call of this.waiting.splice(0)) call.reject(new StackError('ENOTCONN', message));
    for (const call of this.running.values()) {
      call.buffers.forEach(retireBuffer);
      call.reject(changesFile(call) ? new DoubtfulWrite(message, silent) : new StackError('ENOTCONN', message));
    }
    if (this.running.size > 0) this.abandoned.resolve();
    deadlines?.onAbandoned(reason, silent, this.idle());
  }

  /** It does not wait for calls that were abandoned. */
  async close(): Promise<void> {
    this.refusal ??= 'closed';
    const closing = this.idle().then(() => {
      invariant(this.running.size === 0, 'a file was to be closed under a system call');
      const { promise, resolve, reject } = deferred<number>();
      const start = (fd: number): Promise<number> => native.onOwnThread.close(fd);
      this.begin({ kind: 'read', slow: false, sentAt: 0, buffers: NO_BUFFERS, start, resolve, reject });
      return promise;
    });
    await Promise.race([closing.catch(closedAnyway), this.abandoned.promise]);
    this.watchdog?.stop();
  }

  /** Lets the reads under way finish, though one may take several calls. */
  async closeWhenIdle(): Promise<void> {
    do await this.idle().then(() => systemClock.yield());
    while (this.running.size > 0);
    await this.close();
  }

  idle(): Promise<void> {
    return this.until(() => this.running.size === 0);
  }

  private async until(holds: () => boolean): Promise<void> {
    while (!holds()) await this.returned.wait();
  }

  private begin(call: Call): void {
    call.sentAt = (this.deadlines?.clock ?? awake(systemClock)).now();
    const id = this.running.add(call);
    call.start(this.fd).then(
      (result) => {
        this.end(id, call);
        return call.resolve(result);
      },
      (error: unknown) => {
        this.end(id, call);
        return call.reject(error);
      },
    );
    this.watchdog?.arm();
  }

  private end(id: number, call: Call): void {
    this.running.delete(id);
    this.watchdog?.answered(call);
    if (this.waiting.length > 0 && this.running.size < MAX_THREADS) this.begin(this.waiting.shift()!);
    this.returned.notify();
  }
}
