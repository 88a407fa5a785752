import assert from 'node:assert/strict';
import { buildConfiguration } from '../../../dist/conf/settings/configuration.js';
import { parseDocument } from '../../../dist/conf/document/document.js';
import { readStackIni } from '../../../dist/control/system/site/config-files.js';
import { Stack } from '../../../dist/control/stack/reconciler/stack.js';
import { locateFolder } from '../../../dist/control/system/site/folder.js';
import { MemoryStore } from '../../../dist/core/guard/index.js';
import { deferred } from '../../../dist/core/runtime/async.js';
import { settlesWithin } from '../../../dist/core/runtime/environment.js';
import { MemoryBudget } from '../../../dist/core/runtime/memory.js';
import { wwidOf } from '../../support/scripted-nvme.js';
import { SimulatedDisk } from '../disk.js';
import { SimulatedGateway } from '../gateway.js';
import { SimulatedNvmeGateway } from '../nvme-gateway.js';
import { createWorld } from '../world.js';
import { Process } from './process.js';
import { StateDisk } from './state-disk.js';

export { CUT } from './process.js';

/** One run of the daemon. */
class Life extends Process {
  isStopping = false;

  constructor(machine, store, carried) {
    super(machine, machine.leaseNotes);
    this.environment.memory = new MemoryBudget().account;
    this.startedAt = machine.newPeer().startedAt;
    this.stack = new Stack({
      folder: locateFolder('/simulated'),
      environment: this.environment,
      succession: { store, startedAt: this.startedAt },
      carried,
      endpointFor: (uri) =>
        this.endpointOf(
          uri.startsWith('iscsi') ? machine.array.gatewayOf(uri) : machine.gateways[uri.split('/').at(-1)],
        ),
      portalFor: (text) => machine.array.portalFor(text, this.environment),
      files: machine.stateDisk.openedBy(this.environment.clock),
      readSetup: async () => machine.setup(),
    });
  }
}

/** A host with a state folder, gateways to some disks, and a daemon that comes and goes. */
export class Machine {
  /** By name: `{ disk, gateways }`. */
  storage = {};
  gateways = {};
  /** Set if stack.ini has an array. */
  array = undefined;
  leaseNotes = new Map();
  ini = '';
  conf = '';
  /** Set while a daemon answers commands. */
  life = undefined;
  /** Told before the clients of a daemon are dropped, and after it has ended, with whether it left nothing to do. */
  onStopping = () => {};
  onEnd = () => {};
  /** Where the running daemon has its rings, or else what the next will find. */
  #store;
  /** From the first half of a restart to the second. */
  #carried;
  #processes = 0;
  #pausedMs = 0;
  /** What all hosts of a run have in common. */
  #shared;

  /** With `first`, it is a second host in that one's world. */
  constructor(seed, first = undefined) {
    const { random, clock, environment } = first ?? createWorld(seed);
    Object.assign(this, { random, clock, environment, label: first ? 'other host: ' : '' });
    this.#shared = first ? first.#shared : { history: [], failure: deferred(), writes: 0 };
    this.#store = new MemoryStore(clock.now);
    this.stateDisk = new StateDisk(this);
    this.hasNvme = seed % 4 === 3;
    this.hasArray = seed % 5 === 1;
    this.hasLargeSectors = seed % 8 === 6;
  }

  addStorage(name, bytes, gatewayNames, isNvme = false) {
    return this.reach(name, new SimulatedDisk(this, bytes), gatewayNames, isNvme);
  }

  /** Gives it gateways of its own to the disk. */
  reach(name, disk, gatewayNames, isNvme) {
    const Gateway = isNvme ? SimulatedNvmeGateway : SimulatedGateway;
    const gateways = gatewayNames.map((label) => (this.gateways[label] = new Gateway(this, disk, label)));
    for (const gateway of gateways) gateway.requests = { push() {} };
    return (this.storage[name] = { name, disk, gateways, isNvme, wwid: isNvme ? wwidOf(disk) : name });
  }

  /** A process that begins now. It is still the same after a restart of the daemon. */
  newPeer() {
    const startedAt = ++this.#processes;
    return { id: `process ${startedAt}`, startedAt };
  }

  /** Each write of each client has a value of its own. */
  newValue() {
    return ++this.#shared.writes;
  }

  setup() {
    const { stack, diagnostics } = readStackIni('/simulated/stack.ini', Buffer.from(this.ini));
    assert.deepEqual(diagnostics, []);
    const configuration = buildConfiguration([parseDocument('multipath.conf', Buffer.from(this.conf))]);
    return { configuration, stack, warnings: [] };
  }

  note(text) {
    const { history } = this.#shared;
    const line = `${this.clock.now().toFixed(1)} ${this.label}${text}`;
    if (process.env.TRACE) console.log(line);
    if (history.push(line) > 25) history.shift();
  }

  /** Work in the background. If it fails, so does the run. */
  spawn(work) {
    work.catch(this.#shared.failure.reject);
  }

  async run(work) {
    try {
      return await this.clock.run(Promise.race([work, this.#shared.failure.promise]), 24 * 3_600_000);
    } catch (error) {
      error.history = this.#shared.history;
      throw error;
    } finally {
      this.clock.dropTimers();
    }
  }

  /** The time of a pause does not count. */
  async requireWithin(milliseconds, what, work) {
    for (let left = milliseconds; ;) {
      const pausedMs = this.#pausedMs;
      if (await settlesWithin(this.clock, left, work)) return work;
      left = this.#pausedMs === pausedMs ? 0 : milliseconds;
      assert(left > 0, `${this.label}${what} took over ${milliseconds / 1000} s`);
    }
  }

  /** Resolves once it answers commands, with the wait for `ready`. Without `hasRoom`, it can make no ring. */
  async start({ hasRoom = true } = {}) {
    this.note(hasRoom ? 'start' : 'start, with no room for rings');
    if (!hasRoom) this.#store.create = () => undefined;
    const life = Object.assign(new Life(this, this.#store, this.#carried), { hasRoom });
    this.#carried = undefined;
    const { ready } = await this.requireWithin(1000, 'opening the sockets', life.stack.begin(this.setup()));
    this.life = life;
    life.ready = this.requireWithin(30_000, 'the start', life.until(ready));
    this.spawn(life.ready);
  }

  /** The daemon stands still during `work`. */
  async pauseFor(work) {
    const { life, clock } = this;
    let timer;
    const count = () => {
      this.#pausedMs += 500;
      timer = clock.after(500, count);
    };
    this.note('pause');
    life.pause();
    count();
    await work();
    timer.cancel();
    this.note('wake');
    life.wake();
  }

  /** With `killAfterMs`, it is killed if it is still there then. */
  async stop(killAfterMs = Infinity) {
    this.note('stop');
    return this.kill(await this.#close(this.life.stack.beginStop(), killAfterMs));
  }

  /** The old code's half of "dmstack restart", which goes on after `limitMs` regardless. `start` is the other half. */
  async leave(limitMs) {
    const { stack } = this.life;
    this.note('restart');
    const wasFlushed = await this.#close(stack.beginRestart(), limitMs);
    this.#carried = stack.carry();
    await this.kill(wasFlushed);
  }

  /** Resolves with whether it has flushed everything in time. */
  async #close(begun, limitMs) {
    const { life } = this;
    life.isStopping = true;
    const stopping = (async () => {
      await begun;
      await life.environment.clock.sleep(20);
      this.onStopping();
      return life.stack.close();
    })();
    const hasEnded = await settlesWithin(this.clock, Math.min(limitMs, 90_000), stopping);
    assert(hasEnded || limitMs < Infinity, 'the stop hangs');
    const wasFlushed = hasEnded && (await stopping);
    const { indexes, tables, writes, caches } = life.environment.memory.budget.usage();
    if (wasFlushed)
      assert.deepEqual([indexes, tables, writes, caches], [0, 0, 0, 0], 'a stop has not given all memory back');
    return wasFlushed;
  }

  /** Its writes may still land, unless it had no ring to leave them in. */
  async kill(wasFlushed = false) {
    const { life } = this;
    this.note(wasFlushed ? 'ended, flushed' : 'ended');
    life.end();
    this.life = undefined;
    const isClean = wasFlushed && life.stack.mapper.contract.rings.isEmpty;
    this.#store = isClean ? new MemoryStore(this.clock.now) : this.#store.successor();
    this.onEnd(isClean);
    if (!life.hasRoom) await this.hangUp();
    return wasFlushed;
  }

  /** Once this resolves, nothing lands that has been sent so far. */
  async hangUp() {
    await Promise.all(Object.values(this.gateways).map((gateway) => gateway.hangUp()));
  }

  /** Between two daemons, somebody removes the rings. */
  async loseRings() {
    this.note('the rings are gone');
    this.#store = Object.assign(new MemoryStore(this.clock.now), { hasGaps: true });
    await this.hangUp();
  }

  /** Between two daemons. The caller ends the clients. */
  async losePower() {
    this.note('the host loses power');
    this.#store = new MemoryStore(this.clock.now);
    this.leaseNotes = new Map();
    this.stateDisk.losePower();
    await this.hangUp();
  }
}
