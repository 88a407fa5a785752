const FIRST_SLOTS = 2 ** 16;

/** Numbers the fingerprints, in a table that is at most three quarters full. Past `most` it forgets, as an index does. */
export class Fingerprints {
  count = 0;
  private keys = new Float64Array(FIRST_SLOTS);
  private numbers = new Uint32Array(FIRST_SLOTS);
  private used = 0;

  constructor(private readonly most: number) {}

  /** A new one gets the number `count`. */
  numberOf(fingerprint: number): number {
    if (4 * this.used >= 3 * this.keys.length) this.grow();
    const at = this.slotOf(fingerprint + 1);
    if (this.keys[at] === 0) this.put(at, fingerprint + 1, ++this.count);
    return this.numbers[at]!;
  }

  private slotOf(key: number): number {
    let at = key % this.keys.length;
    while (this.keys[at] !== 0 && this.keys[at] !== key) at = (at + 1) % this.keys.length;
    return at;
  }

  private put(at: number, key: number, number: number): void {
    this.keys[at] = key;
    this.numbers[at] = number;
    this.used++;
  }

  private grow(): void {
    const { keys, numbers } = this;
    const isFull = this.used >= this.most;
    const slots = isFull ? FIRST_SLOTS : 2 * keys.length;
    this.keys = new Float64Array(slots);
    this.numbers = new Uint32Array(slots);
    this.used = 0;
    if (!isFull) keys.forEach((key, at) => key !== 0 && this.put(this.slotOf(key), key, numbers[at]!));
  }
}
