import assert from 'node:assert/strict';
import { StackError } from '../../../dist/core/runtime/errors.js';

const SECTOR = 512;

/** Each holds the value, and its own number. */
function sectorsOf(first, count, value) {
  const words = new Uint32Array(count * 128).fill(value);
  for (let i = 0; i < count && value !== 0; i++) words[128 * i + 1] = first + i;
  return Buffer.from(words.buffer);
}

/**
 * What each sector of a device may hold: its versions in the order of their writes, from the last that is known to be
 * durable. A version's write is `pending`, `acknowledged`, `durable` or `doubtful`.
 */
export class Contents {
  #unflushed = new Set();

  constructor(sectors) {
    const blank = { value: 0, state: 'durable' };
    this.versions = Array.from({ length: sectors }, () => [blank]);
  }

  /** What a snapshot holds. A write that began before the suspend may have landed, and be waiting to be repeated. */
  frozen() {
    const copy = new Contents(0);
    const freeze = ({ value, state }) => ({ value, state: state === 'durable' ? state : 'doubtful' });
    copy.versions = this.versions.map((all) =>
      all.filter(({ state, isHeld }) => state !== 'pending' || !isHeld).map(freeze),
    );
    return copy;
  }

  issue(first, count, value) {
    const version = { value, state: 'pending' };
    for (let sector = first; sector < first + count; sector++) {
      const all = this.versions[sector];
      this.versions[sector] = [...all.slice(all.findLastIndex(({ state }) => state === 'durable')), version];
    }
    this.#unflushed.add(version);
    return version;
  }

  /** The result marks what a flush that begins now has covered. */
  beginFlush() {
    const covered = [...this.#unflushed].filter(({ state }) => state === 'acknowledged');
    return () => {
      for (const version of covered) if (this.#unflushed.delete(version)) version.state = 'durable';
    };
  }

  doubt(...states) {
    for (const version of this.#unflushed)
      if (states.includes(version.state) && this.#unflushed.delete(version)) version.state = 'doubtful';
  }

  /** The result checks what a read that begins now has found. */
  beginRead(name, first, count, certain) {
    const floors = this.versions.slice(first, first + count).map((all) => {
      return all.slice(all.findLastIndex(({ state }) => certain.includes(state)));
    });
    return (bytes) =>
      floors.forEach((before, i) => {
        const now = this.versions[first + i];
        const allowed = [...before, ...now.slice(now.indexOf(before.at(-1)) + 1)].map(({ value }) => value);
        const sector = bytes.subarray(i * SECTOR, (i + 1) * SECTOR);
        const value = sector.readUInt32LE();
        assert(
          allowed.includes(value) && sector.equals(sectorsOf(first + i, 1, value)),
          `sector ${first + i} of ${name} holds ${value}, not one of ${allowed}`,
        );
      });
  }
}

/** Uses one device whenever it is there, and checks all that it reads. */
export class Client {
  #opened = undefined;
  #busyWith = undefined;

  constructor(machine, node, contents = new Contents(node.sectors)) {
    Object.assign(this, { machine, node, contents });
    // A bare URI may lose what was not flushed, and has to say so at the next flush.
    this.certain = node.mayLoseWrites ? ['durable'] : ['durable', 'acknowledged'];
  }

  get isBusy() {
    return this.#opened !== undefined && this.#busyWith === this.#opened;
  }

  connect() {
    const { life } = this.machine;
    const device = !life?.isStopping && !this.node.isOffLimits && this.node.device();
    if (device) this.#opened ??= life.stack.mapper.open(device.name);
    return this.#opened !== undefined;
  }

  /** The client dies. It waits for none of its requests. */
  disconnect() {
    if (this.machine.life) this.#opened?.close();
    this.#opened = undefined;
    this.contents.doubt('pending', ...(this.node.mayLoseWrites ? ['acknowledged'] : []));
  }

  async write(first, count, isZeros = false) {
    const version = this.contents.issue(first, count, isZeros ? 0 : ++this.machine.writes);
    const { handle, device } = this.#opened;
    version.isHeld = device.suspended;
    try {
      if (isZeros) await handle.writeZeroes(first * SECTOR, count * SECTOR, true);
      else await handle.write(first * SECTOR, sectorsOf(first, count, version.value));
      if (version.state === 'pending') version.state = 'acknowledged';
    } finally {
      if (version.state === 'pending') version.state = 'doubtful';
    }
  }

  async read(first, count) {
    const [check, opened] = [this.contents.beginRead(this.node.label, first, count, this.certain), this.#opened];
    const bytes = Buffer.alloc(count * SECTOR, 0xdd);
    await opened.handle.read(first * SECTOR, bytes);
    if (opened === this.#opened) check(bytes);
  }

  async flush() {
    const [covered, opened] = [this.contents.beginFlush(), this.#opened];
    try {
      await opened.handle.flush();
      if (opened === this.#opened) covered();
    } catch (error) {
      if (this.node.mayLoseWrites) this.contents.doubt('acknowledged');
      throw error;
    }
  }

  /** A few requests on each half of the device. Any of them may fail. */
  async burst() {
    if (!this.connect() || this.isBusy) return;
    const { random } = this.machine;
    const opened = (this.#busyWith = this.#opened);
    const half = this.node.sectors / 2;
    const lane = async (base) => {
      for (let left = 1 + random.below(4); left > 0 && opened === this.#opened; left--) {
        const count = 1 + random.below(random.pick([8, 8, half]));
        const first = base + random.below(random.chance(0.5) ? Math.min(16, half - count + 1) : half - count + 1);
        const choice = random.next();
        const request =
          choice < 0.55
            ? this.write(first, count, choice < 0.05)
            : choice < 0.85
              ? this.read(first, count)
              : this.flush();
        await request.catch((error) => error instanceof StackError || Promise.reject(error));
      }
    };
    await Promise.all([lane(0), lane(half)]);
    if (this.#busyWith === opened) this.#busyWith = undefined;
  }
}
