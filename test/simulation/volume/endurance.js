// The whole stack, as real processes, under fio --verify: gateways > multipath > volume > thin pool.
import assert from 'node:assert/strict';
import { createHash } from 'node:crypto';
import { readdirSync, readFileSync } from 'node:fs';
import { defaults, openNbd, pathSections, readBytes, Site } from '../../support/site.js';
import { eventually, MiB, sleep, start, succeed, withTeardown } from '../../support/system.js';
import { Random } from '../world.js';

const SLOT_BYTES = 128 * MiB;
export const slotsOn = (...devices) =>
  devices.flatMap((device) => [0, 1, 2, 3].map((i) => ({ device, offset: i * SLOT_BYTES })));
/** With a cap, so long does it take to write a slot, and so long is there between two faults. */
const CAPPED = { slotSeconds: 40, quietMs: 20_000 };
const SECTORS = (4 * SLOT_BYTES) / 512;
const TABLES = {
  plain: `0 ${SECTORS} linear /dev/mapper/data 0`,
  meta: `0 65536 linear /dev/mapper/data ${SECTORS}`,
  blocks: `0 ${2 * SECTORS} linear /dev/mapper/data ${2 * SECTORS}`,
  pool: `0 ${2 * SECTORS} thin-pool /dev/mapper/meta /dev/mapper/blocks 128 0`,
};

export class Endurance {
  paths = ['sda', 'sdb', 'sdc'];
  slots = slotsOn('plain', 'thin');
  counts = {
    rounds: 0,
    verifiedMiB: 0,
    pathKills: 0,
    freezes: 0,
    reconfigures: 0,
    restarts: 0,
    daemonKills: 0,
    gatewayCrashes: 0,
  };
  gateways = {};
  /** The hash of each slot that was verified and flushed, and not written since. */
  sealed = new Map();

  /** `rate` caps fio's MiB per second, unless it is 0. Slots are then smaller, and faults are rarer. */
  constructor(t, seed, rate) {
    this.rate = rate;
    this.slotBytes = Math.min(SLOT_BYTES, (rate || Infinity) * CAPPED.slotSeconds * MiB);
    this.site = new Site(t);
    this.random = new Random(seed);
  }

  async setUp() {
    const { client } = this.site;
    this.disk = this.site.image('disk.img', 1024 * MiB);
    for (const path of this.paths) await this.startGateway(path);
    await this.configure().start();
    for (const [name, table] of Object.entries(TABLES)) await client.create(name, table);
    await client.message('pool', 'create_thin 0');
    await client.create('thin', `0 ${SECTORS} thin /dev/mapper/pool 0`);
  }

  async startGateway(path) {
    this.gateways[path] = await this.site.gateway(path, 'file', this.disk);
  }

  /** nbdkit can die by itself when a client leaves with requests in hand, as ours does from a frozen one. */
  async reviveGateways() {
    for (const path of this.paths.filter((name) => !this.gateways[name].running)) {
      this.counts.gatewayCrashes++;
      await this.startGateway(path);
    }
  }

  configure() {
    const pick = (...choices) => this.random.pick(choices);
    return this.site.configure(
      `${pathSections(this.paths, 'wwid = lun0\ntimeout = 1')}\n[volume.data]\ndevice = lun0\nsize = 4G\ncompression = ${pick('auto', 'zstd:1', 'zstd:3')}\n`,
      defaults(
        `path_grouping_policy ${pick('multibus', 'failover')}`,
        `path_selector "${pick('round-robin', 'queue-length', 'service-time')} 0"`,
        'polling_interval 1',
        'no_path_retry queue',
      ),
    );
  }

  async disturb() {
    await this.reviveGateways();
    const path = this.random.pick(this.paths);
    const chance = this.random.below(10);
    if (chance < 6) {
      const victims = chance === 0 ? this.paths : [path];
      for (const victim of victims) await this.gateways[victim].kill();
      await sleep(this.random.below(500));
      for (const victim of victims) await this.startGateway(victim);
      this.counts.pathKills += victims.length;
    } else if (chance === 6) {
      this.gateways[path].child.kill('SIGSTOP');
      await sleep(1500);
      this.gateways[path].child.kill('SIGCONT');
      this.counts.freezes++;
    } else {
      await this.configure().client.multipathd('reconfigure');
      this.counts.reconfigures++;
    }
    await sleep(this.random.below(1000));
  }

  fio({ device, offset }) {
    const options = `name=soak thread ioengine=nbd rw=randwrite bssplit=4k/70:16k/20:256k/10 iodepth=16 fsync=500 end_fsync=1
      verify=crc32c verify_fatal=1 verify_state_save=0 buffer_compress_percentage=50
      offset=${offset} size=${this.slotBytes} rate=${this.rate}M randseed=${this.random.below(2 ** 30)}`;
    return start(
      'fio',
      [...options.split(/\s+/), `uri=${this.site.uri(device)}`].map((option) => `--${option}`),
      {
        cwd: this.site.dir,
      },
    );
  }

  hashOf({ device, offset }) {
    return withTeardown(async (t) => {
      const connection = await openNbd(t, this.site.uri(device));
      const hash = createHash('sha256');
      for (let at = 0; at < this.slotBytes; at += 4 * MiB)
        hash.update(await readBytes(connection, offset + at, 4 * MiB));
      await connection.flush();
      return hash.digest('hex');
    });
  }

  async round(mayRestart) {
    const slot = this.random.pick(this.slots);
    if (this.sealed.has(slot)) assert.equal(await this.hashOf(slot), this.sealed.get(slot));
    this.sealed.delete(slot);
    const fio = this.fio(slot);
    while (fio.running) {
      await (mayRestart && this.random.chance(0.15) ? this.restartInPlace() : this.disturb());
      if (this.rate) await Promise.race([fio.done, sleep(CAPPED.quietMs, undefined, { ref: false })]);
    }
    await succeed(fio.done);
    this.sealed.set(slot, await this.hashOf(slot));
    this.counts.rounds++;
    this.counts.verifiedMiB += this.slotBytes / MiB;
  }

  /** fio does not reconnect, so it fails unless its connection crosses. */
  async restartInPlace() {
    await this.reviveGateways();
    const { stdout, stderr } = await this.site.run(['restart']);
    assert.match(stdout, /^restarted/, stderr);
    this.counts.restarts++;
    await this.untilWell();
  }

  /** The slot that fio is writing may lose what was not flushed. No other may change. */
  async interrupt(blow) {
    const slot = this.random.pick(this.slots);
    this.sealed.delete(slot);
    const fio = this.fio(slot);
    // Once it has lost its connection, it may complain without end.
    fio.child.stderr.removeAllListeners('data').resume();
    await sleep(400 + this.random.below(1500));
    await blow(fio);
    for (const [other, hash] of this.sealed) assert.equal(await this.hashOf(other), hash);
  }

  restart(signal = 'SIGKILL') {
    return this.interrupt(async (fio) => {
      const { status } = await this.site.daemon.kill(signal);
      assert(signal === 'SIGKILL' || status === 0, 'a stop did not flush');
      await fio.kill();
      await this.reviveGateways();
      await this.site.start();
      // "ready" does not wait for paths, and on a busy machine they may miss their timeout.
      await this.untilWell();
      this.counts[signal === 'SIGKILL' ? 'daemonKills' : 'stops']++;
    });
  }

  untilWell() {
    const isWell = () => this.reviveGateways().then(async () => (await this.site.client.stackStatus()).well);
    return eventually(isWell, 120_000).catch(async () => assert.fail((await this.site.run(['status'])).stdout));
  }

  async finish() {
    assert.equal((await this.site.daemon.kill('SIGTERM')).status, 0);
    await this.site.output('vdo', 'check', this.disk);
  }

  async resources() {
    await this.untilWell();
    const { pid } = this.site.daemon;
    const kib = Number(/VmRSS:\s+(\d+)/.exec(readFileSync(`/proc/${pid}/status`, 'utf8'))[1]);
    return `${Math.round(kib / 1024)} MiB, ${readdirSync(`/proc/${pid}/fd`).length} descriptors`;
  }
}

/** The daemon is killed often in the first third, and restarted in the first half. Then it is left alone, so that a leak can show. */
async function schedule(soak, minutes, report) {
  const began = Date.now();
  const isBefore = (share) => Date.now() - began < share * minutes * 60_000;
  const note = async (when) => report(`${when}: ${await soak.resources()}`);
  await soak.setUp();
  await note('at the start');
  while (isBefore(1 / 3)) await soak.round(true).then(() => soak.restart());
  for (const sixth of [3, 4, 5, 6]) {
    do await soak.round(sixth === 3);
    while (isBefore(sixth / 6));
    await note(`after ${((Date.now() - began) / 60_000).toFixed(1)} minutes`);
  }
  await soak.restart();
  await soak.finish();
  return soak.counts;
}

/** A seed fixes the faults but not their timing, so a failure comes with the daemon's log. */
export async function endure(t, { seed, minutes, rate }, report, Kind = Endurance) {
  const soak = new Kind(t, seed, rate);
  try {
    return await schedule(soak, minutes, report);
  } catch (error) {
    report(`after ${JSON.stringify(soak.counts)}, the daemon's log ends:\n${soak.site.daemon?.stderr.slice(-8000)}`);
    throw error;
  }
}
