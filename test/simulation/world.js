// Seeded randomness and virtual time: a run depends on its seed alone.
import { subscribe } from 'node:diagnostics_channel';
import { LeaseHolder } from '../../dist/core/runtime/lease-holder.js';
import { native } from '../../dist/core/runtime/native.js';

export class Random {
  constructor(seed) {
    this.state = (Math.imul(seed, 0x9e3779b9) ^ 0x85ebca6b) >>> 0;
  }

  next = () => {
    let x = (this.state = (this.state + 0x6d2b79f5) >>> 0);
    x = Math.imul(x ^ (x >>> 15), x | 1);
    x ^= x + Math.imul(x ^ (x >>> 7), x | 61);
    return ((x ^ (x >>> 14)) >>> 0) / 2 ** 32;
  };

  below(limit) {
    return Math.floor(this.next() * limit);
  }

  chance(probability) {
    return this.next() < probability;
  }

  pick(choices) {
    return choices[this.below(choices.length)];
  }

  bytes(length) {
    const words = Uint32Array.from({ length: Math.ceil(length / 4) }, () => this.below(2 ** 32));
    return Buffer.from(words.buffer, 0, length);
  }
}

/** `SEED=17` in the environment replays that one run. */
export function seeds(count, first = 1) {
  return process.env.SEED ? [Number(process.env.SEED)] : Array.from({ length: count }, (_, i) => first + i);
}

/** Real file I/O takes no virtual time. */
async function settle() {
  do await new Promise((resolve) => setImmediate(resolve));
  while (process.getActiveResourcesInfo().some((kind) => /^(FSReq|CloseReq|FileHandleClose|ProcessWrap)/.test(kind)));
}

/** Every broken invariant of this process, even one that a layer has caught. */
const bugs = [];
subscribe('dmstack:bug', (bug) => bugs.push(bug));

export class VirtualClock {
  /** Set by a test that plants a bug. */
  expectsBugs = false;
  time = 0;
  #timers = [];

  now = () => this.time;

  after = (milliseconds, callback) => {
    const timer = { at: this.time + milliseconds, callback };
    this.#timers.splice(this.#timers.findLastIndex((other) => other.at <= timer.at) + 1, 0, timer);
    const cancel = () => {
      const index = this.#timers.lastIndexOf(timer);
      if (index >= 0) this.#timers.splice(index, 1);
    };
    return { cancel };
  };

  yield = () => this.sleep(0.01);

  sleep(milliseconds) {
    return new Promise((resolve) => this.after(milliseconds, resolve));
  }

  /** Whatever was waiting never continues, as after a crash. */
  dropTimers() {
    this.#timers = [];
  }

  /** Moves time on until `work` settles. Work that can never finish is an error, and so is a broken invariant. */
  async run(work, limitMs = 3_600_000) {
    let done = false;
    const finish = () => (done = true);
    work.then(finish, finish);
    const deadline = this.time + limitMs;
    const bugsBefore = bugs.length;
    for (;;) {
      await settle();
      if (bugs.length > bugsBefore && !this.expectsBugs) throw bugs[bugsBefore];
      if (done) return work;
      const timer = this.#timers.shift();
      if (!timer || timer.at > deadline) throw new Error('the simulation is stuck');
      this.time = timer.at;
      timer.callback();
    }
  }

  advance(milliseconds) {
    return this.run(this.sleep(milliseconds), Infinity);
  }
}

/** A real thread would finish at a time that no seed decides. */
function runBatchesWithoutThreads() {
  const calls = Object.getOwnPropertyNames(native.now).map((name) => [
    name,
    async (...args) => native.now[name](...args),
  ]);
  native.onThread = Object.fromEntries(calls);
}

export function createWorld(seed) {
  runBatchesWithoutThreads();
  const random = new Random(seed);
  const clock = new VirtualClock();
  const warnings = [];
  const log = { warn: (message) => warnings.push(message), info() {}, debug() {} };
  return { random, clock, warnings, environment: { clock, random: random.next, log, holder: new LeaseHolder() } };
}
