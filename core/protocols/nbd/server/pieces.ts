// A read or a write that is larger than its client's share of memory goes through one small buffer, a piece at a time.
// Its connection has no other request meanwhile.
import { returnBuffer, takeBuffer } from '../../../runtime/buffer-pool.js';
import { StackError } from '../../../runtime/errors.js';
import type { FramedSocket } from '../../wire/framed-socket.js';

interface Whole {
  offset: number;
  length: number;
  granted: number;
}

type Step = (offset: number, piece: Buffer) => Promise<void>;

/** Pieces end at multiples of their size, so that no block is cut. */
export async function inPieces({ offset, length, granted }: Whole, step: Step): Promise<void> {
  const buffer = takeBuffer(granted);
  for (let done = 0; done < length;) {
    const piece = buffer.subarray(0, Math.min(length - done, granted - ((offset + done) % granted)));
    await step(offset + done, piece);
    done += piece.length;
  }
  returnBuffer(buffer);
}

/** Resolves once the bytes have left, and rejects if the connection has closed. */
export async function sendPiece(wire: FramedSocket, piece: Buffer): Promise<void> {
  await new Promise<void>((resolve) => wire.send(piece, resolve));
  if (wire.closed) throw new StackError('ESHUTDOWN', 'the client has gone');
}

/** After a failure the rest is still received, since the next request lies behind it. */
export async function receiveInPieces(wire: FramedSocket, whole: Whole, write: Step): Promise<void> {
  let failure: { error: unknown } | undefined;
  await inPieces(whole, async (offset, piece) => {
    (await wire.read(piece.length)).copy(piece);
    if (!failure) await write(offset, piece).catch((error: unknown) => (failure = { error }));
  });
  if (failure) throw failure.error;
}

/**
 * For a reply that cannot be cut into chunks. No error can follow its header, so all of it is read once before.
 * If a piece fails only the second time, the protocol leaves nothing but to hang up.
 */
export async function sendUnbroken(wire: FramedSocket, whole: Whole, header: Buffer, read: Step): Promise<void> {
  await inPieces(whole, read);
  wire.send(header);
  await inPieces(whole, (offset, piece) => read(offset, piece).then(() => sendPiece(wire, piece))).catch(
    (error: Error) => wire.destroy(error),
  );
}
