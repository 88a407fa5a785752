import { KiB } from '../../../core/block/block-device.js';
import type { Mapper } from '../../../core/mapper/index.js';
import { type Conversation, UNDER_WAY } from '../../../core/protocols/wire/conversation.js';
import type { FramedSocket } from '../../../core/protocols/wire/framed-socket.js';
import { FramedServer } from '../../../core/protocols/wire/wire-server.js';
import { deferred } from '../../../core/runtime/async.js';
import { prefixed, sleep } from '../../../core/runtime/environment.js';
import { codeOf, StackError } from '../../../core/runtime/errors.js';
import { joinAndWipe } from '../../../core/runtime/hidden-words.js';
import { native } from '../../../core/runtime/native.js';
import { BoundSocket, spareSocket } from '../../system/host/bound-socket.js';
import { bodyLength, decodeFrame, encodeFrame, type Frame, FRAME_HEADER_BYTES, POLL_EVENT } from '../codec/frame.js';
import { commandOf } from '../codec/header.js';
import type { Caller } from './commands.js';
import { dispatch, failure } from './dispatch.js';

const READ_STEP = 64 * KiB;
const MAX_DATAGRAM_PAYLOAD = 60 * KiB;
const MAX_DATAGRAMS_IN_HAND = 1024;
/** A datagram client cannot be seen to leave, so its waits end. */
const DATAGRAM_WAIT_MS = 10 * 60_000;
const SEND_ATTEMPTS = 20;
const SEND_RETRY_MS = 50;

const WAKE_UP = encodeFrame({ request: POLL_EVENT, errno: 0, payload: Buffer.alloc(0), text: '' });

/** What crosses a restart. */
interface ControlState {
  isArmed: boolean;
}

/** Wakes a client once, at the first event after each `arm`. */
class Poll {
  private unsubscribe: (() => void) | undefined;

  constructor(
    private readonly mapper: Mapper,
    private readonly wire: FramedSocket,
  ) {}

  get isArmed(): boolean {
    return this.unsubscribe !== undefined;
  }

  readonly arm = (): void => {
    this.unsubscribe ??= this.mapper.subscribe(() => {
      this.disarm();
      this.wire.send(WAKE_UP);
    });
  };

  disarm(): void {
    this.unsubscribe?.();
    this.unsubscribe = undefined;
  }
}

/** It may last for ever and changes nothing, so a restart does not wait for it. */
function isWait({ request }: Frame): boolean {
  return commandOf(request) === 'DEV_WAIT';
}

/** In steps, so that memory follows what a client has sent and not what it has announced. */
async function readGradually(wire: FramedSocket, length: number, parts: Buffer[]): Promise<Buffer> {
  for (let done = 0; done < length; done += READ_STEP) parts.push(await wire.read(Math.min(READ_STEP, length - done)));
  return parts.length === 1 ? parts[0]! : joinAndWipe(parts);
}

/** An answer with a table may hold a key. */
function encodeAndWipe(frame: Frame): Buffer {
  const bytes = encodeFrame(frame);
  if (frame.errno === 0) frame.payload.fill(0);
  return bytes;
}

/** Requests on one connection are answered one at a time, in order. */
export function createControlServer(mapper: Mapper, blockLayer?: Caller['blockLayer']): FramedServer<ControlState> {
  async function serve(conversation: Conversation<ControlState>): Promise<void> {
    const { wire } = conversation;
    const gone = deferred();
    const poll = new Poll(mapper, wire);
    wire.onClose = () => {
      poll.disarm();
      gone.resolve();
    };
    const caller = { gone: gone.promise, armPoll: poll.arm, blockLayer };
    wire.carriesKeys = true;
    // The devices that come back after a restart are no news.
    await wire.whenReleased();
    if (conversation.resumed?.isArmed) poll.arm();
    const note = (unanswered: () => Buffer[]): void => {
      conversation.progress = () => ({ state: { isArmed: poll.isArmed }, unanswered: unanswered() });
    };
    const carryOut = async (frame: Frame): Promise<Frame> => {
      const again = isWait(frame) && encodeFrame(frame);
      if (again) note(() => [again]);
      else conversation.progress = () => UNDER_WAY;
      const answer = await dispatch(mapper, frame, caller);
      if (again) await wire.whenReleased();
      return answer;
    };
    const send = async (frame: Frame): Promise<void> => {
      note(() => []);
      const bytes = encodeAndWipe(frame);
      await new Promise<void>((resolve) => wire.send(bytes, resolve));
      bytes.fill(0);
    };
    note(() => []);
    for (;;) {
      const header = await wire.read(FRAME_HEADER_BYTES);
      try {
        const parts: Buffer[] = [];
        note(() => [header, ...parts]);
        const body = await readGradually(wire, bodyLength(header), parts);
        const answer = await carryOut(decodeFrame(header, body));
        body.fill(0);
        await send(answer);
      } catch (error) {
        if (codeOf(error) === 'EPROTO') await send(failure(header.readUInt32LE(4), error));
        throw error;
      }
    }
  }
  return new FramedServer(
    serve,
    prefixed(mapper.environment.log, () => 'control'),
    'control',
  );
}

type Wait = [request: Buffer, sender: string | undefined];

interface CarriedCallers {
  armed: string[];
  waits: Wait[];
}

/** One frame per datagram. The answer goes to the sender's address, if it has one. */
export class ControlDatagramServer {
  readonly socket = new BoundSocket((bytes, sender) => void this.serve(bytes, sender));
  private readonly inHand = new Set<() => void>();
  /** Those in hand that a restart need not wait for. */
  private readonly waits = new Set<Wait>();
  private readonly armed = new Set<string>();
  private readonly unsubscribe: () => void;

  constructor(private readonly mapper: Mapper) {
    this.unsubscribe = mapper.subscribe(() => {
      for (const sender of this.armed) this.trySend(WAKE_UP, sender);
      this.armed.clear();
    });
  }

  get isBusy(): boolean {
    return this.inHand.size > this.waits.size;
  }

  carry(): CarriedCallers {
    return { armed: [...this.armed], waits: [...this.waits] };
  }

  resume({ armed, waits }: CarriedCallers): void {
    for (const sender of armed) this.armed.add(sender);
    for (const wait of waits) void this.serve(...wait);
  }

  close(): void {
    this.unsubscribe();
    this.socket.stopListening();
    for (const abandon of this.inHand) abandon();
  }

  private async serve(bytes: Buffer, sender: string | undefined): Promise<void> {
    const { clock } = this.mapper.environment;
    const request = bytes.length >= 8 ? bytes.readUInt32LE(4) : 0;
    if (this.inHand.size + this.armed.size >= MAX_DATAGRAMS_IN_HAND) {
      return void this.trySend(
        encodeFrame(
          failure(
            request,
            new StackError('EAGAIN', `${MAX_DATAGRAMS_IN_HAND} requests are waiting, which is the limit`),
          ),
        ),
        sender,
      );
    }
    const gone = deferred();
    const timer = clock.after(DATAGRAM_WAIT_MS, gone.resolve);
    this.inHand.add(gone.resolve);
    let answer: Frame;
    try {
      const frame = decodeFrame(bytes.subarray(0, FRAME_HEADER_BYTES), bytes.subarray(FRAME_HEADER_BYTES));
      const armPoll = sender ? (): void => void this.armed.add(sender) : undefined;
      const wait: Wait | undefined = isWait(frame) ? [Buffer.from(bytes), sender] : undefined;
      if (wait) this.waits.add(wait);
      answer = await dispatch(this.mapper, frame, { gone: gone.promise, armPoll }, MAX_DATAGRAM_PAYLOAD);
      if (wait) await this.socket.whenReleased().then(() => this.waits.delete(wait));
    } catch (error) {
      answer = failure(request, error);
    }
    timer.cancel();
    bytes.fill(0);
    const encoded = encodeAndWipe(answer);
    for (let attempt = 0; attempt < SEND_ATTEMPTS && !this.trySend(encoded, sender); attempt++)
      await sleep(clock, SEND_RETRY_MS);
    encoded.fill(0);
    // unix-dgram receives on the stack.
    setImmediate(() => native.now.wipeStack());
    this.inHand.delete(gone.resolve);
  }

  /** False if it is worth trying again. */
  private trySend(bytes: Buffer, recipient: string | undefined): boolean {
    if (!recipient || this.socket.send(bytes, recipient) !== 'full') return true;
    // Answers that one client never reads count against our socket. A fresh one has room for the others.
    const spare = spareSocket();
    const outcome = spare?.send(bytes, recipient);
    spare?.close();
    return outcome === 'sent';
  }
}
