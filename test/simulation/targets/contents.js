import assert from 'node:assert/strict';
import { expected } from './host.js';

/**
 * What each sector of a device may hold. It has a set of values that a read may find now, which a read narrows to one,
 * and a set that it may fall back to when unflushed writes are lost. Requests on one sector never overlap.
 */
export class Contents {
  #nextValue = 1;
  errors = 0;
  /** The share of requests that are discards. */
  discards = 0;

  /** `unit` is how many sectors each request is a multiple of. */
  constructor(random, sectors, unit = 1) {
    Object.assign(this, { random, sectors, unit });
    this.now = Array.from({ length: sectors }, () => [0]);
    this.fallback = Array.from({ length: sectors }, () => [0]);
    /** The value of the last write, if that was acknowledged and no loss has come since. */
    this.acknowledged = Array(sectors).fill(0);
  }

  loseUnflushed() {
    this.now = this.fallback.map((values) => [...values]);
    this.acknowledged.fill(undefined);
  }

  async write(device, first, count, isZeros = false) {
    const value = isZeros ? 0 : this.#nextValue++;
    const words = new Uint32Array(count * 128).fill(value);
    for (let i = 0; i < count; i++) {
      if (value) words[128 * i + 1] = Math.imul(first + i, value * 0x9e3779b1);
      this.now[first + i].push(value);
      this.fallback[first + i] = [...this.fallback[first + i], value];
      this.acknowledged[first + i] = undefined;
    }
    const { lossCount } = device;
    await (
      isZeros
        ? device.writeZeroes(first * 512, count * 512, true)
        : device.write(first * 512, Buffer.from(words.buffer))
    ).finally(() => words.fill(7));
    this.#notice(device);
    if (lossCount !== device.lossCount) return;
    for (let i = first; i < first + count; i++) {
      this.now[i] = [value];
      this.acknowledged[i] = value;
    }
  }

  /** Each sector then holds zeros, or what it held. */
  async discard(device, first, count) {
    for (let i = first; i < first + count; i++) {
      this.now[i].push(0);
      this.fallback[i] = [...this.fallback[i], 0];
      this.acknowledged[i] = undefined;
    }

    await device.discard(first * 512, count * 512);
  }

  async read(device, first, count) {
    const bytes = Buffer.alloc(count * 512, 0xdd);
    const { lossCount } = device;
    await device.read(first * 512, bytes);
    this.#notice(device);
    for (let i = 0; i < count; i++) {
      const sector = first + i;
      const value = bytes.readUInt32LE(512 * i);
      const isWhole =
        bytes.readUInt32LE(512 * i + 508) === value &&
        bytes.readInt32LE(512 * i + 4) === Math.imul(sector, value * 0x9e3779b1);
      assert(
        isWhole && this.now[sector].includes(value),
        `sector ${sector} holds ${value}, not one of ${this.now[sector]}`,
      );
      if (lossCount === device.lossCount) this.now[sector] = [value];
    }
  }

  async flush(device) {
    this.#notice(device);
    const acknowledged = [...this.acknowledged];
    const before = [...this.fallback];
    const { lossCount } = device;
    await device.flush();
    if (lossCount !== device.lossCount) return this.#notice(device);
    acknowledged.forEach((value, i) => {
      if (value !== undefined) this.fallback[i] = [value, ...this.fallback[i].slice(before[i].length)];
    });
  }

  /** Three lanes of random requests. Any may fail. */
  async use(device, steps) {
    const { random, unit } = this;
    const third = Math.floor(this.sectors / unit / 3);
    const lane = async (base) => {
      for (let left = steps; left > 0; left--) {
        const count = 1 + random.below(Math.min(third, random.pick([2, 8, 24, third])));
        const range = [unit * (base + random.below(third - count + 1)), unit * count];
        const choice = random.next();
        const send = () => {
          if (choice < 0.5) return this.write(device, ...range, choice < 0.06);
          if (choice < 0.5 + this.discards) return this.discard(device, ...range);
          return choice < 0.85 || base > 0 ? this.read(device, ...range) : this.flush(device);
        };
        await send().catch((error) => expected(error) && this.errors++);
      }
    };
    await Promise.all([0, third, 2 * third].map(lane));
  }

  #seen = new WeakMap();

  #notice(device) {
    if ((this.#seen.get(device) ?? 0) !== device.lossCount) this.loseUnflushed();
    this.#seen.set(device, device.lossCount);
  }
}
