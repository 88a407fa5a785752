import { ignore } from '../../runtime/async.js';
import { DoubtfulWrite, StackError } from '../../runtime/errors.js';
import type { ConnectOptions } from '../initiator/connection.js';
import { type Timed, Watchdog } from '../initiator/watchdog.js';
import { Field, Flag, HEADER_BYTES, newHeader, type PduLink, type Receiver, Type } from './pdu.js';

/** Offsets in the PDUs of a command and of a response. */
const Entry = { BYTES: 72, OPCODE: 8, FLAGS: 9, ID: 10, NSID: 12, DATA_LENGTH: 40, DATA_KIND: 47, WORDS: 48 };
const Response = { RESULT: 8, RESULT_HIGH: 12, ID: 20, STATUS: 22 };
const USES_SGL = 0x40;
const IN_CAPSULE = 0x01;
const BY_TRANSPORT = 0x5a;
/** 0xffff is no command's. */
const COMMAND_IDS = 0xffff;
const DO_NOT_RETRY = 0x8000;

export interface Command {
  /** For messages. */
  name: string;
  opcode: number;
  /** For a command of the fabric, its type. */
  nsid?: number;
  /** From double word 10 on. */
  words?: readonly number[];
  /** At most one of them. */
  into?: Buffer | undefined;
  data?: Buffer | undefined;
  /** Whether it changes the disk, whether it may rightly take long, and whether it need never end. */
  changes?: boolean;
  slow?: boolean;
  isEndless?: boolean;
}

export interface Completion {
  /** The type of the status in bits 8 to 10, and its code below. */
  status: number;
  mayRetry: boolean;
  result: number;
  resultHigh: number;
}

const SUCCESS: Completion = { status: 0, mayRetry: true, result: 0, resultHigh: 0 };

interface Task extends Timed {
  /** It has no buffers once the caller has taken them back. */
  command: Command;
  readonly length: number;
  moved: number;
  isGivenUp: boolean;
  readonly resolve: (completion: Completion) => void;
  readonly reject: (error: Error) => void;
}

/** One submission queue and its completions, which have a TCP connection to themselves. */
export class Queue implements Receiver {
  readonly watchdog: Watchdog;
  /** How many commands may be under way, and how much data may go with one. */
  depth = 1;
  inCapsuleBytes = 8192;
  /** Told of the answer to a command that was given up on. */
  onLateAnswer: () => void = ignore;
  private readonly sent = new Map<number, Task>();
  private readonly waiting: Task[] = [];
  private lastId = 0;
  private givenUpBecause = 'the connection was closed';

  constructor(
    readonly link: PduLink,
    private readonly options: ConnectOptions,
    onTimeout: (reason: string) => void,
  ) {
    this.watchdog = new Watchdog(options, {
      pending: () => this.timedTasks(),
      bytesReceived: () => link.wire.bytesReceived,
      probe: ignore, // The controller's keep-alive does that.
      onTimeout,
    });
  }

  get isFull(): boolean {
    return this.sent.size >= this.depth;
  }

  /** Of the writes that were given up on: whether any may land, and whether the controller has all it needs to answer one. */
  get doubts(): { mayLand: boolean; mayBeAnswered: boolean } {
    const writes = [...this.sent.values()].filter(mayLand);
    return { mayLand: writes.length > 0, mayBeAnswered: writes.some(({ moved, length }) => moved === length) };
  }

  /** Resolves with whatever the controller answered. */
  execute(command: Command): Promise<Completion> {
    return new Promise((resolve, reject) => {
      if (this.link.wire.closed) return reject(new StackError('ENOTCONN', this.givenUpBecause));
      const length = (command.into ?? command.data)?.length ?? 0;
      const sentAt = this.options.clock.now();
      const slow = command.slow ?? false;
      this.waiting.push({ command, length, moved: 0, isGivenUp: false, sentAt, slow, resolve, reject });
      this.watchdog.arm();
      this.sendWaiting();
    });
  }

  /** Fails every command, and hands back its buffers. Answers are still heard. */
  giveUp(reason: string, settled: Promise<void>): void {
    this.givenUpBecause = reason;
    this.watchdog.stop();
    this.link.wire.withdraw();
    for (const task of this.waiting.splice(0)) task.reject(new StackError('ENOTCONN', reason));
    for (const task of this.sent.values()) {
      task.reject(mayLand(task) ? new DoubtfulWrite(reason, settled) : new StackError('ENOTCONN', reason));
      task.command = { ...task.command, data: undefined, into: task.command.into && Buffer.alloc(0) };
      task.isGivenUp = true;
    }
  }

  place(header: Buffer): Buffer | undefined {
    const task = this.sent.get(header.readUInt16LE(Field.COMMAND_ID));
    const offset = header.readUInt32LE(Field.OFFSET);
    const length = header.readUInt32LE(Field.LENGTH);
    if (!task?.command.into || offset !== task.moved || offset + length > task.length) return undefined;
    return task.isGivenUp ? Buffer.allocUnsafe(length) : task.command.into.subarray(offset, offset + length);
  }

  handle(header: Buffer): string | void {
    const type = header[0]!;
    const flags = header[1]!;
    if (type !== Type.RESPONSE && type !== Type.DATA_IN && type !== Type.R2T) return `a PDU of type ${type}`;
    const id = header.readUInt16LE(type === Type.RESPONSE ? Response.ID : Field.COMMAND_ID);
    const task = this.sent.get(id);
    if (!task) return 'an answer to no command';
    if (type === Type.R2T) return this.sendData(task, header);
    if (type === Type.DATA_IN) {
      task.moved += header.readUInt32LE(Field.LENGTH);
      return flags & Flag.SUCCESS ? this.finish(id, task, SUCCESS) : undefined;
    }
    const status = header.readUInt16LE(Response.STATUS);
    return this.finish(id, task, {
      status: (status >> 1) & 0x7ff,
      mayRetry: !(status & DO_NOT_RETRY),
      result: header.readUInt32LE(Response.RESULT),
      resultHigh: header.readUInt32LE(Response.RESULT_HIGH),
    });
  }

  private *timedTasks(): Iterable<Task> {
    for (const task of this.sent.values()) if (!task.command.isEndless) yield task;
    yield* this.waiting;
  }

  private sendWaiting(): void {
    while (this.waiting.length > 0 && !this.isFull) {
      const task = this.waiting.shift()!;
      do this.lastId = (this.lastId + 1) % COMMAND_IDS;
      while (this.sent.has(this.lastId));
      this.sent.set(this.lastId, task);
      const { opcode, nsid = 0, words = [], data } = task.command;
      const inCapsule = data && data.length <= this.inCapsuleBytes ? data : undefined;
      const capsule = newHeader(Type.COMMAND, Entry.BYTES);
      capsule[Entry.OPCODE] = opcode;
      capsule[Entry.FLAGS] = USES_SGL;
      capsule.writeUInt16LE(this.lastId, Entry.ID);
      capsule.writeUInt32LE(nsid, Entry.NSID);
      capsule.writeUInt32LE(task.length, Entry.DATA_LENGTH);
      capsule[Entry.DATA_KIND] = inCapsule ? IN_CAPSULE : BY_TRANSPORT;
      words.forEach((word, index) => capsule.writeUInt32LE(word >>> 0, Entry.WORDS + 4 * index));
      if (inCapsule) task.moved = task.length;
      this.link.send(capsule, inCapsule);
    }
  }

  private sendData(task: Task, request: Buffer): string | void {
    if (task.isGivenUp) return;
    const { data } = task.command;
    const start = request.readUInt32LE(Field.OFFSET);
    const end = start + request.readUInt32LE(Field.LENGTH);
    if (!data || start !== task.moved || end === start || end > data.length)
      return 'it asked for data that a write does not have';
    for (let offset = start; offset < end; offset += this.link.maxData) {
      const stop = Math.min(end, offset + this.link.maxData);
      const header = newHeader(Type.DATA_OUT, HEADER_BYTES, stop === end ? Flag.LAST : 0);
      request.copy(header, Field.COMMAND_ID, Field.COMMAND_ID, Field.OFFSET);
      header.writeUInt32LE(offset, Field.OFFSET);
      header.writeUInt32LE(stop - offset, Field.LENGTH);
      this.link.send(header, data.subarray(offset, stop));
    }
    task.moved = end;
  }

  private finish(id: number, task: Task, completion: Completion): string | void {
    if (completion.status === 0 && task.moved !== task.length) return 'success before all the data had moved';
    this.sent.delete(id);
    if (task.isGivenUp) return this.onLateAnswer();
    if (!task.command.isEndless) this.watchdog.answered(task);
    // It may refuse a write before all the data has left.
    if (completion.status !== 0 && task.command.data) this.link.wire.withdraw();
    task.resolve(completion);
    this.sendWaiting();
  }
}

/** A write of which the controller has no byte cannot. */
function mayLand({ command, moved, length }: Task): boolean {
  return command.changes === true && (moved > 0 || length === 0);
}
