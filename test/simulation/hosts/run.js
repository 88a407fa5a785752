// Two daemons with one volume between them. Each is killed, stopped, restarted, frozen and cut off, and takes the volume over.
import assert from 'node:assert/strict';
import { deferred } from '../../../dist/core/runtime/async.js';
import { Outage } from '../../../dist/core/runtime/errors.js';
import { defaults } from '../../support/site.js';
import { expected } from '../../support/failures.js';
import { CUT, Machine } from '../daemon/machine.js';
import { SimulatedDisk } from '../disk.js';
import { createWorld } from '../world.js';
import { LockedDisk, Port, ReservedDisk, UnfencedDisk } from './shared-disk.js';

const BLOCK = 4096;
const BLOCKS = 24;
const STEPS = 14;

class Host extends Machine {
  #thaw = undefined;

  constructor(world, shared, number) {
    super(0);
    const { clock, random } = world;
    const after = (milliseconds, callback) =>
      clock.after(milliseconds, () => (this.#thaw ? this.#thaw.promise.then(callback) : callback()));
    const methods = ['now', 'sleep', 'run', 'dropTimers'].map((name) => [name, (...args) => clock[name](...args)]);
    Object.assign(this, { random, number, clock: { ...Object.fromEntries(methods), after } });
    this.canFence = !(shared instanceof UnfencedDisk);
    const isLocked = shared instanceof LockedDisk;
    const labels = isLocked ? ['sda'] : ['sda', 'sdb'];
    for (const label of labels) this.gateways[label] = new Port(this, shared, label);
    const isBare = isLocked && random.chance(0.5);
    const paths = labels.map((label) => `[path.${label}]\nuri = ${isLocked ? 'rbd://pool' : 'nbd://array'}/${label}\n`);
    const volume = `[volume.data]\ndevice = ${isBare ? 'rbd://pool/sda' : 'lun0'}\nsize = 1G\nindex_window = 1M\n`;
    this.ini = (isBare ? '' : paths.join('')) + volume;
    const policy = `path_grouping_policy ${random.pick(['multibus', 'failover'])}`;
    const queueing = `no_path_retry ${random.pick(['fail', 'queue'])}`;
    const key = this.canFence ? [`reservation_key ${number + 1}`] : [];
    this.conf = defaults(policy, queueing, 'polling_interval 1', 'fast_io_fail_tmo 1', ...key);
  }

  get isFrozen() {
    return this.#thaw !== undefined;
  }

  get state() {
    return this.life?.stack.status().items.find(({ name }) => name === 'data').state;
  }

  awake() {
    return this.#thaw?.promise;
  }

  /** What it has sent stays on its way, and arrives when it wakes. No lease could stop that, so there it arrives now. */
  freeze() {
    this.#thaw ??= deferred();
    if (this.canFence) for (const port of Object.values(this.gateways)) port.freeze();
  }

  mend() {
    for (const port of Object.values(this.gateways)) port.revive();
    this.#thaw?.resolve();
    this.#thaw = undefined;
  }
}

/** Each block may hold its last flushed value, or any that the same tenure wrote since. */
class Ledger {
  #possible = Array.from({ length: BLOCKS }, () => new Set([0]));
  #values = 0;
  /** Only the client of the newest tenure counts. */
  #newest = undefined;
  /** For each block, the device that read it last at its start, and what that found. */
  #owners = Array(BLOCKS);
  #found = Array(BLOCKS);
  flushes = 0;

  async serve(host, device) {
    const { clock, random, life } = host;
    const block = Buffer.alloc(BLOCK);
    const isCurrent = () => this.#newest === device;
    const answer = async (request) => {
      if ((await life.until(request)) === CUT) throw new Outage('cut');
    };
    this.#newest = device;
    for (const [index, possible] of this.#possible.entries()) {
      await answer(device.read(index * BLOCK, block));
      const value = block.readUInt32LE();
      if (!isCurrent()) return;
      assert(possible.has(value), `block ${index} holds ${value}, not ${[...possible]}`);
      assert(block.equals(Buffer.alloc(BLOCK, block.subarray(0, 4))), `block ${index} is damaged`);
      this.#owners[index] = device;
      this.#found[index] = value;
    }
    for (; ; await clock.sleep(random.next() * 150)) {
      const written = new Map(Array.from({ length: 3 }, () => [Math.floor(random.next() * BLOCKS), ++this.#values]));
      for (const [index, value] of written) {
        if (this.#owners[index] === device) this.#possible[index].add(value);
        await answer(device.write(index * BLOCK, Buffer.from(new Uint32Array(BLOCK / 4).fill(value).buffer)));
      }
      await answer(device.flush());
      // The answer to a flush that was carried out before the fence may come after it.
      for (const [index, value] of written) {
        if (this.#owners[index] === device) this.#possible[index] = new Set([value]);
        else assert(this.#found[index] >= value, `the new holder lacks ${value}, which the old one flushed`);
      }
      this.flushes++;
    }
  }
}

/** Gives each volume that a host opens a client, which starts again after an error. */
async function keepClient(host, ledger, shared) {
  for (; ; await host.clock.sleep(50)) {
    const device = host.life?.stack.mapper.named('data');
    if (!device || host.isFrozen || shared.lastTaker !== host || host.state !== 'running') continue;
    await ledger.serve(host, device).catch(expected);
  }
}

async function disturb(host, { random, clock }) {
  const port = random.pick(Object.values(host.gateways));
  const takeover = () => host.spawn(host.life.until(host.life.stack.takeover('data', !host.canFence)).catch(expected));
  const steps = {
    takeover,
    // The long sleeps that a lease needs could outlast the deadline of a start.
    freeze: () => (host.canFence ? host.freeze() : host.life.ready.then(() => host.freeze())),
    kill: () => host.kill(),
    stop: () => host.stop(60_000),
    restart: () => host.leave(1000).then(() => host.start()),
    'take over, and stop': () => {
      takeover();
      return clock.sleep(500).then(() => host.stop(60_000));
    },
    'lose a path': () => port.kill(),
    'lose all paths': () => Promise.all(Object.values(host.gateways).map((each) => each.kill())),
    mend: () => host.mend(),
  };
  const name = !host.life
    ? 'start'
    : host.isFrozen
      ? random.pick(['mend', 'wait', 'wait'])
      : random.pick(Object.keys(steps));
  host.note(`host ${host.number}: ${name}`);
  if (name === 'start') await host.start();
  await steps[name]?.();
  await clock.sleep(random.pick([0, 5, 300, host.canFence ? 3000 : 15_000]) * random.next());
}

/** The old code closes in good order or is cut short, and the new takes its time, or restarts again at once. */
async function restartBesideStandby(holder, shared, { random, clock }) {
  for (let round = 0; round < 2; round++) {
    await holder.leave(random.pick([1000, 1000, 20]));
    await clock.sleep(random.pick([50, 2500]));
    await holder.start();
    await clock.sleep(random.pick([0, 5, 3000]) * random.next());
  }
  await clock.sleep(5000);
  assert(shared.lastTaker === holder, 'the standby has taken over during a restart');
}

/** Resolves with how many flushes clients got. */
export function simulateHosts(seed, canFence = true) {
  const world = createWorld(seed);
  const { random, clock } = world;
  const disk = Object.assign(new SimulatedDisk(world, 64 * 2 ** 20), { isBlank: true });
  const shared = new (!canFence ? UnfencedDisk : random.chance(0.65) ? ReservedDisk : LockedDisk)(disk);
  const hosts = [0, 1].map((number) => new Host(world, shared, number));
  const ledger = new Ledger();
  hosts[1].spawn = (work) => hosts[0].spawn(work);
  hosts[1].note = (text) => hosts[0].note(`(1) ${text}`);

  async function live() {
    for (const host of hosts) {
      await host.start();
      host.spawn(keepClient(host, ledger, shared));
    }
    await clock.sleep(1000);
    for (let step = 0; step < STEPS; step++) await disturb(random.pick(hosts), world);
    for (const host of hosts) {
      host.mend();
      if (!host.life) await host.start();
    }
    await clock.sleep(8000);
    if (!canFence) {
      // A volume that has lost its lease stays so until its operator acts.
      for (const host of hosts.filter(({ state }) => !['running', 'standby'].includes(state))) {
        await host.stop();
        await host.start();
      }
      await clock.sleep(10_000);
    }
    assert(!shared.hasFencedKey, 'the key of the old holder is back');
    const states = () => hosts.map(({ state }) => state).sort();
    const running = hosts.find(({ state }) => state === 'running');
    if (canFence && running) await restartBesideStandby(running, shared, world);
    assert.deepEqual(states(), ['running', 'standby']);
    const standby = hosts.find(({ state }) => state === 'standby');
    const holder = hosts.find((host) => host !== standby);
    if (canFence) await standby.life.stack.takeover('data', false);
    else await holder.stop().then(() => clock.sleep(2200).then(() => holder.start()));
    const before = ledger.flushes;
    await clock.sleep(3000);
    assert.deepEqual([standby.state, ...states()], ['running', 'running', 'standby']);
    assert(ledger.flushes > before + 3, 'the new holder serves nothing');
    return ledger.flushes;
  }
  return hosts[0].run(live());
}
