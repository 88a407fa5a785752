import { deferred, ignore } from '../../runtime/async.js';
import type { Timer } from '../../runtime/environment.js';
import { messageOf, TryAgain, StackError, Standby } from '../../runtime/errors.js';
import { type ConnectOptions, type Departure, RECONNECT } from '../initiator/connection.js';
import { MAX_TRANSFER } from '../initiator/splitting.js';
import { LONGEST_WAIT } from '../initiator/watchdog.js';
import { connectQueue, enable } from './fabric.js';
import { type ControllerFacts, controllerFactsOf, IDENTIFY_BYTES, Structure } from './identify.js';
import { outwaitController } from './late-writes.js';
import { PduLink } from './pdu.js';
import { type Command, type Completion, Queue } from './queue.js';
import type { NvmeLogin } from './uri.js';
import { judge } from './verdicts.js';

export const Admin = { GET_LOG: 0x02, IDENTIFY: 0x06, SET_FEATURES: 0x09, AWAIT_EVENT: 0x0c, KEEP_ALIVE: 0x18 };
export const ALL_NAMESPACES = 0xffffffff;
const KEEP_ALIVE: Command = { name: 'Keep Alive', opcode: Admin.KEEP_ALIVE };
const NUMBER_OF_QUEUES = 0x07;
const ADMIN_ENTRIES = 32;
const IO_ENTRIES = 128;
const SHORTEST_KEEP_ALIVE_MS = 2000;
const KEEP_ALIVES_PER_TIMEOUT = 4;
const RETRY_BUDGET_MS = 60_000;

/**
 * One association with a controller. When a command times out, it goes out of service, and keeps its connections only
 * to hear the answers to its writes.
 */
export class Controller {
  facts!: ControllerFacts;
  pageBytes = 4096;
  /** Told when a command has met another ANA state. */
  onAccessChange: () => void = ignore;
  private readonly admin: Queue;
  private io: Queue | undefined;
  private readonly keepAliveMs: number;
  private keepAlive: Timer | undefined;
  private heardAt = 0;
  private lostBecause: string | undefined;
  private isClosed = false;
  private readonly silent = deferred();

  private constructor(
    private readonly login: NvmeLogin,
    readonly options: ConnectOptions,
  ) {
    this.keepAliveMs = Math.max(SHORTEST_KEEP_ALIVE_MS, Math.ceil(options.timeoutMs()));
    this.admin = this.newQueue();
  }

  /** Connects and runs `next`, both within one timeout. The connections are closed if either fails. */
  static async open<T>(
    login: NvmeLogin,
    options: ConnectOptions,
    next: (controller: Controller) => Promise<T>,
  ): Promise<T> {
    const { clock, timeoutMs, signal } = options;
    const controller = new Controller(login, options);
    const late = new StackError('ETIMEDOUT', `no connection within ${timeoutMs() / 1000} s`);
    const timer = clock.after(timeoutMs(), () => controller.close(late));
    signal?.addEventListener('abort', controller.onStop);
    try {
      await controller.start();
      return await next(controller);
    } catch (error) {
      controller.close();
      throw error;
    } finally {
      timer.cancel();
    }
  }

  get waitingSince(): number | undefined {
    return this.io?.watchdog.waitingSince ?? this.admin.watchdog.waitingSince;
  }

  get progressAt(): number {
    return (this.io ?? this.admin).watchdog.progressAt;
  }

  get maxTransfer(): number {
    return this.limitOf(this.facts.transferShift, MAX_TRANSFER);
  }

  /** In bytes, for a limit that is given as doublings of the page. */
  limitOf(shift: number, most: number): number {
    return shift === 0 ? most : Math.min(most, this.pageBytes * 2 ** shift);
  }

  /** Runs a command, and acts on the verdict of its answer. */
  async run(command: Command, queue: 'admin' | 'io'): Promise<Completion> {
    if (this.lostBecause !== undefined) throw new StackError('ENOTCONN', this.lostBecause);
    const completion = await (queue === 'io' ? this.io! : this.admin).execute(command);
    if (completion.status !== 0) throw this.errorFor(command, completion);
    return completion;
  }

  async identify(structure: number, nsid = 0): Promise<Buffer> {
    const into = Buffer.alloc(IDENTIFY_BYTES);
    await this.run({ name: 'Identify', opcode: Admin.IDENTIFY, nsid, words: [structure], into }, 'admin');
    return into;
  }

  /** Reading a log lets the controller report the next event of its kind. `page` may have options in its second byte. */
  async readLog(page: number, length: number, offset = 0): Promise<Buffer> {
    const into = Buffer.alloc(length);
    const nsid = this.login.subsystem ? ALL_NAMESPACES : 0;
    const count = length / 4 - 1;
    const words = [page | (count << 16), count >>> 16, offset];
    await this.run({ name: 'Get Log Page', opcode: Admin.GET_LOG, nsid, words, into }, 'admin');
    return into;
  }

  async setFeature(feature: number, value: number): Promise<void> {
    await this.run({ name: 'Set Features', opcode: Admin.SET_FEATURES, words: [feature, value] }, 'admin');
  }

  abandon(reason: string, departure?: Departure): void {
    if (this.lostBecause !== undefined) return;
    this.giveUp(reason);
    this.options.onLost(reason, this.silent.promise, departure);
    this.closeUnlessAnswersAreDue();
  }

  close(reason = new StackError('ESHUTDOWN', 'the connection was closed')): void {
    if (this.isClosed) return;
    this.isClosed = true;
    this.giveUp(reason.message);
    this.keepAlive?.cancel();
    this.options.signal?.removeEventListener('abort', this.onStop);
    for (const queue of this.queues) queue.link.wire.destroy(reason);
    if (!this.io?.doubts.mayLand) return this.silent.resolve();
    void outwaitController(this.login, this.facts, this.keepAliveMs, this.options).then(this.silent.resolve);
  }

  private readonly onStop = (): void => this.close();

  private get queues(): Queue[] {
    return this.io ? [this.admin, this.io] : [this.admin];
  }

  private newQueue(): Queue {
    if (this.isClosed) throw new StackError('ENOTCONN', this.lostBecause!);
    const wire = this.login.dial({ host: this.login.host, port: this.login.port });
    const queue = new Queue(new PduLink(wire), this.options, (reason) => this.abandon(reason));
    queue.onLateAnswer = () => this.closeUnlessAnswersAreDue();
    wire.onClose = (reason) => {
      this.abandon(reason.message);
      this.close();
    };
    return queue;
  }

  private async start(): Promise<void> {
    const { admin, login } = this;
    // A discovery controller that reports no events has no keep-alive, and refuses a host that asks for one.
    const keepAliveMs = login.subsystem ? this.keepAliveMs : 0;
    const controller = await connectQueue(admin, login, { id: 0, entries: ADMIN_ENTRIES, keepAliveMs });
    const { maxEntries, pageBytes } = await enable(admin, this.options.clock);
    this.pageBytes = pageBytes;
    this.facts = controllerFactsOf(await this.identify(Structure.CONTROLLER));
    if (!login.subsystem) return;
    this.keepAlive = this.options.clock.after(keepAliveMs / KEEP_ALIVES_PER_TIMEOUT, this.onKeepAlive);
    this.heardAt = this.options.clock.now();
    await this.setFeature(NUMBER_OF_QUEUES, 0);
    const io = (this.io = this.newQueue());
    const entries = Math.max(2, Math.min(IO_ENTRIES, maxEntries, this.facts.maxCommands));
    await connectQueue(io, login, { id: 1, entries, controller });
    io.inCapsuleBytes = this.facts.inCapsuleBytes;
  }

  private readonly onKeepAlive = (): void => {
    const { clock, timeoutMs } = this.options;
    const isLost = this.lostBecause !== undefined;
    if (isLost && clock.now() - this.heardAt > LONGEST_WAIT * timeoutMs()) return this.close();
    this.keepAlive = clock.after(this.keepAliveMs / KEEP_ALIVES_PER_TIMEOUT, this.onKeepAlive);
    if (isLost && this.admin.isFull) return;
    (isLost ? this.admin.execute(KEEP_ALIVE) : this.run(KEEP_ALIVE, 'admin')).then(
      ({ status }) => status === 0 && (this.heardAt = clock.now()),
      (error: unknown) => error instanceof TryAgain || this.abandon(messageOf(error)),
    );
  };

  private giveUp(reason: string): void {
    this.lostBecause ??= reason;
    for (const queue of this.queues) {
      queue.link.wire.unref();
      queue.giveUp(this.lostBecause, this.silent.promise);
    }
  }

  /** Only an answer settles a write for sure, unless the controller states a time in which it gives one up. */
  private closeUnlessAnswersAreDue(): void {
    if (!this.io?.doubts.mayBeAnswered || this.facts.quiesceMs > 0) this.close();
  }

  private errorFor({ name }: Command, completion: Completion): StackError {
    const { verdict, words } = judge(completion);
    const what = `${name} failed: ${words}`;
    const timeoutMs = this.options.timeoutMs();
    if (typeof verdict === 'object') return new StackError(verdict.disk, what);
    if (verdict === 'busy' || verdict === 'not ready')
      return new TryAgain(what, RETRY_BUDGET_MS, verdict === 'busy' ? timeoutMs : RETRY_BUDGET_MS);
    if (verdict === 'gone' || verdict === 'cache lost') {
      this.abandon(words, verdict === 'gone' ? undefined : RECONNECT);
      return new StackError('ENOTCONN', what);
    }
    if (verdict === 'path') return new StackError('EIO', what);
    this.onAccessChange();
    // The specification asks a host to wait this long for the state to end, or for another port to take over.
    const transitionMs = Math.max(timeoutMs, this.facts?.transitionMs ?? 0);
    if (verdict === 'inaccessible') return new Standby(transitionMs, words);
    return verdict === 'changing' ? new TryAgain(what, transitionMs) : new StackError('EIO', what);
  }
}
