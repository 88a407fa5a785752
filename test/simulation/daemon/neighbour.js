// A second host, with a state folder of its own and its own gateways to the same disks.
import assert from 'node:assert/strict';
import { Client } from './client.js';
import { Machine } from './machine.js';
import { VOLUME } from './risks.js';

/** Longer than it takes to get a volume whose lease has run out. */
const TAKEOVER_MS = 8000;
/** No host takes a disk over in less. */
const MAX_WAIT_MS = 2500;

export function isOverwritten({ state, cause }) {
  return state === 'refused' && /is not the disk/.test(cause);
}

export class Neighbour {
  hasWritten = false;
  onAccept = () => {};

  constructor(seed, site, layout) {
    const machine = (this.machine = new Machine(seed, site.machine));
    Object.assign(this, { site, layout });
    for (const { name, disk, gateways, isNvme } of Object.values(site.machine.storage)) {
      const labels = gateways.map(({ label }) => label);
      if (name !== 'spare') machine.reach(name, disk, labels, isNvme);
    }
    // The spare disk and the array are the first host's alone.
    machine.ini = site.machine.ini.replace(/\[(path\.sde|volume\.extra|array\.san)\][^[]*/g, '');
    machine.conf = site.machine.conf;
  }

  /** The first host is alive, and in touch with its disks. */
  async knock() {
    const { machine } = this;
    await machine.start();
    assert(!(await this.#serves('data')), 'the volume has two writers');
    await machine.stop();
  }

  /** The first host is away. This one goes on with the work of its clients on the plain ranges. */
  async standIn() {
    const { machine, site, layout } = this;
    const { random } = machine;
    await machine.clock.sleep(MAX_WAIT_MS);
    for (const { disk } of Object.values(machine.storage)) disk.isFull = false;
    for (const disk of [VOLUME, 'lun1']) site.risks.add(disk);
    this.hasWritten = true;
    await machine.start();
    if (site.volumeOn) assert(await this.#serves('data'), 'the other host does not get the volume');
    for (const { node, contents } of layout.shared) {
      const { name } = node.lowers[0];
      assert(await this.#serves(name), `the other host does not get ${name}`);
      const device = () => machine.life.stack.mapper.named(name);
      const client = new Client(machine, site.risks, { ...node, firstSector: node.offset, device }, contents);
      client.connect();
      await client.read(0, node.sectors);
      for (const base of [0, node.sectors / 2]) await client.write(base + random.below(8), 1 + random.below(56));
      await client.flush();
      client.disconnect();
    }
    assert(await machine.stop(), 'the other host could not flush');
  }

  async #serves(name) {
    const { clock, life } = this.machine;
    const isServed = () => life.stack.mapper.named(name)?.live !== undefined;
    for (let left = TAKEOVER_MS; !isServed() && left > 0; left -= 100) {
      // The first host has written since this one last saw the disk.
      const refused = left % 1000 === 0 && life.stack.status().items.findLast(isOverwritten);
      if (refused) {
        this.onAccept();
        await life.stack.accept(refused.name);
      }
      await clock.sleep(100);
    }
    return isServed();
  }
}
