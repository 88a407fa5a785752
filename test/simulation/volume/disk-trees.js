// Random trees of disks, snapshots and clones, crashed again and again, against a plain model.
import assert from 'node:assert/strict';
import { changesOf, listDisks } from '../../../dist/core/volume/index.js';
import { check, MiB, openVolume } from '../../support/volume.js';
import { SimulatedDisk } from '../disk.js';
import { BLOCK, payload } from '../model.js';
import { createWorld } from '../world.js';
import { Ballast, compactIfPossible, countPacking, hurryPacking } from './packing.js';

/** Across leaves, across branches of each level, and at the very end. */
const REGIONS = [
  [0, 700],
  [2 ** 16 - 40, 80],
  [2 ** 24 - 20, 40],
  [2 ** 40 - 30, 30],
];
const SIZES = [300, 2 ** 16, 2 ** 25, 2 ** 40, 2 ** 40];
const MOST_NAMES = 12;
const ZEROS = { live: [0], all: [0] };

/** A disk is its size, and for each block that is not zeros the tags that it may hold. */
function copyOf({ blocks, tags }) {
  return { blocks, tags: new Map(tags) };
}

function bytesOf(first, tags) {
  return payload(first * 8, tags.length * 8, tags);
}

/**
 * Commands run one at a time, beside writes to the other disks. A block may hold any tag that was written since the
 * last flush, and once a command has succeeded or the volume has recovered, the model is exact again.
 */
class Run {
  disks = new Map();
  /** The model as it would be if the command under way had happened. */
  pending = undefined;
  nextTag = 1;
  names = 0;
  seen = { crashes: 0, duringCommand: 0, whileReaping: 0, segmentsCollected: 0, noSpace: 0, commands: 0, bitmaps: 0 };

  constructor(seed, sabotage, packs) {
    const world = createWorld(seed);
    Object.assign(this, { world, sabotage, packs, random: world.random, clock: world.clock, isFull: seed % 5 === 0 });
    this.device = new SimulatedDisk(world, 64 * MiB);
    if (seed % 3 === 0) this.device.distanceMs = 1;
  }

  async open() {
    const { random } = this;
    this.volume = undefined;
    const volume = await openVolume(this.world, this.device, {
      compression: this.packs ? 'auto' : random.pick(['off', 'lz4', 'zstd:1']),
      cacheBytes: random.pick([1, 200_000, 8 * MiB]),
    });
    volume.housekeeper.era = random.pick([0.001, 0.03, 1]);
    this.sabotage(volume);
    if (this.packs) hurryPacking(volume, random);
    this.volume = volume;
  }

  io(name) {
    const { disks } = this.volume;
    return disks.ioOf(disks.plans.find(name));
  }

  tolerate = (error) => {
    const isFaulty = Object.keys(this.device.faults).length > 0 && ['EIO', 'EROFS'].includes(error.code);
    if (!isFaulty && !(this.isFull && error.code === 'ENOSPC')) throw error;
  };

  rangeIn({ blocks }, most) {
    const [start, size] = this.random.pick(REGIONS.filter(([first]) => first < blocks));
    const room = Math.min(size, blocks - start);
    const count = 1 + this.random.below(Math.min(room, this.random.pick([1, 4, most])));
    return [start + this.random.below(room - count + 1), count];
  }

  /** `live` is what a read may see now, and `all` what a crash may leave. */
  async write(name) {
    const { random } = this;
    const model = this.disks.get(name);
    const isZeroing = random.chance(0.25);
    const [first, count] = this.rangeIn(model, isZeroing ? 700 : 60);
    const anyTag = () => (random.chance(0.4) ? 1 + random.below(this.nextTag) : ++this.nextTag);
    const tags = Array.from({ length: count }, () => (isZeroing ? 0 : anyTag()));
    const update = (change) =>
      tags.forEach((tag, i) => model.tags.set(first + i, change(model.tags.get(first + i) ?? ZEROS, tag)));
    update(({ live, all }, tag) => ({ live: [...live, tag], all: [...all, tag] }));
    const io = this.io(name);
    await (isZeroing ? io.discard(first * BLOCK, count * BLOCK) : io.write(first * BLOCK, bytesOf(first, tags)));
    update(({ all }, tag) => ({ live: [tag], all }));
  }

  /** Resolves with the tags that it found. */
  async read(name, model, [first, count], field) {
    const bytes = Buffer.alloc(count * BLOCK, 0xdd);
    await this.io(name).read(first * BLOCK, bytes);
    const tags = Array.from({ length: count }, (_, i) => bytes.readUInt32LE(i * BLOCK));
    tags.forEach((tag, i) => {
      const allowed = (model.tags.get(first + i) ?? ZEROS)[field];
      assert(allowed.includes(tag), `block ${first + i} of ${name} holds ${tag}, not ${allowed}`);
    });
    assert(bytes.equals(bytesOf(first, tags)), `${name} holds bytes that were never written`);
    return tags;
  }

  /** What it does to the volume, and to a model. */
  anyCommand() {
    const { random } = this;
    const { disks } = this.volume;
    const { plans } = disks;
    const names = [...this.disks.keys()];
    const heads = names.filter((name) => !name.includes('@'));
    const snapshots = names.filter((name) => name.includes('@'));
    const [head, snapshot, any] = [heads, snapshots, names].map((some) => random.pick(some));
    const fresh = `n${++this.names}`;
    const blocks = random.pick(SIZES);
    const together = heads.filter((name) => name === head || random.chance(0.2));
    const move = (model, from, to) => model.set(to, model.get(from)).delete(from);
    const copy = (from, to) => (model) => model.set(to, copyOf(model.get(from)));
    const planned = (plan, change) => ({ run: () => disks.apply(plan), change });
    const commands = {
      create: () =>
        planned(plans.create(fresh, blocks * BLOCK, 0), (model) => model.set(fresh, { blocks, tags: new Map() })),
      snapshot: () => {
        const wanted = together.map((name) => `${name}@${fresh}`);
        return planned(plans.snapshot(wanted, 0), (model) =>
          together.forEach((name, i) => copy(name, wanted[i])(model)),
        );
      },
      clone: () => planned(plans.clone(snapshot, fresh, 0), copy(snapshot, fresh)),
      rollback: () => planned(plans.rollback(snapshot), copy(snapshot, snapshot.split('@')[0])),
      destroy: () => ({ ...planned(plans.destroy(any), (model) => model.delete(any)), mustSucceed: true }),
      rename: () =>
        planned(plans.rename(head, fresh), (model) => {
          for (const name of names) if (name.split('@')[0] === head) move(model, name, name.replace(head, fresh));
        }),
      resize: () => ({
        run: () => disks.resize(head, blocks * BLOCK),
        change: (model) =>
          model.set(head, { blocks, tags: new Map([...model.get(head).tags].filter(([at]) => at < blocks)) }),
      }),
    };
    const choices = [
      ...(heads.length < 2 ? ['create'] : []),
      ...(head ? ['snapshot', 'snapshot', 'snapshot', 'rename', 'resize'] : []),
      ...(snapshot ? ['clone', 'clone', 'rollback'] : []),
      ...(any ? ['destroy', 'destroy'] : []),
    ];
    const kind = names.length >= MOST_NAMES ? 'destroy' : random.pick(choices);
    return { ...commands[kind](), involved: [head, snapshot?.split('@')[0], any, ...together] };
  }

  async command() {
    const { run, change, involved, mustSucceed } = this.anyCommand();
    const others = [...this.disks.keys()].filter((name) => !name.includes('@') && !involved.includes(name));
    const before = this.volume.disks.all().map(({ row }) => row);
    this.pending = new Map(this.disks);
    change(this.pending);
    const earlier = [...this.pending].filter(([name]) => !others.includes(name));
    const writes = others.map((name) => this.write(name).catch(this.tolerate));
    const failure = await run().then(
      () => undefined,
      (error) => error,
    );
    await Promise.all(writes);
    if (failure) {
      this.tolerate(failure);
      assert(!mustSucceed || failure.code !== 'ENOSPC', 'a full volume does not destroy');
      // Whether it has happened shows only after a restart.
      const after = this.volume.disks.all().filter(({ row }) => row.kind !== 'staged');
      if (after.length !== before.length || after.some(({ row }, i) => row !== before[i])) return false;
    } else {
      this.disks = this.pending;
      this.markFlushed(earlier.map(([, model]) => model));
      this.seen.commands++;
    }
    this.pending = undefined;
    return true;
  }

  markFlushed(models) {
    for (const { tags } of models) for (const [block, { live }] of tags) tags.set(block, { live, all: live });
  }

  async work() {
    const { random } = this;
    for (let step = 0; step < 40; step++) {
      if (this.disks.size === 0 || random.chance(0.3)) {
        if (!(await this.command())) return;
        continue;
      }
      const use = (name) =>
        name.includes('@') || random.chance(0.2)
          ? this.read(name, this.disks.get(name), this.rangeIn(this.disks.get(name), 40), 'live')
          : this.write(name);
      const some = [...this.disks.keys()].filter(() => random.chance(0.6));
      await Promise.all(some.map((name) => use(name).catch(this.tolerate)));
      if (random.chance(0.1)) await this.clock.sleep(random.pick([10, 2500]));
      if (random.chance(0.15))
        await this.volume.flush().then(() => this.markFlushed(this.disks.values()), this.tolerate);
    }
  }

  async crashDuring(work, requests) {
    const { device, seen, clock } = this;
    const crashed = new Promise((resolve) => {
      device.onRequest = () => (requests-- > 0 ? undefined : new Promise(resolve));
    });
    await clock.run(Promise.race([crashed, work()]));
    clock.dropTimers();
    const { volume } = this;
    seen.crashes++;
    if (this.packs) countPacking(seen, volume);
    seen.duringCommand += Number(this.pending !== undefined);
    seen.whileReaping += Number(volume?.disks.isReaping ?? false);
    seen.segmentsCollected += volume?.collector.counters.segmentsCollected ?? 0;
    seen.noSpace += volume?.committer.counters.noSpaceErrorCount ?? 0;
    assert(volume?.isWritable ?? true, `the volume turned read-only with no damage: ${this.world.warnings.at(-1)}`);
    Object.assign(device, { onRequest() {}, faults: {} });
    if (this.random.chance(0.8)) device.losePower();
  }

  /** Resolves with the exact model, if the volume is one of those that `disks` allows. */
  async recoverAs(disks) {
    const listed = await listDisks(this.volume.state.maps, this.clock, this.volume.disks.all());
    assert.deepEqual(listed.map(({ name }) => name).sort(), [...disks.keys()].sort());
    const exact = new Map();
    for (const { name, sizeBytes, usedBytes } of listed) {
      const model = disks.get(name);
      const tags = new Map();
      assert.equal(sizeBytes, model.blocks * BLOCK, `the size of ${name}`);
      for (const [first, size] of REGIONS.filter(([start]) => start < model.blocks)) {
        const found = await this.read(name, model, [first, Math.min(size, model.blocks - first)], 'all');
        found.forEach((tag, i) => tag !== 0 && tags.set(first + i, { live: [tag], all: [tag] }));
      }
      assert.equal(usedBytes, tags.size * BLOCK, `what ${name} uses`);
      exact.set(name, { blocks: model.blocks, tags });
    }
    return exact;
  }

  async recover() {
    const { pending } = this;
    this.pending = undefined;
    this.disks = await this.recoverAs(this.disks).catch((error) =>
      pending ? this.recoverAs(pending) : Promise.reject(error),
    );
    if (this.disks.size > 0) await this.compareChanges(...[0, 1].map(() => this.random.pick([...this.disks.keys()])));
  }

  /** Every block that differs is among the changes. */
  async compareChanges(name, baseName) {
    const { plans } = this.volume.disks;
    const [ours, theirs] = [name, baseName].map((one) => this.disks.get(one));
    const changed = new Map();
    for (let from = 0; from < ours.blocks;) {
      const { runs, end } = await changesOf(plans.find(name), plans.find(baseName), from, ours.blocks);
      for (const [first, count, hasData] of runs) for (let i = 0; i < count; i++) changed.set(first + i, hasData);
      from = end;
    }
    for (const block of [...ours.tags.keys(), ...theirs.tags.keys()].filter((at) => at < ours.blocks)) {
      const [tag, old] = [ours, theirs].map(({ tags }) => (tags.get(block) ?? ZEROS).live[0]);
      if (tag !== old) assert.equal(changed.get(block), tag !== 0, `the change of block ${block} in ${name}`);
    }
    this.seen.bitmaps += Number(changed.size > 0);
  }

  /** The volume's own disk takes all but a little of the room. */
  async fill() {
    if (this.packs) {
      const ballast = new Ballast();
      await ballast.topUp(this.volume);
      await ballast.lighten(this.volume, 4);
      return this.volume.flush();
    }
    const write = (first) => {
      const tags = Array.from({ length: 250 }, (_, i) => 2 ** 30 + 2 * (first + i) + 1);
      return this.volume.write(first * BLOCK, bytesOf(first, tags));
    };
    const isFull = (error) => !assert.equal(error.code, 'ENOSPC');
    for (let first = 0; !(await write(first).then(() => false, isFull));) first += 250;
    await this.volume.discard(0, this.random.pick([0, MiB]));
    await this.volume.flush();
  }

  async requireSound() {
    const report = await this.clock.run(check(this.world, this.device, { leavesPerPass: this.random.pick([8, 1000]) }));
    assert.deepEqual([report.problems, report.lost], [[], []]);
  }

  async destroyAll() {
    const { volume, random } = this;
    const names = [...this.disks.keys()];
    while (names.length > 0)
      await volume.disks.apply(volume.disks.plans.destroy(...names.splice(random.below(names.length), 1)));
    await volume.discard(0, 2 ** 52);
    for (let waited = 0; volume.disks.isReaping || volume.state.maps.packed.retiredChunks > 0; waited++) {
      assert(waited < 1000, 'the space does not return');
      await this.clock.sleep(100);
    }
    await volume.close();
    const { maps } = volume.state;
    assert.deepEqual([maps.liveChunks, maps.dataBytes, maps.catalog.byId.size], [0, 0, 0], 'space is left in use');
    for (const { spec, rootPointer } of maps.trees) assert.equal(rootPointer[0], 0, `the ${spec.name} is not empty`);
  }

  async play(crashes) {
    const { random, clock, device, seen } = this;
    await clock.run(this.open());
    if (this.isFull) await clock.run(this.fill());
    while (seen.crashes < crashes) {
      if (this.packs && random.chance(0.5)) await clock.run(compactIfPossible(this.volume.compactor));
      if (random.chance(0.15)) device.faults = { [random.pick(['read', 'write', 'flush', 'discard'])]: 0.03 };
      await this.crashDuring(() => this.work(), random.below(this.isFull ? 800 : 400));
      while (random.chance(0.2)) await this.crashDuring(() => this.open(), random.below(150));
      await this.requireSound();
      await clock.run(this.open().then(() => this.recover()));
    }
    await clock.run(this.destroyAll());
    await this.requireSound();
    return seen;
  }
}

/** Every fifth seed has the volume full, and every third far away. Returns counts of what was exercised. */
export function growAndCrash(seed, crashes, sabotage = () => {}, { packs = false } = {}) {
  return new Run(seed, sabotage, packs).play(crashes);
}
