import assert from 'node:assert/strict';
import { describeProblem, problemsOf } from '../../../dist/control/system/text/status.js';
import { StackError } from '../../../dist/core/runtime/errors.js';
import { BlockManager } from '../../../dist/core/formats/persistent-data/blocks/block-manager.js';
import { ThinCheck } from '../../../dist/core/formats/thin/check.js';
import { expected } from '../../support/failures.js';
import { check } from '../../support/volume.js';
import { Crowd } from './crowd.js';
import { Layout } from './layout.js';
import { Machine } from './machine.js';
import { NamedDisks } from './named-disks.js';
import { isOverwritten, Neighbour } from './neighbour.js';
import { Operator } from './operator.js';
import { VOLUME } from './risks.js';
import { Rollbacks } from './rollbacks.js';
import { Site } from './site.js';
import { Strays } from './strays.js';
import { Tools } from './tools.js';

const HEALING_MS = 5000;
/** What a lease takes more if nobody knows that its last holder has ended. */
const LEASE_MS = 5000;
/** What Node takes to load it. */
const NEW_CODE_MS = 400;
const MiB = 2 ** 20;

/** One seeded run: a random stack under I/O, faults and commands. `TRACE=1` prints all that happens. */
class Run {
  constructor(seed, counts) {
    const machine = (this.machine = new Machine(seed));
    Object.assign(this, { seed, counts, random: machine.random, clock: machine.clock, site: new Site(machine) });
    this.layout = new Layout(this.site);
    this.operator = new Operator(machine, this.layout);
    this.neighbour = new Neighbour(seed, this.site, this.layout);
    this.neighbour.onAccept = () => this.count('accept on the other host');
    this.strays = new Strays(this.site, this.layout);
    this.tools = new Tools(this.site, this.layout);
    this.rollbacks = new Rollbacks(this);
    this.healingMs = HEALING_MS;
    this.accepts = 0;
    const { clients } = this.layout;
    machine.onStopping = () => {
      for (const client of clients) client.disconnect();
      this.crowd?.leave();
    };
    machine.onEnd = (isClean) => {
      for (const client of clients) {
        client.disconnect();
        if (isClean && !this.site.risks.concern(client.node, { startedAt: 0 })) client.contents.beginFlush()();
      }
    };
  }

  /** Each with its weight. */
  events() {
    const { machine, site, layout, operator, strays, random } = this;
    const background = (work) => () => machine.spawn(Promise.resolve(work()));
    const anyNode = () => random.pick(layout.nodes);
    return {
      kill: [3, () => this.restart(() => machine.kill())],
      stop: [3, () => this.restart(() => this.stop(random.pick([Infinity, Infinity, 20 + random.next() * 30])))],
      'restart in place': [3, () => this.restartInPlace(random.pick([1000, 1000, 20 + random.next() * 30]))],
      'restart beside a standby': [1, () => this.restartBesideStandby()],
      'rings are lost': [1, () => this.crash(() => this.loseRings())],
      'host loses power': [1, () => this.crash(() => this.losePower())],
      'offline tool': [1, () => this.crash(() => this.runTool())],
      'other host stands in': [1, () => this.handOver()],
      'holder is challenged': [1, () => this.challenge()],
      'array restarts': [1, () => this.blip()],
      'array is long away': [1, () => this.longOutage()],
      'write outlives its daemon': [1, () => this.lateWrite()],
      'stray write': [2, background(() => strays.write())],
      'stray table': [1, background(() => strays.table())],
      reconfigure: [3, background(() => this.reconfigure(false))],
      rename: [2, background(() => (random.chance(0.9) ? operator.rename(anyNode()) : operator.renameVolume()))],
      suspend: [2, background(() => operator.suspend(anyNode()))],
      resume: [4, background(() => Promise.all(layout.nodes.map((node) => operator.resume(node))))],
      reload: [2, background(() => operator.move())],
      'snapshot step': [6, background(() => Promise.all(layout.plans.map((plan) => operator.advance(plan))))],
      'spare volume is written': [1, background(() => this.writeSpare())],
      'second writer': [1, background(() => layout.pools.length > 0 && operator.intrude(random.pick(layout.pools)))],
      'client dies': [3, () => random.pick(layout.clients).die()],
      'path dies': [2, () => site.anyGateway().kill()],
      'path hangs': [1, () => site.anyGateway().freeze()],
      'path restarts': [2, background(() => site.anyGateway().restart(random.pick([5, 300, 1500])))],
      'array is not ready': [1, () => site.putOff(site.anyStorage(), random.pick([20, 400, 2000]))],
      'array sends a notice': [2, () => site.notify(site.anyStorage(), random.pick(['identity', 'leave', 'access']))],
      outage: [3, () => site.outage(site.anyStorage(), random.chance(0.6))],
      'read-only gateway': [1, () => site.protect(site.anyGateway())],
      'swapped disk': [2, () => site.swap(site.anyStorage())],
      'older disk': [1, () => this.rollbacks.serveOlderDisk()],
      'state folder is backed up': [2, () => this.rollbacks.backUp()],
      'state folder is restored': [1, () => this.rollbacks.startFromBackup()],
      'full disk': [2, () => site.fill(site.anyStorage())],
      'state folder fails': [
        2,
        () => (machine.stateDisk.condition = random.pick(['full', 'full', 'read-only', 'flaky'])),
      ],
      'state folder mended': [3, () => (machine.stateDisk.condition = undefined)],
      mend: [10, () => site.mend(site.anyStorage())],
      calm: [1, () => this.calm()],
      ...(this.disks && {
        'disk snapshot': [8, background(() => this.disks.snapshot())],
        'disk is renamed': [2, background(() => this.disks.rename())],
        'disk in use is to be destroyed': [1, background(() => this.disks.destroyBase())],
      }),
      ...this.crowd?.events(),
      ...(machine.array && {
        'array gains a LUN': [5, () => machine.array.gain()],
        'array loses a LUN': [4, () => machine.array.lose()],
        'LUN is given to another disk': [2, () => machine.array.lose().then(() => machine.array.gain())],
        'port of the array dies': [2, () => machine.array.killPort()],
        rescan: [2, background(() => machine.array.rescan())],
      }),
    };
  }

  async play(count, favoured, needs) {
    const { machine, layout, random, clock } = this;
    await machine.start();
    await machine.life.ready;
    if (this.site.volumeOn && this.seed % 2 === 1 && !favoured) this.disks = new NamedDisks(machine, layout);
    if (this.disks) await this.disks.create();
    await layout.build(this.seed % 3 === 2 ? 'nbd://gateway/sdc' : 'sdc');
    if (needs && !needs(this)) return;
    if (this.seed % 7 === 2 && !favoured) this.crowd = new Crowd(machine, layout.clients);
    if (this.site.volumeOn && this.seed % 16 === 0) await this.fillVolume();
    // Each run has its own mix, so that rare combinations are common in some.
    const factorOf = (name) =>
      favoured ? (needs ? 40 : 8) * favoured.includes(name) + 1 : random.pick([0, 1, 2, 2, 2, 8]);
    const events = Object.entries(this.events()).flatMap(([name, [weight, act]]) =>
      Array(name === 'mend' ? 2 * weight : weight * factorOf(name)).fill([name, act]),
    );
    for (let left = count; left > 0; left--) {
      for (const node of layout.nodes) machine.spawn(this.operator.unlock(node));
      this.stir();
      if (this.seed % 3 === 1 && left % 4 === 0 && !favoured) machine.spawn(this.operator.compact());
      machine.array?.stir();
      await clock.sleep(random.next() * random.pick([0.5, 3, 3, 20, 200, 2500]));
      const [name, act] = random.pick(events);
      machine.note(name);
      this.count(name);
      await act();
      for (const node of layout.nodes) this.operator.check(node);
    }
    await this.calm();
    await this.finish();
  }

  stir() {
    for (const client of this.layout.clients) if (this.random.chance(0.7)) this.machine.spawn(client.burst());
  }

  /** It has no client that stays, so it closes as soon as stack.ini drops it. That must flush it. */
  async writeSpare() {
    const { life } = this.machine;
    const opened = !life.isStopping && life.stack.mapper.open('extra');
    if (!opened) return;
    await life.until(opened.handle.write(0, this.random.bytes(4096)).catch(expected));
    if (!life.isOver) opened.close();
  }

  async restart(end) {
    const { machine, site, random } = this;
    await end();
    site.risks.noteRestart();
    if (random.chance(0.4)) machine.stateDisk.losePower();
    if (random.chance(0.5))
      for (const storage of Object.values(machine.storage)) if (random.chance(0.6)) site.loseCache(storage);
    if (random.chance(0.15)) await site.swap(site.anyStorage());
    await machine.start({ hasRoom: site.hasLateWrites || random.chance(0.9) });
    if (random.chance(0.6)) await machine.life.ready;
  }

  /** It may lose no more than a kill, and neither a key nor a device's number. */
  async restartInPlace(limitMs) {
    const { machine, layout } = this;
    const idle = layout.nodes.filter((node) => node.device() && !node.isBusy);
    const before = idle.map((node) => ({ node, name: node.device().name, minor: node.device().minor }));
    await this.restart(() => machine.leave(limitMs));
    for (const { node, name, minor } of before) {
      assert.equal(node.device()?.minor ?? minor, minor, `${node.label} has another number`);
      const lostBecause = machine.life.stack.records.tables.waitingNamed(name)?.waiting.lostBecause;
      assert(!node.needsKey || !lostBecause, `${node.label} has lost its key`);
    }
  }

  /** While all is well, nobody gets in between, and the volume is back within the time that clients may wait. */
  async restartBesideStandby() {
    const { machine, site, clock, random } = this;
    if (!site.volumeOn || site.hasLateWrites) return;
    await this.calm();
    const restart = async () => {
      await clock.sleep(random.next() * 4000);
      this.stir();
      const began = clock.now();
      await machine.leave(1000);
      site.risks.noteRestart();
      await clock.sleep(NEW_CODE_MS);
      await machine.start();
      const volume = () => machine.life.stack.mapper.named('data');
      for (; !volume(); await clock.sleep(10)) assert(clock.now() - began < 1500, 'the volume is late');
      assert(volume().live.hasInheritedLeases, 'the lease was let go of');
    };
    await Promise.all([this.neighbour.knock(), restart()]);
  }

  /** A kill, and then something that goes by the disks alone. Nothing protects that from a late write. */
  crash(meanwhile) {
    const { machine, site } = this;
    return this.restart(async () => {
      await machine.kill();
      if (site.hasLateWrites) return;
      await machine.hangUp();
      await meanwhile();
    });
  }

  /**
   * A ring is replayed only under a lease that was never given up. A stop gives up that of a device that is still coming up,
   * that of a snapshot whose origin it cannot flush, and that of a volume under a device which also lies on another disk.
   * The loss is then reported.
   */
  async stop(killAfterMs) {
    const { hasLeftovers } = this.machine.life.stack.mapper.contract.rings;
    const wasFlushed = await this.machine.stop(killAfterMs);
    const isPartlyOnVolume = ({ disks }) => disks.length > 1 && disks.includes(VOLUME);
    const mayLoseLease = this.layout.plans.length > 0 || this.layout.nodes.some(isPartlyOnVolume);
    if (hasLeftovers || (!wasFlushed && mayLoseLease)) this.site.risks.addCrash();
  }

  async loseRings() {
    await this.machine.loseRings();
    this.site.risks.addCrash();
  }

  async losePower() {
    await this.machine.losePower();
    this.site.risks.addCrash();
    for (const client of this.layout.clients) client.die();
    this.healingMs = HEALING_MS + LEASE_MS;
  }

  /** The next daemon sends nothing again where the tool has held the lease. */
  async runTool() {
    const tool = this.random.pick(this.tools.all);
    if (!tool) return;
    this.count(tool.name);
    await this.tools.runOffline(tool);
    this.site.risks.addCrash();
    this.healingMs = HEALING_MS + LEASE_MS;
  }

  /** The other host works while this one is dead, paused or cut off. What it has flushed must outlive the return. */
  async handOver() {
    const { machine, site, layout, neighbour, random, clock } = this;
    if (site.hasLateWrites || this.isFull) return;
    // A pool whose data device fails for good wants its metadata checked, which this operator cannot do.
    const wouldNeedCheck = ({ data, metadata }) => data.disks.includes(VOLUME) && !metadata.disks.includes(VOLUME);
    const drawn = random.pick(['dead', 'paused', 'cut off', 'cut off']);
    const how = layout.pools.some(wouldNeedCheck) ? 'dead' : drawn;
    const storages = Object.values(machine.storage);
    const standIn = async () => {
      // A write that still waits here may rightly land on a raw range later.
      for (const client of layout.clients)
        if (client.node.lowers[0].name === 'lun1' && (client.isBusy || random.chance(0.5))) client.die();
      await neighbour.standIn();
    };
    this.count(`stand-in for a host that is ${how}`);
    if (how === 'dead') return this.crash(standIn);
    if (how === 'paused') {
      for (const gateway of Object.values(machine.gateways)) if (gateway.state === 'frozen') await gateway.kill();
      await machine.pauseFor(standIn);
    } else {
      await Promise.all(storages.map((storage) => site.outage(storage, random.chance(0.5))));
      await standIn();
    }
    for (const storage of storages) await site.mend(storage);
    for (let round = 0; round < 4; round++) {
      this.stir();
      await clock.sleep(random.pick([20, 700]));
    }
    // A volume that has met a second writer is only good for opening again.
    if (site.volumeOn) await this.restart(() => (random.chance(0.5) ? machine.kill() : machine.stop()));
  }

  /** Nobody else gets in while this host is well. */
  async challenge() {
    const { site, tools, random } = this;
    const tool = random.pick(tools.all);
    if (!tool || site.hasLateWrites) return;
    await this.calm();
    this.stir();
    await (site.volumeOn && random.chance(0.5) ? this.neighbour.knock() : tools.runAgainstHolder(tool));
  }

  async blip() {
    await this.calm();
    this.stir();
    await this.clock.sleep(this.random.next() * 5);
    await this.site.blip(this.site.anyStorage());
    await this.clock.sleep(1000);
    await this.calm();
  }

  /** With fresh writes in its cache, and for so long that another host might have come. */
  async longOutage() {
    const storage = this.site.anyStorage();
    this.stir();
    await this.clock.sleep(5);
    await this.site.outage(storage, true);
    await this.clock.sleep(2500);
    await this.site.mend(storage);
  }

  /** A gateway keeps writes back until the next daemon has taken newer ones. */
  async lateWrite() {
    const { machine, site, clock } = this;
    const storage = site.anyStorage();
    storage.gateways[0].freeze();
    this.stir();
    await clock.sleep(3);
    await this.restart(() => machine.kill());
    for (let round = 0; round < 5; round++) {
      await clock.sleep(400);
      this.stir();
    }
    await clock.sleep(20);
    await site.mend(storage);
  }

  count(name) {
    this.counts[name] = (this.counts[name] ?? 0) + 1;
  }

  async reconfigure(isWhole) {
    const { life } = this.machine;
    this.site.configure(isWhole);
    const applying = life.stack.reconfigure(this.random.chance(0.2)).then(({ applied }) => applied);
    const ending = applying.catch(expected);
    await this.machine.requireWithin(15_000, 'a reconfigure', life.until(ending));
  }

  /** Faults end, and the operator finishes what was begun. Nothing else may be needed. */
  async calm() {
    const { machine, layout, operator, clock } = this;
    await this.site.mendAll();
    if (this.isFull) machine.spawn(this.makeRoom());
    if (!machine.ini.includes('extra'))
      await machine.requireWithin(2 * HEALING_MS, 'dropping a volume', this.untilGone('extra'));
    if (!/sda[^]*sdb/.test(machine.ini) || (machine.storage.spare && !machine.ini.includes('sde')))
      await this.reconfigure(true);
    const progress = () =>
      JSON.stringify([
        layout.plans.map(({ step }) => step),
        layout.nodes.map((node) => [node.suspended, (node.needsKey || this.healingMs > HEALING_MS) && !node.device()]),
      ]);
    let since = clock.now();
    for (let last = progress(); this.problems().length > 0; await clock.sleep(50)) {
      for (const node of layout.nodes) machine.spawn(Promise.all([operator.unlock(node), operator.resume(node)]));
      for (const plan of layout.plans) machine.spawn(operator.advance(plan));
      machine.spawn(this.strays.tidy());
      if (await this.acceptForgotten()) since = clock.now();
      if (progress() !== last) {
        since = clock.now();
        last = progress();
      }
      assert(clock.now() - since <= this.healingMs, `it does not heal: ${this.problems().join('\n')}`);
    }
    await clock.sleep(100);
    // Two routes to the same sectors take turns.
    for (const isRoute of [false, true]) {
      const clients = layout.clients.filter(({ node }) => (node.kind === 'route') === isRoute);
      const proofs = Promise.all(clients.map((client) => this.prove(client)));
      await machine.requireWithin(HEALING_MS, 'I/O after the faults', proofs);
    }
    for (const client of layout.clients) client.forgetForerunners();
    this.site.risks.clear();
    this.healingMs = HEALING_MS;
  }

  async untilGone(name) {
    const { stack } = this.machine.life;
    while (stack.status().items.some((item) => item.name === name)) await this.clock.sleep(50);
  }

  /** A disk is rightly in doubt if it was overwritten while its record could not be, or by another host. */
  async acceptForgotten() {
    const { stateDisk, life, clock } = this.machine;
    const excuse = [
      stateDisk.hasMissedDisk && 'a failed state folder',
      this.hasRolledBack && 'a rollback',
      this.neighbour.hasWritten && 'another host',
    ].find(Boolean);
    if (!excuse) return false;
    const refused = life.stack.status().items.findLast(isOverwritten);
    if (!refused) return false;
    await clock.sleep(3000);
    if (!life.stack.status().items.some(({ id, state }) => id === refused.id && state === 'refused')) return true;
    this.count(`accept after ${excuse}`);
    this.machine.note(`accept ${refused.name}`);
    assert(++this.accepts < 50, `it does not heal: ${describeProblem(refused)}`);
    return life.stack.accept(refused.name).then(() => true);
  }

  /** From the bottom up. */
  problems() {
    const { layout, machine } = this;
    const unless = (isFine, text) => (isFine ? [] : [text]);
    return [
      ...problemsOf(machine.life.stack.status()).map(describeProblem).reverse(),
      ...layout.nodes.flatMap((node) => [
        ...unless(node.device(), `${node.label} is gone`),
        ...unless(!node.isBusy && !node.suspended.includes(true), `a command on ${node.label} hangs`),
      ]),
      ...layout.plans.flatMap(({ step, steps, snapshot }) =>
        unless(step === steps, `${snapshot.label} is stuck at step ${step}`),
      ),
      ...layout.clients.flatMap(({ isBusy, node }) => unless(!isBusy, `a request to ${node.label} hangs`)),
      ...unless(!this.strays.hasLeftover, 'a stray table cannot be removed'),
      ...unless(!this.isFull, 'the volume takes no discard'),
    ];
  }

  async prove(client) {
    const { sectors, label } = client.node;
    assert(client.connect(), `${label} is not served`);
    try {
      await client.flush().catch((error) => (client.mayHearOfLoss ? client.flush() : Promise.reject(error)));
      await client.read(0, sectors);
      const first = this.random.below(sectors - 16);
      await client.discard(first, 16);
      await client.write(first, 16);
      await client.flush();
    } catch (error) {
      assert(!(error instanceof StackError), `${label} fails after the faults: ${error.message}`);
      throw error;
    }
  }

  /** Other data takes all the room, past the part of the volume that tables use. */
  async fillVolume() {
    const volume = this.machine.life.stack.mapper.named('data');
    const noise = this.random.bytes(MiB);
    let offset = 64 * MiB;
    const write = (at, length) => {
      for (let block = 0; block < length; block += 4096) noise.writeDoubleLE(this.random.next(), block);
      return volume.write(at, noise.subarray(0, length)).then(
        () => true,
        (error) => assert.equal(error.code, 'ENOSPC'),
      );
    };
    for (const length of [MiB, 65_536, 4096]) while (await write(offset, length)) offset += length;
    for (let i = 0; i < 16; i++) assert(await write(64 * MiB + i * 8192, 4096), 'a full volume refuses an overwrite');
    await volume.flush();
    this.isFull = true;
  }

  async makeRoom() {
    const { mapper } = this.machine.life.stack;
    const discard = async () => {
      if (!mapper.named('data')?.live) return this.clock.sleep(100);
      await mapper.named('data').discard(64 * MiB, 64 * MiB);
      await mapper.named('data').flush();
      this.isFull = false;
    };
    while (this.isFull) await discard().catch((error) => expected(error) && this.clock.sleep(100));
  }

  async finish() {
    const { machine, layout, site } = this;
    await this.strays.hearOfLosses();
    assert(await machine.stop(), 'the last stop did not flush');
    for (const { disk } of Object.values(machine.storage)) disk.losePower();
    if (site.volumeOn) assert.deepEqual((await check(machine, site.volumeStorage.disk)).problems, []);
    await machine.start();
    await this.calm();
    for (const { pool, metadata } of layout.pools) {
      await machine.life.stack.dm.suspend(pool.device().name);
      assert.deepEqual(
        (await new ThinCheck(new BlockManager(metadata.device()), { depth: 'everything' }).run()).problems,
        [],
      );
      await machine.life.stack.dm.resume(pool.device().name);
    }
  }
}

/**
 * Adds the events that it played to `counts`. With `favoured`, it plays mostly those. With `needs`, it plays
 * hardly any others, and only on a stack for which that holds.
 */
export async function liveThrough(seed, events, counts = {}, favoured = undefined, needs = undefined) {
  const run = new Run(seed, counts);
  await run.machine.run(run.play(events, favoured, needs));
}
