// A read or a write that is larger than its client's share of memory goes through one small buffer, a piece at a time.
// Its connection has no other request meanwhile.
import { returnBuffer, takeBuffer } from '../../../runtime/buffer-pool.js';
import { codeOf, type ErrorCode, messageOf, StackError } from '../../../runtime/errors.js';
import type { FramedSocket } from '../../wire/framed-socket.js';

interface Whole {
  offset: number;
  length: number;
  granted: number;
}

/** How far a request has come. It crosses a restart. */
export interface Cursor {
  /** The bytes that have been written, or queued for the client. */
  done: number;
  /** Set once the header of an unbroken reply is queued. */
  hasHeader?: boolean;
  /** Of a write, whose rest is only received. */
  failure?: [code: ErrorCode, message: string];
}

type Step = (offset: number, piece: Buffer) => Promise<void>;

/** One such request. A failure that `isPostponed` leaves its cursor where it is. */
export class Pieces {
  /** A piece that has been received, and not yet written. */
  received: Buffer | undefined;

  constructor(
    private readonly wire: FramedSocket,
    private readonly whole: Whole,
    readonly cursor: Cursor,
    private readonly isPostponed: (error: unknown) => boolean,
  ) {}

  /** After a failure the rest is still received, since the next request lies behind it. */
  async receive(write: Step): Promise<void> {
    const { cursor } = this;
    const noteFailure = (error: unknown): void => {
      if (this.isPostponed(error)) throw error;
      cursor.failure = [codeOf(error), messageOf(error)];
    };
    await this.each(async (offset, piece) => {
      await this.wire.readInto(piece);
      this.received = piece;
      if (!cursor.failure) await write(offset, piece).catch(noteFailure);
      this.received = undefined;
      cursor.done += piece.length;
    });
    if (cursor.failure) throw new StackError(...cursor.failure);
  }

  /** With `headerOf`, each piece is a chunk of its own. */
  send(read: Step, headerOf?: (offset: number, length: number) => Buffer): Promise<void> {
    const { wire, cursor } = this;
    return this.each(async (offset, piece) => {
      await read(offset, piece);
      if (headerOf) wire.send(headerOf(offset, piece.length));
      cursor.done += piece.length;
      await new Promise<void>((resolve) => wire.send(piece, resolve));
      if (wire.closed) throw new StackError('ESHUTDOWN', 'the client has gone');
    });
  }

  /**
   * For a reply that cannot be cut into chunks. No error can follow its header, so all of it is read once before.
   * If a piece fails only the second time, the protocol leaves nothing but to hang up.
   */
  async sendUnbroken(header: Buffer, read: Step): Promise<void> {
    const { wire, cursor } = this;
    if (!cursor.hasHeader) {
      await this.each(read);
      wire.send(header);
      cursor.hasHeader = true;
    }
    await this.send(read).catch((error: Error) =>
      this.isPostponed(error) ? Promise.reject(error) : wire.destroy(error),
    );
  }

  /** From the cursor on. Pieces end at multiples of their size, so that no block is cut. */
  private async each(step: Step): Promise<void> {
    const { offset, length, granted } = this.whole;
    const buffer = takeBuffer(granted);
    for (let { done } = this.cursor; done < length;) {
      const piece = buffer.subarray(0, Math.min(length - done, granted - ((offset + done) % granted)));
      await step(offset + done, piece);
      done += piece.length;
    }
    returnBuffer(buffer);
  }
}
