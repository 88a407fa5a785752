import assert from 'node:assert/strict';
import { buildConfiguration } from '../../../dist/conf/settings/configuration.js';
import { parseDocument } from '../../../dist/conf/document/document.js';
import { readStackIni } from '../../../dist/control/site/config-files.js';
import { Stack } from '../../../dist/control/reconciler/stack.js';
import { locateFolder } from '../../../dist/control/site/folder.js';
import { deferred } from '../../../dist/core/runtime/async.js';
import { settlesWithin } from '../../../dist/core/runtime/environment.js';
import { LeaseHolder } from '../../../dist/core/runtime/lease-holder.js';
import { wwidOf } from '../../support/scripted-nvme.js';
import { SimulatedDisk } from '../disk.js';
import { SimulatedGateway } from '../gateway.js';
import { SimulatedNvmeGateway } from '../nvme-gateway.js';
import { createWorld } from '../world.js';
import { StateDisk } from './state-disk.js';

export const CUT = Symbol('the daemon ended first');
const NEVER = new Promise(() => {});

/** One run of the daemon. Once it has ended, nothing that it waits for ever happens. */
class Life {
  isOver = false;
  isStopping = false;
  #ended = deferred();

  constructor(machine) {
    const { clock, random, stateDisk, gateways } = machine;
    const alive =
      (callback) =>
      (...values) =>
        this.isOver || callback(...values);
    const after = (milliseconds, callback) => clock.after(milliseconds, alive(callback));
    const sleep = (milliseconds) => new Promise((resolve) => after(milliseconds, resolve));
    const answered = (request) => new Promise((resolve, reject) => request.then(alive(resolve), alive(reject)));
    const ownClock = { now: clock.now, after, sleep, yield: () => sleep(0.01) };
    const log = (message) => machine.note(`  ${message}`);
    this.environment = {
      clock: ownClock,
      random: random.next,
      log: { warn: log, info: log, debug() {} },
      holder: new LeaseHolder(undefined, machine.leaseNotes),
    };
    const endpointFor = (uri) => {
      const gateway = gateways[uri.split('/').at(-1)];
      const connect = async (options) => {
        const connection = await answered(
          gateway.connect({ ...options, clock, onLost: alive(options.onLost), onNotice: alive(options.onNotice) }),
        );
        for (const name of ['read', 'write', 'writeZeroes', 'discard', 'flush', 'ping']) {
          const send = connection[name].bind(connection);
          connection[name] = (...args) => (this.isOver ? NEVER : answered(send(...args)));
        }
        return connection;
      };
      return { ...gateway, connect };
    };
    this.stack = new Stack({
      folder: locateFolder('/simulated'),
      environment: this.environment,
      endpointFor,
      files: stateDisk.openedBy(ownClock),
      readSetup: async () => machine.setup(),
    });
  }

  /** Settles as `work` does, or with `CUT`. */
  until(work) {
    return Promise.race([work, this.#ended.promise]);
  }

  end() {
    this.isOver = true;
    this.#ended.resolve(CUT);
  }
}

/** A host with a state folder, gateways to some disks, and a daemon that comes and goes. */
export class Machine {
  /** By name: `{ disk, gateways }`. */
  storage = {};
  gateways = {};
  /** Counts the writes of all clients, so that each has a value of its own. */
  writes = 0;
  leaseNotes = new Map();
  ini = '';
  conf = '';
  /** Set while a daemon answers commands. */
  life = undefined;
  /** Told before the clients of a daemon are dropped, and after it has ended. */
  onStopping = () => {};
  onEnd = () => {};
  #history = [];
  #failure = deferred();

  constructor(seed) {
    Object.assign(this, createWorld(seed));
    this.stateDisk = new StateDisk(this);
    this.hasNvme = seed % 4 === 3;
  }

  addStorage(name, bytes, gatewayNames, isNvme = false) {
    const disk = new SimulatedDisk(this, bytes);
    const Gateway = isNvme ? SimulatedNvmeGateway : SimulatedGateway;
    const gateways = gatewayNames.map((label) => (this.gateways[label] = new Gateway(this, disk, label)));
    for (const gateway of gateways) gateway.requests = { push() {} };
    return (this.storage[name] = { name, disk, gateways, wwid: isNvme ? wwidOf(disk) : name });
  }

  setup() {
    const { stack, diagnostics } = readStackIni('/simulated/stack.ini', Buffer.from(this.ini));
    assert.deepEqual(diagnostics, []);
    const configuration = buildConfiguration([parseDocument('multipath.conf', Buffer.from(this.conf))]);
    return { configuration, stack, warnings: [] };
  }

  note(text) {
    const line = `${this.clock.now().toFixed(1)} ${text}`;
    if (process.env.TRACE) console.log(line);
    if (this.#history.push(line) > 25) this.#history.shift();
  }

  /** Work in the background. If it fails, so does the run. */
  spawn(work) {
    work.catch(this.#failure.reject);
  }

  async run(work) {
    try {
      return await this.clock.run(Promise.race([work, this.#failure.promise]), 24 * 3_600_000);
    } catch (error) {
      error.history = this.#history;
      throw error;
    } finally {
      this.clock.dropTimers();
    }
  }

  async requireWithin(milliseconds, what, work) {
    assert(await settlesWithin(this.clock, milliseconds, work), `${what} took over ${milliseconds / 1000} s`);
    return work;
  }

  /** Resolves once it answers commands, with the wait for `ready`. */
  async start() {
    this.note('start');
    const life = new Life(this);
    const { ready } = await this.requireWithin(1000, 'opening the sockets', life.stack.begin(this.setup()));
    this.life = life;
    life.ready = this.requireWithin(30_000, 'the start', life.until(ready));
    this.spawn(life.ready);
  }

  /** With `killAfterMs`, it is killed if it is still there then. */
  async stop(killAfterMs = Infinity) {
    const { life } = this;
    this.note('stop');
    life.isStopping = true;
    const stopping = (async () => {
      await life.stack.beginStop();
      await life.environment.clock.sleep(20);
      this.onStopping();
      return life.stack.close();
    })();
    const hasEnded = await settlesWithin(this.clock, Math.min(killAfterMs, 90_000), stopping);
    assert(hasEnded || killAfterMs < Infinity, 'the stop hangs');
    return this.kill(hasEnded && (await stopping));
  }

  async kill(wasFlushed = false) {
    this.note(wasFlushed ? 'ended, flushed' : 'ended');
    this.life.end();
    this.life = undefined;
    this.onEnd(wasFlushed);
    await Promise.all(Object.values(this.gateways).map((gateway) => gateway.hangUp()));
    return wasFlushed;
  }
}
