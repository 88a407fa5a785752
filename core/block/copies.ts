// How a layer with checksums chooses among the copies of an array below it. The choice goes with the buffer of a read, so
// it passes through every layer that reads in place, whether that shifts, splits or decrypts.
import { isDamage } from '../runtime/errors.js';
import { type BlockIo, roundDown, roundUp, SECTOR } from './block-device.js';

type Readable = Pick<BlockIo, 'read'>;

export interface CopyChoice {
  /** Which copy to read, from 0. */
  readonly copy: number;
  /** Raised by each array that the read reaches, to the copies that it has there. */
  copies: number;
  /** Set by an array that has a further copy on a member which is away or behind. */
  lacksCopies: boolean;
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

export interface Copy {
  readonly choice: CopyChoice;
  /** Unset if it could not be read. */
  readonly bytes?: Buffer;
  /** Set if that says nothing about what it holds. */
  readonly failure?: Error;
}

async function readChosen(device: Readable, offset: number, length: number, choice: CopyChoice): Promise<Copy> {
  const start = roundDown(offset, SECTOR);
  const bytes = Buffer.allocUnsafeSlow(roundUp(offset + length, SECTOR) - start);
  choices.set(bytes.buffer, choice);
  try {
    await device.read(start, bytes);
    return { choice, bytes: bytes.subarray(offset - start, offset - start + length) };
  } catch (error) {
    return isDamage(error) ? { choice } : { choice, failure: error as Error };
  } finally {
    choices.delete(bytes.buffer);
  }
}

/** There are none unless an array keeps the range, or the read fails before it could come to one. */
export async function readCopies(device: Readable, offset: number, length: number): Promise<Copy[]> {
  const found: Copy[] = [];
  for (let copy = 0, copies = 1; copy < copies; copy++) {
    const checked = [offset % SECTOR, (offset % SECTOR) + length] as const;
    const choice = { copy, checked, copies: 0, lacksCopies: false, isProven: false, given: new Map() };
    const outcome = await readChosen(device, offset, length, choice);
    copies = Math.max(copies, choice.copies);
    if (copies > 1 || choice.copies > 0 || outcome.failure) found.push(outcome);
  }
  return found;
}

/** Call before concluding that no copy is right. */
export function requireAnswers(copies: readonly Copy[]): readonly Copy[] {
  for (const { failure } of copies) if (failure) throw failure;
  return copies;
}

/**
 * Resolves with the bytes of a copy that is sound, if there is one, and has the others written again from it.
 * It rejects if the only sound one may be one that cannot be read now.
 */
export async function mendCopies(
  device: Readable,
  offset: number,
  length: number,
  isSound: (bytes: Buffer) => boolean,
): Promise<Buffer | undefined> {
  const copies = await readCopies(device, offset, length);
  const sound = copies.filter(({ bytes }) => bytes && isSound(bytes));
  const [good] = sound;
  if (!good) requireAnswers(copies);
  if (good && sound.length < copies.length)
    await readChosen(device, offset, length, { ...good.choice, isProven: true });
  return good?.bytes;
}
