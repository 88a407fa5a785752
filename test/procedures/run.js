// Carries out a procedure beside a client, with restarts of the daemon between its steps.
import assert from 'node:assert/strict';
import { blockOf, textAt } from '../contract/rig.js';
import { addDisks, perform } from './steps.js';

/** One in each 64 KiB of the first MiB, so that they lie in different chunks and stripes. */
const OFFSETS = Array.from({ length: 16 }, (_, i) => i * 65_536);
const TOP = ['top', 'vg-lv', 'vg-new'];
const SNAPSHOT = ['snap', 'vg-snap'];

const typeOf = (device) => device?.live?.segments[0].type;

function isRunning(device) {
  return !device.suspended && [...(device.live?.dependencies.values() ?? [])].every((entry) => isRunning(entry.device));
}

/** The tables as text that does not change with the numbers of devices. */
function describe(device) {
  const lines = (table) => table?.lines('table').map(({ length, type }) => `${length} ${type}`);
  return { name: device.name, suspended: device.suspended, live: lines(device.live), inactive: lines(device.inactive) };
}

export class Run {
  /** What the top device and its snapshot must hold, by offset. */
  #texts = new Map();
  #frozen = undefined;
  #isMerging = false;
  #writes = 0;
  #done = [];
  #lingering = undefined;

  constructor(rig) {
    this.rig = rig;
  }

  async setUp(steps) {
    await addDisks(this.rig);
    for (const step of steps) await this.#perform(step);
    for (let i = 0; i < OFFSETS.length; i++) await this.#write(true);
  }

  /** `endingAt` gives `kill`, `stop` or nothing for the moment before each step, and after the last. */
  async carryOut(steps, endingAt) {
    for (const [index, step] of [...steps, undefined].entries()) {
      try {
        const ending = endingAt(index);
        if (step?.[0] !== 'write' || ending) await this.#write(true);
        if (ending) await this.#restart(ending);
        if (ending || !step) await this.verify();
        if (step) await this.#perform(step);
      } catch (error) {
        error.message = `before or at step ${index} (${step?.slice(0, 3).join(' ').slice(0, 200)}): ${error.message}`;
        throw error;
      }
    }
  }

  /** All devices with their tables. */
  outcome() {
    return this.rig.mapper.devices().map(describe);
  }

  async verify() {
    const snapshot = this.#find(SNAPSHOT);
    await this.#require(this.#find(TOP), this.#texts);
    if (['snapshot', 'thin'].includes(typeOf(snapshot)) && !this.#isMerging)
      await this.#require(snapshot, this.#frozen);
  }

  #find(names) {
    return this.rig.mapper.devices().find(({ name }) => names.includes(name));
  }

  async #require(device, texts) {
    if (!device?.live || !isRunning(device)) return;
    const { handle, close } = this.rig.open('client', device.name);
    const found = await Promise.all([...texts.keys()].map((offset) => textAt(handle, offset)));
    close();
    assert.deepEqual(found, [...texts.values()], `${device.name} has ${found}, and not ${[...texts.values()]}`);
  }

  /** A write that is not flushed must outlive the daemon too. Its client stays until the next step. */
  async #write(flushes) {
    const device = this.#find(TOP);
    if (!device?.live || !isRunning(device)) return;
    const offset = OFFSETS[this.#writes % OFFSETS.length];
    const text = `write ${++this.#writes}`;
    const client = this.rig.open('client', device.name);
    await client.handle.write(offset, blockOf(text));
    this.#texts.set(offset, text);
    if (!flushes) return void (this.#lingering = client);
    await client.handle.flush();
    client.close();
  }

  async #restart(ending) {
    const { rig } = this;
    await this.#write(false);
    const before = this.outcome();
    const held = rig.mapper.devices().filter((device) => !device.suspended && !isRunning(device));
    rig.machine.onStopping = () => this.#lingering?.close();
    if (ending === 'kill') await rig.machine.kill();
    else assert(await rig.machine.stop(), 'the stop could not flush');
    this.#lingering = undefined;
    await rig.start();
    const { items } = rig.machine.life.stack.status();
    const healthAlerts = items.flatMap(({ name, cause }) => (cause ? `${name}: ${cause}` : [])).join('; ');
    assert(!items.some(({ state }) => state === 'outdated'), healthAlerts);
    for (const { name, live, inactive, suspended } of before) {
      if (!live && !rig.mapper.named(name)) await this.#makeAgain(name);
      // One that could serve nothing anyway may wait until what it stands on is resumed.
      if (!rig.mapper.named(name) && held.some((device) => device.name === name)) continue;
      assert(rig.mapper.named(name), `${name} is not back: ${healthAlerts}`);
      const now = describe(rig.mapper.named(name));
      assert.deepEqual([now.inactive, now.suspended], [inactive, suspended], `${name} has changed: ${healthAlerts}`);
    }
  }

  /** A device that has no table yet may not be saved. The next step on it fails, and its maker begins it again. */
  async #makeAgain(name) {
    await assert.rejects(this.rig.dm.resume(name), { code: 'ENXIO' });
    const steps = this.#done.filter((step) => step[1] === name);
    for (const step of steps.slice(steps.findLastIndex(([verb]) => verb === 'create'))) await perform(this.rig, step);
  }

  async #perform(step) {
    this.#lingering?.close();
    this.#lingering = undefined;
    await perform(this.rig, step);
    this.#done.push(step);
    const { mapper, machine } = this.rig;
    if (mapper.devices().every(isRunning))
      await this.rig.until('all devices are back', () => machine.life.stack.records.tables.pending.size === 0);
    const isFrozen = typeOf(this.#find(SNAPSHOT)) === 'snapshot' || String(step[2]).startsWith('create_snap');
    if (isFrozen) this.#frozen ??= new Map(OFFSETS.map((offset) => [offset, this.#texts.get(offset) ?? 'zeros']));
    if (this.#isMerging || typeOf(this.#find(TOP)) !== 'snapshot-merge') return;
    this.#isMerging = true;
    this.#texts = new Map(this.#frozen);
  }
}
