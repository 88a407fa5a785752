import assert from 'node:assert/strict';

export const SECTOR = 512;
/** What a discard leaves. */
export const ANYTHING = 'anything';

/** Each holds the value, and its own number. */
export function sectorsOf(first, count, value) {
  const words = new Uint32Array(count * 128).fill(value);
  for (let i = 0; i < count && value !== 0; i++) words[128 * i + 1] = first + i;
  return Buffer.from(words.buffer);
}

const isDurable = ({ state }) => state === 'durable';
const isAcknowledged = ({ state }) => state === 'durable' || state === 'acknowledged';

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

  issue(first, count, value, writer) {
    const version = { value, writer, state: 'pending' };
    for (let sector = first; sector < first + count; sector++) {
      const all = this.versions[sector];
      this.versions[sector] = [...all.slice(all.findLastIndex(isDurable)), version];
    }
    this.#unflushed.add(version);
    return version;
  }

  /** Its write has ended. */
  settle(version, state) {
    if (version.state !== 'pending') return;
    version.state = state;
    if (state !== 'acknowledged') this.#unflushed.delete(version);
  }

  /** The result marks what a flush that begins now has covered. */
  beginFlush(isCovered = () => true) {
    const covered = [...this.#unflushed].filter((version) => version.state === 'acknowledged' && isCovered(version));
    return () => {
      for (const version of covered) if (this.#unflushed.delete(version)) version.state = 'durable';
    };
  }

  doubt(state, isMeant = () => true) {
    for (const version of this.#unflushed)
      if (version.state === state && isMeant(version) && this.#unflushed.delete(version)) version.state = 'doubtful';
  }

  /** The result checks what a read that begins now has found. Where writes `mayBeLost`, only a flush has made them sure. */
  beginRead(name, first, count) {
    const floors = this.versions
      .slice(first, first + count)
      .map((all) => ({ all, durable: all.findLastIndex(isDurable), acknowledged: all.findLastIndex(isAcknowledged) }));
    return (bytes, mayBeLost) =>
      floors.forEach(({ all, durable, acknowledged }, i) => {
        const now = this.versions[first + i];
        const before = all.slice(mayBeLost ? durable : acknowledged);
        const allowed = [...before, ...now.slice(now.indexOf(before.at(-1)) + 1)].map(({ value }) => value);
        const sector = bytes.subarray(i * SECTOR, (i + 1) * SECTOR);
        const value = sector.readUInt32LE();
        if (allowed.includes(ANYTHING)) return;
        if (allowed.includes(value) && sector.equals(sectorsOf(first + i, 1, value))) return;
        assert.fail(`sector ${first + i} of ${name} holds ${value}, not one of ${allowed}`);
      });
  }
}
