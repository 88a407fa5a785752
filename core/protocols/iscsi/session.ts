import { deferred, ignore } from '../../runtime/async.js';
import type { Timer } from '../../runtime/environment.js';
import { DoubtfulWrite, StackError } from '../../runtime/errors.js';
import type { ConnectOptions, Departure } from '../initiator/connection.js';
import { sleepWhileInUse } from '../initiator/waiting.js';
import { LONGEST_WAIT, type Timed, Watchdog } from '../initiator/watchdog.js';
import type { ScsiCommand, ScsiResult, ScsiTransport } from '../scsi/index.js';
import { actionFor } from './events.js';
import type { Terms } from './login.js';
import {
  Field,
  FINAL,
  HEADER_BYTES,
  IMMEDIATE,
  newHeader,
  NO_TAG,
  notIscsi,
  Opcode,
  opcodeOf,
  type PduLink,
} from './pdu.js';

const KEEP_ALIVE_MS = 5000;
const READS = 0x40;
const WRITES = 0x20;
const SIMPLE_TASK = 0x01;
const ORDERED_TASK = 0x02;
const HAS_STATUS = 0x01;
const UNDERFLOW = 0x02;
const OVERFLOW = 0x04;
const OPTIONAL_REQUESTS: number[] = [Opcode.NOP_OUT, Opcode.TASK_REQUEST];
const ABORT_TASK = 0x01;
/** "Function complete" and "task does not exist". */
const ABORTED = [0, 1];
/** No SCSI status: it stands for a command that the target could not complete. */
const TARGET_FAILURE = 0xff;

interface Task extends Timed {
  readonly tag: number;
  /** Undefined for a ping. It has no buffers once the caller has taken them back. */
  command: ScsiCommand | undefined;
  readonly length: number;
  /** Undefined until it is sent. */
  sequence: number | undefined;
  received: number;
  readonly resolve: (result: ScsiResult) => void;
  readonly reject: (error: Error) => void;
}

/**
 * The full feature phase of one connection. When a command times out, the session goes out of service and asks the
 * target to abort its writes. They are in doubt until that is confirmed or they are answered. If the connection
 * ends first, `fence` has to get the proof.
 */
export class IscsiSession implements ScsiTransport {
  onSense: (sense: Buffer) => void = ignore;
  readonly watchdog: Watchdog;
  private readonly tasks = new Map<number, Task>();
  /** Waiting for the command window. */
  private readonly queue: Task[] = [];
  /** The task that each abort request is for. */
  private readonly aborts = new Map<number, number>();
  private readonly silent = deferred();
  /** A little later than `silent` after a fence, in case a target pays no heed to the order of commands. */
  private readonly settled = deferred();
  private readonly closed = deferred();
  private keepAlive: Timer;
  private heardAt = 0;
  private departure: Departure | undefined;
  private hangingUp: Promise<void> | undefined;
  private lastTag = 0;
  private lostBecause: string | undefined;

  constructor(
    private readonly link: PduLink,
    private readonly terms: Terms,
    private readonly options: ConnectOptions,
    private readonly fence: (lun: Buffer) => Promise<void> = async () => {},
  ) {
    this.watchdog = new Watchdog(options, {
      pending: () => this.tasks.values(),
      bytesReceived: () => link.wire.bytesReceived,
      probe: () => this.ping(),
      onTimeout: (reason) => this.abandon(reason),
    });
    this.keepAlive = options.clock.after(KEEP_ALIVE_MS, this.onKeepAlive);
    link.wire.onClose = (reason) => this.onClosed(reason);
    link.receive(this.onPdu, this.placeData);
  }

  /** Resolves once the connection has ended, and none of its commands can still reach the disk. */
  get over(): Promise<unknown> {
    return Promise.all([this.closed.promise, this.silent.promise]);
  }

  get hasCommands(): boolean {
    return [...this.tasks.values()].some(({ command }) => command);
  }

  execute(command: ScsiCommand): Promise<ScsiResult> {
    return new Promise((resolve, reject) => {
      if (this.lostBecause !== undefined) return reject(new StackError('ENOTCONN', this.lostBecause));
      this.queue.push(this.addTask(command, resolve, reject));
      this.sendQueued();
    });
  }

  abandon(reason: string, departure?: Departure): void {
    if (this.lostBecause !== undefined) return;
    this.link.wire.withdraw();
    this.link.wire.unref();
    this.failAll(reason, departure);
    for (const task of this.tasks.values()) {
      const request = newHeader(IMMEDIATE | Opcode.TASK_REQUEST, FINAL | ABORT_TASK, this.nextTag());
      request.set(task.command!.lun, 8);
      request.writeUInt32BE(task.tag, Field.TRANSFER_TAG);
      request.writeUInt32BE(task.sequence!, 32);
      this.aborts.set(this.lastTag, task.tag);
      this.link.send(request);
    }
    this.afterLatePdu();
    if (this.tasks.size > 0) void this.waitForAnswers();
  }

  close(): Promise<void> {
    this.lostBecause ??= 'the session was closed';
    return this.hangUp();
  }

  private afterLatePdu(): void {
    this.heardAt = this.options.clock.now();
    if (this.tasks.size > 0) return;
    this.silent.resolve();
    void this.hangUp();
  }

  /** A connection that the network has swallowed will never answer, so a fence has to take over. */
  private async waitForAnswers(): Promise<void> {
    const { options, link } = this;
    const { clock, timeoutMs, signal } = options;
    while (!link.wire.closed && !signal?.aborted) {
      if (clock.now() - this.heardAt > LONGEST_WAIT * timeoutMs()) return link.wire.destroy();
      this.sendPing(this.nextTag());
      await sleepWhileInUse(options, timeoutMs(), this.closed.promise);
    }
  }

  private hangUp(): Promise<void> {
    if (!this.hangingUp) this.link.send(newHeader(IMMEDIATE | Opcode.LOGOUT, FINAL, this.nextTag()));
    return (this.hangingUp ??= this.options.clock.yield().then(() => this.link.wire.destroy()));
  }

  private nextTag(): number {
    return (this.lastTag = (this.lastTag + 1) % NO_TAG);
  }

  private addTask(command: ScsiCommand | undefined, resolve: Task['resolve'], reject: Task['reject']): Task {
    const length = (command?.into ?? command?.data)?.length ?? 0;
    const task = {
      tag: this.nextTag(),
      command,
      length,
      sequence: undefined,
      received: 0,
      sentAt: this.options.clock.now(),
      slow: command?.slow ?? false,
      resolve,
      reject,
    };
    this.tasks.set(task.tag, task);
    this.watchdog.arm();
    return task;
  }

  private ping(): void {
    this.sendPing(this.addTask(undefined, ignore, ignore).tag);
  }

  private sendPing(tag: number): void {
    const request = newHeader(IMMEDIATE | Opcode.NOP_OUT, FINAL, tag);
    request.writeUInt32BE(NO_TAG, Field.TRANSFER_TAG);
    this.link.send(request);
  }

  private readonly onKeepAlive = (): void => {
    this.keepAlive = this.options.clock.after(KEEP_ALIVE_MS, this.onKeepAlive);
    if (this.tasks.size === 0) this.ping();
  };

  private sendQueued(): void {
    while (this.queue.length > 0 && this.link.windowIsOpen) {
      const task = this.queue.shift()!;
      const { lun, cdb, into, data, isOrdered } = task.command!;
      const flags = FINAL | (isOrdered ? ORDERED_TASK : SIMPLE_TASK) | (into ? READS : data ? WRITES : 0);
      const header = newHeader(Opcode.COMMAND, flags, task.tag);
      header.set(lun, 8);
      header.writeUInt32BE(task.length, Field.TRANSFER_TAG);
      header.set(cdb, 32);
      task.sequence = this.link.commandSequence;
      this.link.send(header, data?.subarray(0, this.terms.immediateBytes));
    }
  }

  private readonly placeData = (header: Buffer, length: number): Buffer | undefined => {
    const task = opcodeOf(header) === Opcode.DATA_IN ? this.tasks.get(header.readUInt32BE(Field.TASK_TAG)) : undefined;
    return task && task.received + length <= task.length
      ? task.command?.into?.subarray(task.received, task.received + length)
      : undefined;
  };

  private readonly onPdu = (header: Buffer, data: Buffer): void => {
    const problem = this.handle(header, data);
    if (problem) return this.link.wire.destroy(notIscsi(problem));
    if (this.lostBecause !== undefined) this.afterLatePdu();
    this.sendQueued();
    this.link.receive(this.onPdu, this.placeData);
  };

  /** Returns what is wrong with the PDU, if anything is. */
  private handle(header: Buffer, data: Buffer): string | void {
    const opcode = opcodeOf(header);
    const tag = header.readUInt32BE(Field.TASK_TAG);
    if (opcode === Opcode.NOP_IN && tag === NO_TAG) return this.answerPing(header);
    if (opcode === Opcode.ASYNC) return this.onEvent(header, data);
    if (opcode === Opcode.REJECT) return this.onRejected(header[2]!, data);
    if (opcode === Opcode.TASK_RESPONSE)
      return void (ABORTED.includes(header[2]!) && this.tasks.delete(this.aborts.get(tag) ?? NO_TAG));
    const task = this.tasks.get(tag);
    if (!task) return this.lostBecause === undefined ? 'an answer to no request' : undefined;
    if (opcode === Opcode.NOP_IN && !task.command) return void this.tasks.delete(tag);
    if (opcode === Opcode.R2T) return this.sendData(task, header);
    if (opcode === Opcode.RESPONSE) return this.finish(task, header, data.subarray(2));
    if (opcode !== Opcode.DATA_IN) return `an unexpected PDU of type ${opcode}`;
    if (header.readUInt32BE(Field.OFFSET) !== task.received || (task.received += data.length) > task.length)
      return 'data that was not asked for';
    if (header[1]! & HAS_STATUS) this.finish(task, header, Buffer.alloc(0));
  }

  private onEvent(header: Buffer, data: Buffer): void {
    const action = actionFor(header);
    if (action.kind === 'sense') this.onSense(data.subarray(2));
    else if (action.kind === 'drop') this.abandon(action.reason, action.departure);
    else if (action.kind === 'leave') {
      this.departure = action.departure;
      this.options.onNotice?.('leave', action.reason);
    }
  }

  /** A target may have no room for a ping or an abort. At error recovery level 0, nothing else can be sent again. */
  private onRejected(reason: number, request: Buffer): string | void {
    const isOptional = request.length >= HEADER_BYTES && OPTIONAL_REQUESTS.includes(opcodeOf(request));
    if (!isOptional) return `it rejected a request, with reason ${reason}`;
    if (opcodeOf(request) === Opcode.NOP_OUT) this.tasks.delete(request.readUInt32BE(Field.TASK_TAG));
  }

  private answerPing(ping: Buffer): void {
    if (ping.readUInt32BE(Field.TRANSFER_TAG) === NO_TAG) return;
    const answer = newHeader(IMMEDIATE | Opcode.NOP_OUT, FINAL, NO_TAG);
    ping.copy(answer, 8, 8, 24);
    this.link.send(answer);
  }

  private sendData(task: Task, request: Buffer): string | void {
    if (this.lostBecause !== undefined) return;
    const start = request.readUInt32BE(Field.OFFSET);
    const end = start + request.readUInt32BE(Field.LENGTH);
    const data = task.command?.data;
    if (!data || end > data.length) return 'it asked for data that a write does not have';
    for (let offset = start, sequence = 0; offset < end; offset += this.terms.maxSegment) {
      const stop = Math.min(end, offset + this.terms.maxSegment);
      const header = newHeader(Opcode.DATA_OUT, stop === end ? FINAL : 0, task.tag);
      request.copy(header, 8, 8, 24);
      header.writeUInt32BE(sequence++, Field.DATA_SEQUENCE);
      header.writeUInt32BE(offset, Field.OFFSET);
      this.link.send(header, data.subarray(offset, stop));
    }
  }

  private finish(task: Task, header: Buffer, sense: Buffer): void {
    this.tasks.delete(task.tag);
    this.watchdog.answered(task);
    const status = opcodeOf(header) === Opcode.RESPONSE && header[2] !== 0 ? TARGET_FAILURE : header[3]!;
    if (status !== 0 && task.command?.data) this.link.wire.withdraw(); // It may answer before all the data has left.
    const missing = header[1]! & (UNDERFLOW | OVERFLOW) ? header.readUInt32BE(Field.LENGTH) : 0;
    task.resolve({ status, sense, transferred: task.command?.into ? task.received : task.length - missing });
  }

  private onClosed(reason: Error): void {
    const { options, silent, settled } = this;
    this.closed.resolve();
    this.failAll(reason.message);
    const [write] = this.tasks.values();
    this.tasks.clear();
    const proof = write ? this.fence(write.command!.lun) : Promise.resolve();
    void proof.then(silent.resolve);
    void Promise.all([proof, write && sleepWhileInUse(options, options.timeoutMs())]).then(() => settled.resolve());
  }

  /** Afterwards `tasks` holds only the writes that may still land. */
  private failAll(reason: string, departure = this.departure): void {
    this.watchdog.stop();
    this.keepAlive.cancel();
    this.queue.length = 0;
    for (const task of this.tasks.values()) {
      const doubtful = task.command?.changes && task.sequence !== undefined;
      task.reject(doubtful ? new DoubtfulWrite(reason, this.settled.promise) : new StackError('ENOTCONN', reason));
      if (doubtful) task.command = { ...task.command!, data: undefined };
      else this.tasks.delete(task.tag);
    }
    if (this.lostBecause !== undefined) return;
    this.lostBecause = reason;
    this.options.onLost(reason, this.silent.promise, departure);
  }
}
