import assert from 'node:assert/strict';
import test from 'ava';
import { DeviceMapper } from '../../dist/control/ioctl/client/client.js';
import { dispatch } from '../../dist/control/ioctl/server/dispatch.js';
import { Machine } from '../simulation/daemon/machine.js';

export const BLOCK = 4096;

export const blockOf = (text) => Buffer.alloc(BLOCK, `${text}. `);

/** The text that the block was filled with. */
export async function textAt(device, offset) {
  const found = Buffer.alloc(BLOCK);
  await device.read(offset, found);
  const [text] = found.toString('latin1').split('. ');
  if (!found.some(Boolean)) return 'zeros';
  return text.length < 100 && found.equals(blockOf(text)) ? text : 'something else';
}

/** A simulated daemon, and what its user and its disks can do. */
export class Rig {
  /** From the bottom up: `{ name, type, table }`. */
  devices = [];

  constructor(machine = new Machine(1)) {
    Object.assign(this, { machine, clock: machine.clock });
  }

  get mapper() {
    return this.machine.life.stack.mapper;
  }

  get dm() {
    const exchange = (frame) => dispatch(this.mapper, frame, { gone: Promise.resolve() });
    return new DeviceMapper({ exchange }, () => '/simulated');
  }

  get gateways() {
    return Object.values(this.machine.gateways);
  }

  get disks() {
    return Object.values(this.machine.storage).map(({ disk }) => disk);
  }

  /** Returns the URI of a new, blank disk. Its size tells it from those with the same content. */
  disk(sectors = 2048) {
    const name = `disk${this.disks.length}`;
    this.machine.addStorage(name, BLOCK * (Math.ceil(sectors / 8) + this.disks.length), [name]).disk.isBlank = true;
    return `nbd://gateway/${name}`;
  }

  /** Returns the path of the new device, which is named after its target. */
  async create(table) {
    const type = table.split(' ')[2];
    const name = `${type}${this.devices.length}`;
    await this.dm.create(name, table);
    this.devices.push({ name, type, table });
    if (type === 'multipath') this.machine.spawn(this.#reinstate(name, table.split(' ').at(-2)));
    return `/dev/mapper/${name}`;
  }

  /** A client of the newest device. It remains the same process through a restart of the daemon. */
  open(id = 'first', path = this.devices.at(-1).name, startedAt = 0) {
    return this.mapper.open(path.split('/').at(-1), { id, startedAt });
  }

  connect(...client) {
    return this.open(...client).handle;
  }

  /** Starts the daemon. Its user loads again what is not saved: a table with a key in it, and a log. */
  async start() {
    await this.machine.start();
    await this.machine.life.ready;
    for (const { name, type, table } of this.devices) {
      if (['crypt', 'log-writes'].includes(type)) await this.dm.create(name, table);
      await this.until(`${name} comes back`, () => this.mapper.named(name));
    }
  }

  /** Starts another host, with gateways of its own to the same disks. */
  async neighbour() {
    const other = new Rig(new Machine(2, this.machine));
    for (const { name, disk } of Object.values(this.machine.storage)) other.machine.reach(name, disk, [name]);
    await other.start();
    return other;
  }

  async cutOff() {
    await Promise.all(this.gateways.map((gateway) => gateway.kill()));
  }

  loseCaches() {
    for (const disk of this.disks) disk.losePower(0);
  }

  revive() {
    for (const gateway of this.gateways) gateway.revive();
  }

  async restartGateways() {
    await this.cutOff();
    this.loseCaches();
    this.revive();
  }

  /** As multipathd would, for a map that it did not make. */
  async #reinstate(name, path) {
    for (; ; await this.clock.sleep(250))
      if (this.machine.life && this.mapper.named(name)?.live?.targets[0].status().includes(' F '))
        await this.dm.message(name, `reinstate_path ${path}`);
  }

  async until(what, holds) {
    for (const deadline = this.clock.now() + 120_000; !(await holds()); await this.clock.sleep(250))
      assert(this.clock.now() < deadline, `never: ${what}`);
  }
}

/** With it, what a cache loses stays lost. */
export const REPLAY_OFF = '[multipath]\nreplay = off\n';

export function rigTest(title, body, ini = '') {
  test.serial(title, (t) => {
    const rig = new Rig();
    rig.machine.ini = ini;
    return rig.machine.run(rig.start().then(() => body(t, rig)));
  });
}
