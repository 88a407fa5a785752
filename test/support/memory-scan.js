import { closeSync, openSync, readFileSync, readSync } from 'node:fs';
import { MiB } from './system.js';

/** How many of the pieces of these keys are in the process, as bytes or as digits. */
export function piecesIn(pid, keys) {
  const pieces = keys.flatMap((key) => [key.subarray(0, 16), key.subarray(-16)]);
  const wanted = [...pieces, ...pieces.map((piece) => Buffer.from(piece.toString('hex')))];
  const found = new Set();
  const memory = openSync(`/proc/${pid}/mem`, 'r');
  for (const [, from, to] of readFileSync(`/proc/${pid}/maps`, 'latin1').matchAll(/^(\w+)-(\w+) rw/gm)) {
    const start = BigInt(`0x${from}`);
    const length = Number(BigInt(`0x${to}`) - start);
    if (length > 256 * MiB) continue;
    const bytes = Buffer.allocUnsafe(length);
    try {
      const read = bytes.subarray(0, readSync(memory, bytes, 0, length, start));
      for (const piece of wanted) if (read.includes(piece)) found.add(piece);
    } catch {
      // It was unmapped meanwhile.
    }
  }
  closeSync(memory);
  return found.size;
}
