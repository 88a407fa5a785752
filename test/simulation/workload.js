import { BLOCK, payload } from './model.js';
import { SimulatedPipe } from './pipe.js';

/** Random reads, writes, discards and flushes, checked against the model as they complete. */
export class Workload {
  stopped = false;
  /** A `RangeLock`, for devices that may run overlapping writes in any order. */
  writeOrder = undefined;
  /** The share of steps that read a region in order. */
  streaming = 0;
  /** Set for a device over simulated gateways. */
  usesPipes = false;
  #nextTag = 1;

  /** `regions` are [first block, blocks]. `tolerates` says which errors the faults of the moment explain. */
  constructor(world, model, regions, tolerates) {
    Object.assign(this, { world, model, regions, tolerates });
  }

  #range(maxBlocks) {
    const { random } = this.world;
    const [start, size] = random.pick(this.regions);
    const blocks = 1 + random.below(Math.min(size, random.pick([1, 1, 4, 24, maxBlocks])));
    return [start + random.below(size - blocks + 1), blocks];
  }

  #tags(count) {
    const { random } = this.world;
    const duplicates = random.pick([0, 0, 0.5, 1]);
    const parity = random.below(2);
    return Array.from({ length: count }, () => {
      if (!random.chance(duplicates)) return 2 * this.#nextTag++ + parity;
      return random.chance(0.1) ? 0 : Math.max(1, 2 * this.#nextTag - random.below(random.pick([8, 200, 5000])));
    });
  }

  async write(device, first, blocks, tags = this.#tags(blocks), trim = [0, 0]) {
    const sector = first * 8 + trim[0];
    const sectors = blocks * 8 - trim[0] - trim[1];
    const held = this.writeOrder?.acquire(first, first + blocks);
    if (held) await held.granted;
    const outcome = this.model.issue(sector, sectors, tags);
    const data = payload(sector, sectors, tags);
    try {
      await (tags.some(Boolean)
        ? device.write(sector * 512, data)
        : device.writeZeroes(sector * 512, data.length, true));
      outcome.acknowledged = true;
    } finally {
      data.fill(0xee); // The buffer was only lent.
      this.writeOrder?.release(held);
    }
  }

  async read(device, first, blocks) {
    const floors = Array.from({ length: blocks }, (_, i) => this.model.floor(first + i));
    const into = Buffer.allocUnsafe(blocks * BLOCK).fill(0xdd);
    const pipe = this.usesPipes ? new SimulatedPipe(into) : undefined;
    await device.read(first * BLOCK, into, pipe);
    pipe?.spill();
    floors.forEach((floor, i) => this.model.verify(first + i, into.subarray(i * BLOCK, (i + 1) * BLOCK), floor));
  }

  async #stream(device) {
    const { random } = this.world;
    const [start, size] = random.pick(this.regions);
    const blocks = random.pick([16, 50, 128]);
    const depth = random.pick([1, 3]);
    let next = start + (random.chance(0.5) ? 0 : random.below(size));
    const end = Math.min(start + size, next + 1500);
    const lane = async () => {
      while (next < end && !this.stopped)
        await this.read(device, next, Math.min(blocks, end - (next += blocks) + blocks));
    };
    const outcomes = await Promise.allSettled(Array.from({ length: depth }, lane));
    for (const { reason } of outcomes) if (reason && !this.tolerates(reason)) throw reason;
  }

  async flush(device) {
    const flushed = this.model.beginFlush();
    await device.flush();
    flushed();
  }

  step(device) {
    const { random, clock } = this.world;
    if (this.streaming > 0 && random.chance(this.streaming)) return this.#stream(device);
    const choice = random.next();
    const trim = random.chance(0.2) ? [random.below(4), random.below(4)] : [0, 0];
    if (choice < 0.55) return this.write(device, ...this.#range(80), undefined, trim);
    if (choice < 0.63) {
      const [first, blocks] = this.#range(300);
      return this.write(device, first, blocks, Array(blocks).fill(0), trim);
    }
    if (choice < 0.86) return this.read(device, ...this.#range(40));
    return choice < 0.96 ? this.flush(device) : clock.sleep(random.pick([1, 10, 2500]));
  }

  /** Runs `lanes` requests at a time, `steps` in each lane. */
  run(device, lanes, steps) {
    const lane = async () => {
      for (let left = steps; left > 0 && !this.stopped; left--) {
        await this.step(device).catch(async (error) => {
          if (!this.tolerates(error)) throw error;
          await this.world.clock.sleep(1);
        });
      }
    };
    return Promise.all(Array.from({ length: lanes }, lane));
  }

  /** Reads every block that was ever touched, in runs, and hands each to `visit`. */
  async readAll(device, visit) {
    const blocks = this.model.touchedBlocks;
    const buffer = Buffer.allocUnsafe(256 * BLOCK);
    for (let start = 0, end; start < blocks.length; start = end) {
      for (end = start + 1; end - start < 256 && blocks[end] === blocks[end - 1] + 1;) end++;
      await device.read(blocks[start] * BLOCK, buffer.subarray(0, (end - start) * BLOCK));
      for (let i = 0; i < end - start; i++) visit(blocks[start + i], buffer.subarray(i * BLOCK, (i + 1) * BLOCK));
    }
  }
}
