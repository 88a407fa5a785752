// An array of stack.ini that gains and loses LUNs, beside the disks that the tables stand on.
import assert from 'node:assert/strict';
import { NO_IDENTITY } from '../../../dist/core/protocols/initiator/connection.js';
import { StackError } from '../../../dist/core/runtime/errors.js';
import { portalFor } from '../../../dist/core/transports/index.js';
import { expected } from '../../support/failures.js';
import { SimulatedDisk } from '../disk.js';
import { SimulatedGateway } from '../gateway.js';

const HOSTS = ['port0', 'port1'];
const LUNS = [1, 2, 3];
const SECTOR = 512;
/** A poll, the wait for a LUN that may come back, and a check of its paths. */
const FOLLOWING_MS = 10_000;

const sectorOf = (wwid, count) => Buffer.alloc(SECTOR, `${wwid} ${count}\n`);

/** Each sector that is written to it says which disk it was meant for. */
class Lun {
  sent = 0;
  flushed = 0;
  /** Its client's, while that has it open. */
  opened = undefined;

  constructor(machine, number) {
    this.wwid = `3600a0980${number}`;
    this.disk = new SimulatedDisk(machine, 2 ** 20);
    sectorOf(this.wwid, 0).copy(this.disk.bytes, 8 * SECTOR);
  }

  check(bytes, flushed = this.flushed) {
    const [wwid, count] = bytes.toString('latin1').split('\n', 1)[0].split(' ');
    assert.equal(wwid, this.wwid, `sector 8 of ${this.wwid} is that of another disk`);
    assert(count >= flushed, `sector 8 of ${this.wwid} lacks a flushed write`);
  }
}

export class SimulatedArray {
  ini = `[array.san]\nportals = ${HOSTS.join(' ')}\ntimeout = 1\n`;
  /** By LUN. */
  mapped = new Map();
  all = [];
  /** The name of each path that a daemon has had, and the path of each name. */
  seen = new Map();
  #ports = new Map(HOSTS.map((host) => [host, { isUp: true, gateways: new Map(), sessions: new Set() }]));

  constructor(machine) {
    this.machine = machine;
    for (const [host, { gateways }] of this.#ports)
      for (const lun of LUNS) {
        const gateway = new SimulatedGateway(machine, undefined, `iscsi://${host}:3260/target/${lun}`);
        gateways.set(lun, Object.assign(gateway, { protocol: 'iscsi', lun, state: 'dead', requests: { push() {} } }));
      }
    this.gain();
  }

  gatewayOf(uri) {
    const [, host, lun] = /^iscsi:\/\/(\w+):3260\/target\/(\d+)$/.exec(uri);
    return this.#ports.get(host).gateways.get(Number(lun));
  }

  /** For one process, whose clock stops with it. */
  portalFor(text, { clock }) {
    const answer = async (host, value) => {
      await clock.sleep(this.machine.random.next());
      if (!this.#ports.get(host)?.isUp) throw new StackError('ECONNREFUSED', `${host} is dead`);
      return value();
    };
    const openPort = ({ host }, { onNotice }) =>
      answer(host, () => {
        const { sessions } = this.#ports.get(host);
        const notify = () => clock.after(1, () => onNotice('identity', 'a notice'));
        sessions.add(notify);
        return {
          list: () => answer(host, () => [...this.mapped.keys()]),
          identify: (lun) => answer(host, () => (this.mapped.has(lun) ? this.#identityOf(lun) : undefined)),
          close: async () => void sessions.delete(notify),
        };
      });
    const named = HOSTS.map((host) => ({ target: 'target', host, port: 3260 }));
    return { ...portalFor(text, '/'), listPorts: () => answer(text, () => named), openPort };
  }

  /** A new disk, or one that it has had, at any free LUN. */
  gain() {
    const { machine, mapped, all } = this;
    const lun = machine.random.pick(LUNS.filter((number) => !mapped.has(number)));
    if (lun === undefined) return;
    const away = all.filter((one) => ![...mapped.values()].includes(one));
    if (away.length === 0 || machine.random.chance(0.5)) all.push((away[0] = new Lun(machine, all.length)));
    mapped.set(lun, away[0]);
    machine.note(`LUN ${lun} is ${away[0].wwid}`);
    this.#announce();
  }

  async lose() {
    const lun = this.machine.random.pick([...this.mapped.keys()]);
    if (lun === undefined) return;
    this.machine.note(`LUN ${lun} is gone`);
    this.mapped.delete(lun);
    await Promise.all([...this.#ports.values()].map(({ gateways }) => gateways.get(lun).kill()));
    this.#announce();
  }

  async killPort() {
    const port = this.machine.random.pick([...this.#ports.values()]);
    port.isUp = false;
    await Promise.all([...port.gateways.values()].map((gateway) => gateway.kill()));
  }

  async rescan() {
    const { life } = this.machine;
    if (!life.isStopping)
      await this.machine.requireWithin(30_000, 'a rescan', life.until(life.stack.rescan().catch(expected)));
  }

  /** Clients come, write and go. */
  stir() {
    const { machine } = this;
    const { life, random } = machine;
    this.#checkNames();
    for (const lun of this.all) {
      if (lun.opened?.life !== life) lun.opened = undefined;
      if (lun.opened && random.chance(0.2)) this.#close(lun);
      if (life.isStopping || lun.opened?.isBusy) continue;
      const device = life.stack.mapper.withUuid(`mpath-${lun.wwid}`);
      if (!lun.opened && device?.live && random.chance(0.5))
        lun.opened = { ...life.stack.mapper.open(device.name, machine.newPeer()), life, device };
      if (!lun.opened) continue;
      assert(device === lun.opened.device, `${lun.wwid} has lost its map while it was in use`);
      machine.spawn(life.until(this.#use(lun)));
    }
  }

  /** With its ports back and its lost disks let go, the maps must come to be those of its LUNs. */
  async mend() {
    const { machine, mapped } = this;
    for (const port of this.#ports.values()) port.isUp = true;
    if (mapped.size === 0) this.gain();
    this.#announce();
    for (const lun of this.all) if (lun.opened?.life === machine.life) this.#close(lun);
    const wanted = [...mapped.values()].map(({ wwid }) => `${wwid} on 2 paths`).sort();
    const found = () => {
      const maps = machine.life.stack.monitor.maps.list().filter(({ wwid }) => wwid.startsWith('3600a'));
      return maps.map(({ wwid, activeCount }) => `${wwid} on ${activeCount} paths`).sort();
    };
    const isWell = () => machine.life.stack.status().items.every(({ kind, well }) => kind !== 'array' || well);
    const deadline = machine.clock.now() + FOLLOWING_MS;
    for (; String(found()) !== String(wanted) || !isWell(); await machine.clock.sleep(100))
      assert(machine.clock.now() < deadline, `it does not heal: the maps are ${found()}, and the LUNs ${wanted}`);
    // A disk that has moved to another LUN keeps its old paths until somebody asks.
    await this.rescan();
    for (const lun of this.all) lun.check(lun.disk.bytes.subarray(8 * SECTOR, 9 * SECTOR));
  }

  #identityOf(lun) {
    return { ...NO_IDENTITY, wwid: this.mapped.get(lun).wwid, vendor: 'SIM', product: 'array' };
  }

  #announce() {
    for (const { isUp, gateways, sessions } of this.#ports.values()) {
      if (!isUp) continue;
      for (const [lun, { disk }] of this.mapped)
        Object.assign(gateways.get(lun), { disk, identity: this.#identityOf(lun) }).revive();
      if (this.machine.random.chance(0.5)) for (const notify of sessions) notify();
    }
  }

  #close(lun) {
    lun.opened.close();
    lun.opened = undefined;
  }

  async #use(lun) {
    const { opened } = lun;
    const bytes = Buffer.alloc(SECTOR);
    opened.isBusy = true;
    try {
      const { flushed } = lun;
      await opened.handle.read(8 * SECTOR, bytes);
      lun.check(bytes, flushed);
      if (lun.opened !== opened) return;
      const count = ++lun.sent;
      await opened.handle.write(8 * SECTOR, sectorOf(lun.wwid, count));
      await opened.handle.flush();
      lun.flushed = Math.max(lun.flushed, count);
    } catch (error) {
      expected(error);
    } finally {
      opened.isBusy = false;
    }
  }

  #checkNames() {
    for (const { spec, name } of this.machine.life.stack.monitor.paths.listed) {
      if (!spec.array) continue;
      const path = `${spec.uri} ${spec.wwid}`;
      assert.equal(this.seen.get(path) ?? name, name, `${path} has another name`);
      assert.equal(this.seen.get(name) ?? path, path, `${name} is another path`);
      this.seen.set(path, name).set(name, path);
    }
  }
}
