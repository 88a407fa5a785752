import assert from 'node:assert/strict';
import { Random } from './world.js';

export const SECTOR = 512;
export const BLOCK = 4096;
const SECTORS = BLOCK / SECTOR;
const POOL = 1 << 20;
const noise = new Random(0).bytes(POOL + BLOCK);
const text = Buffer.from(noise.map((byte, at) => (at % 64 < 8 ? byte : 97 + (at % 7))));

/** The content of a block is named by a tag: 0 is zeros, odd tags do not compress, and equal tags are duplicates. */
export function fillSector(into, at, tag, sectorInBlock) {
  if (tag === 0) return into.fill(0, at, at + SECTOR);
  const from = ((tag * 4099) % POOL) + sectorInBlock * SECTOR;
  (tag % 2 ? noise : text).copy(into, at, from, from + SECTOR);
  into.writeUInt32LE(tag, at);
}

/** One tag for each block that the sectors touch. */
export function payload(firstSector, sectors, tags) {
  const data = Buffer.allocUnsafe(sectors * SECTOR);
  for (let i = 0; i < sectors; i++) {
    const sector = firstSector + i;
    fillSector(
      data,
      i * SECTOR,
      tags[Math.floor(sector / SECTORS) - Math.floor(firstSector / SECTORS)],
      sector % SECTORS,
    );
  }
  return data;
}

const expected = Buffer.alloc(BLOCK);

function stateOf(bytes, block) {
  const tags = Array.from({ length: SECTORS }, (_, sector) => bytes.readUInt32LE(sector * SECTOR));
  tags.forEach((tag, sector) => fillSector(expected, sector * SECTOR, tag, sector));
  assert(bytes.equals(expected), `block ${block} holds bytes that were never written`);
  return tags;
}

/** For each block: its content at the last restart, and every write since, in order. */
export class Model {
  #blocks = new Map();
  /** A volume changes a block in one step. A plain disk promises that only of a sector. */
  wholeBlocks = true;

  #of(block) {
    if (!this.#blocks.has(block)) this.#blocks.set(block, { base: Array(SECTORS).fill(0), writes: [], durable: 0 });
    return this.#blocks.get(block);
  }

  get touchedBlocks() {
    return [...this.#blocks.keys()].sort((a, b) => a - b);
  }

  /** Returns the write's record. Set its `acknowledged` once it has succeeded. */
  issue(firstSector, sectors, tags) {
    const outcome = { acknowledged: false };
    tags.forEach((tag, i) => {
      const block = Math.floor(firstSector / SECTORS) + i;
      const from = firstSector - block * SECTORS;
      const to = firstSector + sectors - block * SECTORS;
      this.#of(block).writes.push({ from, to, tag, outcome });
    });
    return outcome;
  }

  /** The device has reported the loss of the block's unflushed writes. */
  forgive(block) {
    const { writes, durable } = this.#of(block);
    for (const write of writes.slice(durable)) if (write.outcome.acknowledged) write.outcome = { acknowledged: false };
  }

  /** How many of the block's writes a read that begins now must see. */
  floor(block) {
    return this.#of(block).writes.findLastIndex(({ outcome }) => outcome.acknowledged) + 1;
  }

  /** Call the result once the flush has succeeded. */
  beginFlush() {
    const floors = [...this.#blocks]
      .filter(([, { writes, durable }]) => writes.length > durable)
      .map(([block]) => [block, this.floor(block)]);
    return () =>
      floors.forEach(([block, floor]) => (this.#of(block).durable = Math.max(this.#of(block).durable, floor)));
  }

  /** The block must be whole, as it was after `floor` or more of its writes. One that was not acknowledged may be left out. */
  verify(block, bytes, floor) {
    const { base, writes } = this.#of(block);
    const actual = stateOf(bytes, block);
    let states = [base];
    const explained = actual.map(() => false);
    for (let applied = 0; ; applied++) {
      if (applied >= floor && states.some((state) => state.every((tag, i) => tag === actual[i]))) return actual;
      if (applied >= floor && !this.wholeBlocks) {
        for (const state of states) state.forEach((tag, i) => (explained[i] ||= tag === actual[i]));
        if (explained.every(Boolean)) return actual;
      }
      assert(
        applied < writes.length,
        `block ${block} holds ${actual}, not ${states[0]} or any version since write ${floor}`,
      );
      const { from, to, tag, outcome } = writes[applied];
      const changed = states.map((state) => state.map((old, sector) => (sector >= from && sector < to ? tag : old)));
      states = [
        ...new Map(
          [...changed, ...(outcome.acknowledged ? [] : states)].map((state) => [String(state), state]),
        ).values(),
      ];
    }
  }

  /** After a crash: checks the block, and takes what it holds as the new truth. */
  recovered(block, bytes) {
    this.#blocks.set(block, { base: this.verify(block, bytes, this.#of(block).durable), writes: [], durable: 0 });
  }
}
