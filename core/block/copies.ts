// How a layer with checksums chooses among the copies of an array below it. The choice goes with the buffer of a read, so
// it passes through every layer that reads in place, whether that shifts, splits or decrypts.
import { type BlockIo, roundDown, roundUp, SECTOR } from './block-device.js';

type Readable = Pick<BlockIo, 'read'>;

export interface CopyChoice {
  /** Which copy to read, from 0. */
  readonly copy: number;
  /** Raised by each array that the read reaches, to the copies that it has there. */
  copies: number;
  /** Set for a second read, once the first has proved right. The array then writes what it gave over the other copies. */
  isProven: boolean;
  /** The bytes of the buffer's memory that are checked. Their neighbours in a sector may be right only in another copy. */
  readonly checked: readonly [from: number, to: number];
  /** What each array gave, by position. */
  readonly given: Map<object, Map<number, Buffer>>;
}

const choices = new Map<ArrayBufferLike, CopyChoice>();

export function choiceFor(into: Buffer): CopyChoice | undefined {
  return choices.size === 0 ? undefined : choices.get(into.buffer);
}

/** Resolves with nothing if that copy cannot be read. */
async function readChosen(
  device: Readable,
  offset: number,
  length: number,
  choice: CopyChoice,
): Promise<Buffer | undefined> {
  const start = roundDown(offset, SECTOR);
  const bytes = Buffer.allocUnsafeSlow(roundUp(offset + length, SECTOR) - start);
  choices.set(bytes.buffer, choice);
  try {
    await device.read(start, bytes);
    return bytes.subarray(offset - start, offset - start + length);
  } catch {
    // It is only no candidate. An ordinary read gives the verdict on the range.
    return undefined;
  } finally {
    choices.delete(bytes.buffer);
  }
}

/** There are none unless an array keeps the range. */
export async function readCopies(
  device: Readable,
  offset: number,
  length: number,
): Promise<{ choice: CopyChoice; bytes: Buffer | undefined }[]> {
  const found = [];
  for (let copy = 0, copies = 1; copy < copies; copy++) {
    const checked = [offset % SECTOR, (offset % SECTOR) + length] as const;
    const choice = { copy, checked, copies: 0, isProven: false, given: new Map() };
    const bytes = await readChosen(device, offset, length, choice);
    copies = choice.copies;
    if (copies > 0) found.push({ choice, bytes });
  }
  return found;
}

/** Resolves with the bytes of a copy that is sound, if there is one, and has the others written again from it. */
export async function mendCopies(
  device: Readable,
  offset: number,
  length: number,
  isSound: (bytes: Buffer) => boolean,
): Promise<Buffer | undefined> {
  const copies = await readCopies(device, offset, length);
  const sound = copies.filter(({ bytes }) => bytes && isSound(bytes));
  const [good] = sound;
  if (good && sound.length < copies.length)
    await readChosen(device, offset, length, { ...good.choice, isProven: true });
  return good?.bytes;
}
