import assert from 'node:assert/strict';
import { PLAIN_TRAITS } from '../../dist/core/block/block-device.js';
import { StackError } from '../../dist/core/runtime/errors.js';

const SECTOR = 512;

/** A disk with a volatile cache, random latency and injected faults. */
export class SimulatedDisk {
  readOnly = false;
  traits = PLAIN_TRAITS;
  lossCount = 0;
  /** The probability that a request of each kind fails. */
  faults = {};
  /** If set, it says that it is one hole until it is written. */
  isBlank = false;
  /** While set, every write fails as on a host with no space left. */
  isFull = false;
  /** Added to the time of every request. */
  distanceMs = 0;
  /** Called before each request takes effect. */
  onRequest = () => {};
  #unflushed = [];
  /** What the medium holds of the sectors that only seem to be written, by their offsets. */
  #unwritten = new Map();

  constructor({ random, clock }, size) {
    Object.assign(this, { random, clock, size, bytes: Buffer.alloc(size) });
  }

  get unflushedWrites() {
    return this.#unflushed.length;
  }

  /** Without the heartbeats of leases. */
  get unflushedChanges() {
    return this.#unflushed.filter(({ after }) => after.toString('latin1', 0, 8) !== 'dmstack!').length;
  }

  read(offset, into) {
    return this.#request('read', offset, into.length, () => this.bytes.copy(into, 0, offset));
  }

  write(offset, data) {
    return this.#request('write', offset, data.length, () => this.#change(offset, Buffer.from(data)));
  }

  writeZeroes(offset, length) {
    return this.#request('write', offset, length, () => this.#change(offset, Buffer.alloc(length)));
  }

  discard(offset, length) {
    return this.#request(
      'discard',
      offset,
      length,
      () => this.random.chance(0.8) && this.#change(offset, Buffer.alloc(length)),
    );
  }

  flush() {
    const covered = new Set(this.#unflushed);
    return this.#request(
      'flush',
      0,
      0,
      () => (this.#unflushed = this.#unflushed.filter((write) => !covered.has(write))),
    );
  }

  async extents(offset, length) {
    return [{ length, hole: this.isBlank }];
  }

  /** As Linux after a failed fsync: reads still show the unflushed writes, and no flush ever writes them. */
  failWriteBack() {
    for (const { offset, before } of this.#unflushed.splice(0))
      for (let at = 0; at < before.length; at += SECTOR)
        if (!this.#unwritten.has(offset + at)) this.#unwritten.set(offset + at, before.subarray(at, at + SECTOR));
  }

  /** Each unflushed write is kept, dropped, or torn between sectors. */
  losePower(survival = this.random.pick([0, 0.5, 0.9])) {
    const { random, bytes } = this;
    const writes = this.#unflushed.splice(0);
    for (const { offset, before } of writes.toReversed()) before.copy(bytes, offset);
    for (const [offset, sector] of this.#unwritten) sector.copy(bytes, offset);
    this.#unwritten.clear();
    for (const { offset, after } of writes) {
      if (!random.chance(survival)) continue;
      const kept = random.pick([1, 1, 1, 0.5, 0.98]);
      if (kept === 1) after.copy(bytes, offset);
      else
        for (let at = 0; at < after.length; at += SECTOR)
          if (random.chance(kept)) after.copy(bytes, offset + at, at, at + SECTOR);
    }
  }

  #change(offset, after) {
    this.isBlank = false;
    for (const [at, sector] of this.#unwritten)
      if (at >= offset && at < offset + after.length && this.#unwritten.delete(at)) sector.copy(this.bytes, at);
    this.#unflushed.push({ offset, after, before: Buffer.from(this.bytes.subarray(offset, offset + after.length)) });
    after.copy(this.bytes, offset);
  }

  async #request(kind, offset, length, effect) {
    assert(offset % SECTOR === 0 && length % SECTOR === 0 && offset + length <= this.size, `bad ${kind} at ${offset}`);
    await this.clock.sleep(this.distanceMs + this.random.next() * (this.random.chance(0.05) ? 20 : 0.5));
    await this.onRequest(kind, offset, length);
    if (this.isFull && kind === 'write') throw new StackError('ENOSPC', 'the host is full');
    if (!this.random.chance(this.faults[kind] ?? 0)) return void effect();
    if (kind === 'write' && this.random.chance(0.5)) effect();
    throw new StackError('EIO', `injected ${kind} fault`);
  }
}
