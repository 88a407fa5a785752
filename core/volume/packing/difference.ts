// The stored form of a difference: its chunks, its bases, and a zstd frame that may copy from the bases' blocks.
import { KiB } from '../../block/block-device.js';
import { ByteReader, ByteWriter, unzigzag, zigzag } from '../records/bytes.js';
import { BLOCK } from '../records/layout.js';
import type { Codecs } from './codecs.js';

/** So their bytes fit one block of a zstd frame, which the portable reader needs. */
export const MAX_BASES = 32;
const WORDS_PER_BLOCK = BLOCK / 4;

export interface Difference {
  /** By slot, of which there are at most 8. */
  readonly chunks: readonly number[];
  /** Their blocks, joined in this order, are the frame's prefix. */
  readonly bases: readonly number[];
  /** For each base, a bit for each slot that has bytes of it. The other slots come out right whatever is in its place. */
  readonly users: Uint8Array;
  readonly frame: Buffer;
}

const header = new ByteWriter(KiB);

export function encodeDifference({ chunks, bases, users, frame }: Difference): Buffer {
  header.length = 0;
  for (const list of [chunks, bases]) {
    header.varint(list.length);
    list.forEach((chunk, i) => header.varint(zigzag(chunk - (list[i - 1] ?? 0))));
  }
  return Buffer.concat([header.view(), users, frame]);
}

/** It has views of `bytes`, whose checksum was found good. */
export function decodeDifference(bytes: Buffer): Difference {
  const input = new ByteReader(bytes);
  const readList = (): number[] => {
    const list: number[] = [];
    for (let left = input.varint(), chunk = 0; left > 0; left--) list.push((chunk += unzigzag(input.varint())));
    return list;
  };
  const chunks = readList();
  const bases = readList();
  const rest = input.rest();
  return { chunks, bases, users: rest.subarray(0, bases.length), frame: rest.subarray(bases.length) };
}

/** The bases that these slots need. `slots` has a bit for each. */
export function basesOf({ bases, users }: Difference, slots: number): number[] {
  return bases.filter((_, at) => (users[at]! & slots) !== 0);
}

/**
 * Finds the `users` of a frame's bases. Unpacking only moves bytes, so it is done twice with each base's number in
 * place of its bytes, once inverted. Just the bytes that come from a base then differ, and they say from which.
 */
export class Tracer {
  private readonly plain: Buffer;
  private readonly inverted: Buffer;
  private readonly plainWords: Int32Array;
  private readonly invertedWords: Int32Array;

  constructor(
    private readonly codecs: Codecs,
    mostSlots: number,
  ) {
    this.plainWords = new Int32Array((MAX_BASES + mostSlots) * WORDS_PER_BLOCK);
    this.invertedWords = new Int32Array(this.plainWords.length);
    this.plain = Buffer.from(this.plainWords.buffer);
    this.inverted = Buffer.from(this.invertedWords.buffer);
    for (let base = 0; base < MAX_BASES; base++) {
      this.plain.fill(base, base * BLOCK, (base + 1) * BLOCK);
      this.inverted.fill(~base, base * BLOCK, (base + 1) * BLOCK);
    }
  }

  usersOf(frame: Buffer, baseCount: number, slotCount: number): Uint8Array {
    // The prefix is the end of the numbered blocks, so that those are never overwritten.
    const firstBase = MAX_BASES - baseCount;
    for (const joined of [this.plain, this.inverted])
      this.codecs.unpackAfter(
        frame,
        joined.subarray(firstBase * BLOCK, (MAX_BASES + slotCount) * BLOCK),
        baseCount * BLOCK,
      );
    const users = new Uint8Array(baseCount);
    for (let slot = 0; slot < slotCount; slot++) {
      const sources = this.sourcesOf(MAX_BASES + slot);
      for (let at = 0; at < baseCount; at++) users[at]! |= ((sources >>> (firstBase + at)) & 1) << slot;
    }
    return users;
  }

  /** A bit for each numbered block that this one has bytes of. */
  private sourcesOf(block: number): number {
    const { plainWords, invertedWords } = this;
    let sources = 0;
    for (let at = block * WORDS_PER_BLOCK, end = at + WORDS_PER_BLOCK, whole = -1; at < end; at++) {
      const word = plainWords[at]!;
      const copied = word ^ invertedWords[at]!;
      if (copied === 0 || (copied === -1 && word === whole)) continue;
      if (copied === -1) whole = word;
      for (let shift = 0; shift < 32; shift += 8)
        if ((copied >>> shift) & 0xff) sources |= 1 << ((word >>> shift) & 0xff);
    }
    return sources;
  }
}
