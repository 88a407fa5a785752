// Decoding of RS(255) over GF(256) with the polynomial 0x11d, whose generator has the roots 1, a, a², and so on.
// Polynomials list their lowest term first. Symbol `i` of a codeword is the term of degree 254 - i.

export const CODEWORD = 255;

const POWERS = new Uint8Array(2 * CODEWORD);
const LOGS = new Uint8Array(256);
for (let exponent = 0, value = 1; exponent < CODEWORD; exponent++) {
  POWERS[exponent] = POWERS[exponent + CODEWORD] = value;
  LOGS[value] = exponent;
  value = (value << 1) ^ (value & 0x80 ? 0x11d : 0);
}

function times(a: number, b: number): number {
  return a && b && POWERS[LOGS[a]! + LOGS[b]!]!;
}

function inverse(a: number): number {
  return POWERS[CODEWORD - LOGS[a]!]!;
}

function valueAt(polynomial: readonly number[], x: number): number {
  return polynomial.reduceRight((sum, term) => times(sum, x) ^ term, 0);
}

/** The term of this degree in the product of two polynomials. */
function productTerm(one: readonly number[], other: ArrayLike<number>, degree: number): number {
  return one.reduce((sum, term, i) => sum ^ times(term, other[degree - i] ?? 0), 0);
}

/** one + factor·x·other. */
function plusShifted(one: readonly number[], other: readonly number[], factor: number): number[] {
  return Array.from(
    { length: Math.max(one.length, other.length + 1) },
    (_, i) => (one[i] ?? 0) ^ times(factor, other[i - 1] ?? 0),
  );
}

function locatorOf(position: number): number {
  return POWERS[CODEWORD - 1 - position]!;
}

/** Berlekamp and Massey's algorithm, begun from the symbols that are known to be bad. */
function findLocator(syndromes: Uint8Array, erasures: readonly number[]): number[] {
  let locator = erasures.reduce((product, position) => plusShifted(product, product, locatorOf(position)), [1]);
  let correction = locator;
  let degree = erasures.length;
  for (let step = erasures.length; step < syndromes.length; step++) {
    const discrepancy = productTerm(locator, syndromes, step);
    const next = plusShifted(locator, correction, discrepancy);
    if (discrepancy !== 0 && 2 * degree <= step + erasures.length) {
      degree = step + 1 + erasures.length - degree;
      correction = locator.map((term) => times(term, inverse(discrepancy)));
    } else correction = [0, ...correction];
    locator = next;
  }
  return locator;
}

/** The syndromes of many codewords side by side, fed one symbol of each at a time. */
export class Syndromes {
  private readonly values: Uint8Array;

  constructor(
    private readonly codewords: number,
    private readonly roots: number,
  ) {
    this.values = new Uint8Array(codewords * roots);
  }

  /** Symbol `position` of codeword `k` is `symbols[k * stride]`. Symbols that are 0 may be left out. */
  add(position: number, symbols: Uint8Array, stride = 1): void {
    const { values, roots } = this;
    for (let root = 0; root < roots; root++) {
      const exponent = (root * (CODEWORD - 1 - position)) % CODEWORD;
      for (let k = 0; k < this.codewords; k++) {
        const symbol = symbols[k * stride]!;
        if (symbol !== 0) values[k * roots + root]! ^= POWERS[LOGS[symbol]! + exponent]!;
      }
    }
  }

  /** What to XOR into one symbol of a codeword, by Forney's formula. With too many errors it is wrong, so check the result. */
  errorAt(codeword: number, position: number, erasures: readonly number[]): number {
    const syndromes = this.values.subarray(codeword * this.roots, (codeword + 1) * this.roots);
    if (syndromes.every((value) => value === 0)) return 0;
    const locator = findLocator(syndromes, erasures);
    const x = inverse(locatorOf(position));
    const slope = valueAt(
      locator.slice(1).map((term, i) => (i % 2 === 0 ? term : 0)),
      x,
    );
    if (valueAt(locator, x) !== 0 || slope === 0) return 0;
    const evaluator = Array.from(syndromes, (_, degree) => productTerm(locator, syndromes, degree));
    return times(times(locatorOf(position), valueAt(evaluator, x)), inverse(slope));
  }
}
