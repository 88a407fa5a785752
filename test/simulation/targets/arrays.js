// An array under writes, while its members fail, return and are replaced, and its daemon is killed.
import assert from 'node:assert/strict';
import { PARITY_TYPES } from '../../../dist/core/formats/raid/index.js';
import { createWorld } from '../world.js';
import { Contents } from './contents.js';
import { expected, Host } from './host.js';

const MEMBER_SECTORS = 192;

/** `spare` members may always be lost. */
function drawShape(random, kind) {
  const region = random.pick([8, 16, 64]);
  if (kind === 'mirror' || kind === 'raid1') {
    const members = random.pick([2, 2, 3]);
    return { type: kind, members, spare: members - 1, sectors: MEMBER_SECTORS, options: [], region };
  }
  if (kind === 'raid10') {
    const members = random.pick([2, 3, 4, 5]);
    const options = ['raid10_format', random.pick(['near', 'far', 'offset'])];
    return { type: kind, members, spare: 1, sectors: (MEMBER_SECTORS * members) / 2, options, region };
  }
  const type = random.pick(Object.keys(PARITY_TYPES).filter((name) => `raid${PARITY_TYPES[name].level}` === kind));
  const spare = PARITY_TYPES[type].level - 4;
  const members = spare + random.pick([2, 2, 3, 6]);
  return { type, members, spare, sectors: MEMBER_SECTORS * (members - spare), options: [], region };
}

class Run {
  constructor(seed, kind, counts) {
    this.host = new Host(createWorld(seed));
    const { random, clock } = this.host.world;
    Object.assign(this, { random, clock, counts, shape: drawShape(random, kind), hasMetadata: random.chance(0.8) });
    this.hasParity = ['raid5', 'raid6'].includes(kind);
    this.members = Array.from({ length: this.shape.members }, () => this.newMember());
    this.log = this.host.disk(8);
    this.rate = random.pick([0, 50, 500]);
    this.contents = new Contents(random, this.shape.sectors);
  }

  get device() {
    return this.host.mapper.named('a');
  }

  get target() {
    return this.device.live.targets[0];
  }

  get isSound() {
    const { inSync, members, action } = this.target.redundancy();
    const disks = this.members.flat();
    return (
      inSync === members &&
      action === 'idle' &&
      !this.target.healthAlert() &&
      disks.every((disk) => !disk.condition && !disk.isFull && disk.bad.size === 0) &&
      !this.target.latest.state.members.some(({ losses }) => losses.hasLoss)
    );
  }

  newMember() {
    return [this.host.disk(MEMBER_SECTORS), this.host.disk(16)];
  }

  table(extra = []) {
    const { type, sectors, options, region, members } = this.shape;
    if (type === 'mirror') {
      const log = this.hasMetadata ? `disk 2 ${this.log.number}` : 'core 1';
      return `0 ${sectors} mirror ${log} ${region} ${members} ${this.members.map(([data]) => `${data.number} 0`).join(' ')} 2 handle_errors keep_log`;
    }
    const words = [8, 'region_size', region, 'max_recovery_rate', this.rate, 'daemon_sleep', 50, ...options, ...extra];
    const devices = this.members.map(([data, meta]) => `${this.hasMetadata ? meta.number : '-'} ${data.number}`);
    return `0 ${sectors} raid ${type} ${words.length} ${words.join(' ')} ${members} ${devices.join(' ')}`;
  }

  note(what) {
    this.counts[what] = (this.counts[what] ?? 0) + 1;
    if (process.env.TRACE)
      console.log(
        [
          this.clock.now().toFixed(1),
          what,
          this.device && this.target.status(),
          ...this.host.world.warnings.splice(0),
        ].join(' | '),
      );
  }

  mendAll() {
    for (const disk of this.host.disks) Object.assign(disk, { condition: undefined, isFull: false });
  }

  /** Faults that the array must hide from its clients. */
  async hide() {
    const { random, contents, shape } = this;
    if (!this.isSound) return;
    const victims = new Set(Array.from({ length: shape.spare }, () => random.pick(this.members)));
    const { errors } = contents;
    const { lossCount } = this.device;
    const using = contents.use(this.device, 12);
    for (const [data, meta] of victims) {
      await this.clock.sleep(10 * random.next());
      const how = random.pick(['away', 'dead', 'full', 'cache', 'bad']);
      this.note(`hide ${how}`);
      if (how === 'full') data.isFull = true;
      else if (how === 'cache') data.loseCache();
      else if (how === 'bad') for (let i = 0; i < 8; i++) data.bad.add(random.below(MEMBER_SECTORS));
      else for (const disk of random.pick([[data], [meta], [data, meta]])) disk.condition = how;
    }
    await using;
    await contents.read(this.device, 0, shape.sectors);
    await contents.flush(this.device);
    assert.deepEqual([contents.errors, this.device.lossCount], [errors, lossCount], 'a fault reached the client');
    for (const [data] of victims) data.bad.clear();
  }

  async disturb() {
    const { random, members, host } = this;
    await this.clock.sleep(20 * random.next());
    const disks = random.pick([random.pick(members), random.pick(members), members.flat(), [this.log]]);
    const what = random.pick(['away', 'dead', 'full', 'cache', 'mend', 'mend', 'mend', 'refresh', 'reload', 'wait']);
    this.note(`${what} ${disks.length > 2 ? 'all' : 'one'}`);
    if (what === 'mend') this.mendAll();
    else if (what === 'wait') await this.clock.sleep(1500);
    else if (what === 'refresh') await this.refresh().catch(expected);
    else if (what === 'reload')
      await host.dm
        .replace('a', this.table(), { noflush: random.chance(0.5) })
        .catch((error) => expected(error) && this.resumeSoon());
    else if (what === 'cache') for (const disk of disks) disk.loseCache();
    else for (const disk of disks) Object.assign(disk, what === 'full' ? { isFull: true } : { condition: what });
  }

  async resumeSoon() {
    this.mendAll();
    await this.host.dm.resume('a');
  }

  async refresh() {
    await this.host.dm.suspend('a');
    await this.host.dm.resume('a').catch((error) => expected(error) && this.resumeSoon());
  }

  async replace() {
    if (!this.isSound || this.shape.type === 'mirror') return;
    this.note('replace');
    const index = this.random.below(this.members.length);
    const before = this.members[index];
    const added = this.newMember();
    added[0].bytes.fill(0xee);
    this.members[index] = added;
    this.replaced = [index, before];
    await this.host.dm.replace('a', this.table(['rebuild', index]));
    this.replaced = undefined;
  }

  /** A member that works is not given up while parity cannot stand in for it. */
  async dropEarly() {
    const { host, target } = this;
    if (
      !target.latest?.state.needsResync ||
      target.healthAlert() ||
      host.disks.some((disk) => disk.condition || disk.isFull || disk.bad.size > 0)
    )
      return;
    await host.dm.suspend('a').catch(expected);
    const { isWhole, torn } = target.latest.state;
    if (isWhole && !torn.isEmpty && !target.healthAlert()) {
      this.note('drop early');
      await assert.rejects(host.dm.replace('a', this.table().replace(/\S+ \S+$/, '- -')), { code: 'EBUSY' });
    }
    await host.dm.resume('a');
  }

  /** With everything mended, it becomes whole, and has all the data. */
  async heal() {
    const { host, contents, clock, shape } = this;
    this.mendAll();
    assert.equal(await host.restore(), undefined);
    await this.refresh();
    await this.device.flush().catch(expected);
    for (let waited = 0; !this.isSound; waited += 100) {
      assert(waited < 60_000, `it does not heal: ${this.target.status()} ${JSON.stringify(this.target.healthAlert())}`);
      if (this.target.healthAlert()?.state === 'damaged') await this.acceptDamage();
      await clock.sleep(100);
    }
    await contents.read(this.device, 0, shape.sectors);
    if (shape.type === 'mirror')
      return this.members.forEach(([data]) => assert(data.bytes.equals(this.members[0][0].bytes), 'the legs differ'));
    await host.dm.message('a', 'check');
    while (!this.isSound) await clock.sleep(100);
    assert.equal(this.target.redundancy().mismatchedSectors, 0, 'the members disagree');
  }

  /** What can be read is right. The rest is given up. */
  async acceptDamage() {
    const { contents, device, shape } = this;
    this.note('damage');
    assert(this.hasParity, 'an array without parity is damaged');
    for (let sector = 0; sector < shape.sectors; sector += 8) await contents.read(device, sector, 8).catch(expected);
    this.isRewriting = true;
    await this.host.dm.message('a', 'accept');
    await this.rewrite();
  }

  async rewrite() {
    await this.contents.write(this.device, 0, this.shape.sectors);
    await this.contents.flush(this.device);
    this.isRewriting = false;
  }

  async life() {
    const { host, random } = this;
    if (this.isRewriting) this.startOver();
    const { contents } = this;
    if (!host.records.has('a')) await host.create('a', this.table());
    if (
      this.replaced &&
      !host.records.get('a').lines[0].parameters.endsWith(
        this.table()
          .split(' ')
          .slice(-2 * this.shape.members)
          .join(' '),
      )
    )
      this.members[this.replaced[0]] = this.replaced[1];
    this.replaced = undefined;
    if (await host.restore()) await this.heal();
    else if (this.hasParity && random.chance(0.3)) await this.dropEarly();
    for (let round = 0; round < 8; round++) {
      const choice = random.next();
      if (choice < 0.25) await this.hide();
      else if (choice < 0.45) await this.heal();
      else await Promise.all([contents.use(this.device, 8), choice < 0.55 ? this.replace() : this.disturb()]);
    }
  }

  /** The damaged data was being written anew when the daemon died. */
  startOver() {
    for (const disk of this.host.disks) {
      disk.losePower();
      disk.bytes.fill(0);
    }
    this.mendAll();
    this.host.records.clear();
    this.host.savedFacts = undefined;
    this.host.boot();
    this.contents = new Contents(this.random, this.shape.sectors);
    this.isRewriting = false;
  }
}

export const ARRAY_KINDS = ['raid1', 'raid10', 'raid5', 'raid6', 'mirror'];

/** Adds what happened to `counts`. `TRACE=1` prints it. */
export async function liveAsArray(seed, kind, lives, counts = {}) {
  const run = new Run(seed, kind, counts);
  const { host, random } = run;
  for (let left = lives; left > 0; left--) {
    await host.live(random.below(random.pick([100, 1000, 4000])), () => run.life());
    for (const disk of host.disks) disk.bad.clear();
    run.contents.loseUnflushed();
    run.note('crash');
  }
  await host.live(Infinity, () => run.life());
  run.contents.loseUnflushed();
  await host.live(Infinity, () => run.heal());
}
