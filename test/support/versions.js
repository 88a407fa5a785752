import { Random } from '../simulation/world.js';

/** Text that compresses to about half, and never repeats at length. */
export function prose(seed, bytes) {
  const random = new Random(seed);
  const words = Array.from({ length: 2000 }, () => `${random.below(36 ** 4).toString(36)} `);
  const text = Buffer.alloc(bytes);
  for (let at = 0; at < bytes;) at += text.write(random.pick(words), at);
  return text;
}

/** As long as `bytes`, and nearly equal: something is inserted at its start, and then about every `gap` bytes. */
export function edited(bytes, seed, gap = 20_000) {
  const random = new Random(seed);
  const parts = [];
  for (let at = 0; at < bytes.length;)
    parts.push(random.bytes(1 + random.below(60)), bytes.subarray(at, (at += 1 + random.below(2 * gap))));
  return Buffer.concat(parts).subarray(0, bytes.length);
}
