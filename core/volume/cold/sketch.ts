// Finds similar data at any offset, as Odess does (Zou and others, 2021). A gear hash rolls over 32 bytes, and the places
// where it is lowest are picked by content alone. So a block's lowest place is also picked in a shifted or edited copy.
// Volumes store sketches, so other numbers here would cost them their bases, though no data.
import { BLOCK } from '../records/layout.js';

const WINDOW = 32;
/** One place in 256 is picked. */
const PICKED_BELOW = 2 ** 24;
/** Only data that repeats itself has more. */
const MAX_FEATURES_PER_BLOCK = 64;

export function mixed(value: number): number {
  const once = Math.imul(value ^ (value >>> 16), 0x85ebca6b);
  const twice = Math.imul(once ^ (once >>> 13), 0xc2b2ae35);
  return twice ^ (twice >>> 16);
}

const GEAR = Int32Array.from({ length: 256 }, (_, byte) => mixed(Math.imul(byte + 1, 0x9e3779b1)));

/** Of 30 bits, and never 0. A low hash itself has too few bits to tell places apart. */
function featureAt(bytes: Buffer, end: number): number {
  let feature = 0;
  for (let at = end - WINDOW; at < end; at += 4) feature = mixed(feature + bytes.readInt32LE(at));
  return feature >>> 2 || 1;
}

export interface Sketched {
  /** For each block, the feature of its lowest place, or 0 if none is picked. */
  readonly sketches: number[];
  /** Those of all the places that are picked. */
  readonly features: number[];
}

/** The end of the next window, from `from` on, whose hash is picked; the hash is left in `rolling`. */
function nextPicked(bytes: Buffer, from: number, to: number, rolling: Int32Array): number {
  let hash = rolling[0]!;
  let at = from;
  while (at < to) {
    hash = ((hash << 1) + GEAR[bytes[at++]!]!) | 0;
    if (hash >>> 0 < PICKED_BELOW) break;
  }
  rolling[0] = hash;
  return at;
}

export function sketch(blocks: Buffer): Sketched {
  const sketches: number[] = [];
  const features: number[] = [];
  const rolling = new Int32Array(1);
  for (let start = 0; start < blocks.length; start += BLOCK) {
    const most = features.length + MAX_FEATURES_PER_BLOCK;
    let lowest = PICKED_BELOW;
    let best = 0;
    for (let at = start; at < start + BLOCK;) {
      at = nextPicked(blocks, at, start + BLOCK, rolling);
      const hash = rolling[0]! >>> 0;
      const isLowest = hash < lowest && at >= start + WINDOW;
      if (hash >= PICKED_BELOW || at < WINDOW || (!isLowest && features.length >= most)) continue;
      features.push(featureAt(blocks, at));
      if (!isLowest) continue;
      lowest = hash;
      best = features.at(-1)!;
    }
    sketches.push(best);
  }
  return { sketches, features };
}
