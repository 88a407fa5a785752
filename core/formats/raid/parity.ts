// P is the sum of a row's data in GF(256), and Q the sum in which each chunk has its own weight.
import { native } from '../../runtime/native.js';

export const POWERS = new Uint8Array(255);
const LOGARITHMS = new Uint8Array(256);
for (let i = 0, power = 1; i < 255; i++, power = (power << 1) ^ (power & 0x80 ? 0x11d : 0)) {
  POWERS[i] = power;
  LOGARITHMS[power] = i;
}

function times(a: number, b: number): number {
  return a && b && POWERS[(LOGARITHMS[a]! + LOGARITHMS[b]!) % 255]!;
}

function over(a: number, b: number): number {
  return a && POWERS[(255 + LOGARITHMS[a]! - LOGARITHMS[b]!) % 255]!;
}

const products: Uint8Array[] = [];

export function portableWeightedSum(sources: readonly Buffer[], weights: Uint8Array, into: Buffer): void {
  into.fill(0);
  sources.forEach((source, i) => {
    const weight = weights[i]!;
    const table = (products[weight] ??= Uint8Array.from({ length: 256 }, (_, byte) => times(byte, weight)));
    for (let at = 0; at < into.length; at++) into[at]! ^= table[source[at]!]!;
  });
}

/** `into` is none of the sources. */
export function weightedSum(sources: readonly Buffer[], weights: Uint8Array, into: Buffer): void {
  if (native.now.weightedSum(sources, weights, into) < 0) portableWeightedSum(sources, weights, into);
}

/**
 * `cells` are a row's data, then its parities, and `weights` are those of the data in Q. It fills the data cells among
 * `missing`, which may be as many as there are parities.
 */
export function recoverCells(cells: readonly Buffer[], weights: Uint8Array, missing: readonly number[]): void {
  const p = weights.length;
  const q = weights.length + 1;
  for (const lost of missing.filter((cell) => cell < p)) {
    const other = missing.find((cell) => cell !== lost) ?? q;
    // So much of P's equation and of Q's cancels the other cell.
    const [ofP, ofQ] = other === q ? [1, 0] : other === p ? [0, 1] : [weights[other]!, 1];
    const weightOf = (cell: number): number => (cell === p ? ofP : cell === q ? ofQ : ofP ^ times(ofQ, weights[cell]!));
    const known = [...cells.keys()].filter((cell) => cell !== lost && cell !== other);
    weightedSum(
      known.map((cell) => cells[cell]!),
      Uint8Array.from(known, (cell) => over(weightOf(cell), weightOf(lost))),
      cells[lost]!,
    );
  }
}
