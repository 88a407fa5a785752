// As real processes, under fio --verify: gateways > two maps > LVM's raid1 > its cache > a volume, beside a plain raid1.
import assert from 'node:assert/strict';
import { rmSync, writeFileSync } from 'node:fs';
import { defaults, pathSections } from '../support/site.js';
import { MiB, sleep } from '../support/system.js';
import { Endurance, slotsOn } from './volume/endurance.js';

const MAPS = { left: ['sda', 'sdb'], right: ['sdc', 'sdd'] };
const LAYOUT = `vgcreate vg /dev/mapper/left /dev/mapper/right /dev/mapper/ssd
  for lv in plain:512M store:768M; do
    lvcreate -y --type raid1 -m 1 -n \${lv%:*} -L \${lv#*:} vg /dev/mapper/left /dev/mapper/right
  done
  until ! lvs --noheadings -o sync_percent vg | grep -v 100.00; do sleep 0.5; done
  lvcreate -y --type cache --cachemode writeback -n fast -L 128M vg/store /dev/mapper/ssd`;
const SCRUB = `for lv in plain store_corig; do
    lvchange --syncaction check vg/$lv
    until lvs --noheadings -o raid_sync_action vg/$lv | grep -q idle; do sleep 0.5; done
    test "$(lvs --noheadings -o raid_mismatch_count vg/$lv)" -eq 0
  done`;

export class LvmEndurance extends Endurance {
  paths = Object.values(MAPS).flat();
  slots = slotsOn('data', 'vg-plain');
  hasVolume = false;

  async setUp() {
    Object.assign(this.counts, { stops: 0, outages: 0, fullDisks: 0, ofBothDisks: 0, lvmCommands: 0 });
    for (const name of Object.keys(MAPS)) this.site.image(`${name}.img`, 1400 * MiB);
    for (const path of this.paths) await this.startGateway(path);
    await this.configure().start();
    await this.site.client.create('ssd', `0 ${(256 * MiB) / 512} linear ${this.site.image('ssd.img', 256 * MiB)} 0`);
    await this.lvm(LAYOUT);
    this.hasVolume = true;
    await this.configure().client.multipathd('reconfigure');
  }

  lvm(script) {
    return this.site.output('exec', 'bash', '-euc', script);
  }

  /** The disk is full while a file of its name exists. */
  async startGateway(path) {
    const name = Object.keys(MAPS).find((map) => MAPS[map].includes(path));
    const full = ['pwrite', 'zero'].flatMap((kind) =>
      ['=ENOSPC', '-rate=100%', `-file=${this.site.file(`${name}.full`)}`].map((rest) => `error-${kind}${rest}`),
    );
    this.gateways[path] = await this.site.gateway(
      path,
      '--filter=error',
      'file',
      this.site.file(`${name}.img`),
      ...full,
    );
  }

  configure() {
    const pick = (...choices) => this.random.pick(choices);
    const paths = Object.entries(MAPS).map(([name, names]) => pathSections(names, `wwid = ${name}\ntimeout = 3`));
    const volume = `[volume.data]\ndevice = /dev/mapper/vg-store\nsize = 4G\ncompression = ${pick('auto', 'zstd:1')}\n`;
    return this.site.configure(
      [...paths, this.hasVolume ? volume : ''].join('\n'),
      defaults(
        `path_grouping_policy ${pick('multibus', 'failover')}`,
        `path_selector "${pick('round-robin', 'queue-length', 'service-time', 'historical-service-time')} 0"`,
        `no_path_retry ${pick('fail', 'fail', '2', 'queue')}`,
        'polling_interval 1',
      ),
    );
  }

  async cutOff(paths, milliseconds) {
    for (const path of paths) await this.gateways[path].kill();
    await sleep(milliseconds);
    for (const path of paths) await this.startGateway(path);
  }

  async fill(names, milliseconds) {
    for (const name of names) writeFileSync(this.site.file(`${name}.full`), '');
    await sleep(milliseconds);
    for (const name of names) rmSync(this.site.file(`${name}.full`));
  }

  /** None of these may cost a request. The arrays are whole again before the next. */
  async disturb() {
    const { random, counts } = this;
    const name = random.pick(Object.keys(MAPS));
    const path = random.pick(this.paths);
    const blows = {
      pathKills: () => this.cutOff([path], random.below(500)),
      outages: () => this.cutOff(MAPS[name], random.below(3000)),
      fullDisks: () => this.fill([name], random.below(2000)),
      reconfigures: () => this.configure().client.multipathd('reconfigure'),
      lvmCommands: () => this.lvm('lvchange --refresh vg/plain vg/store; lvs -a'),
      freezes: async () => {
        this.gateways[path].child.kill('SIGSTOP');
        await sleep(3500);
        this.gateways[path].child.kill('SIGCONT');
      },
    };
    const kind = random.pick(['pathKills', 'pathKills', 'reconfigures', ...Object.keys(blows)]);
    await this.untilWell();
    await blows[kind]();
    counts[kind]++;
    await sleep(random.below(500));
  }

  /** After some rounds both disks fail at once. Requests then may too, but nothing that was flushed may be lost. */
  async round(mayRestart) {
    const { random } = this;
    await super.round(mayRestart);
    await this.untilWell();
    if (random.chance(0.8)) return;
    this.counts.ofBothDisks++;
    await this.interrupt(async (fio) => {
      await (random.chance(0.5) ? this.cutOff(this.paths, 3000) : this.fill(Object.keys(MAPS), 3000));
      await fio.kill();
      await this.untilWell();
    });
  }

  restart() {
    return super.restart(this.random.pick(['SIGKILL', 'SIGTERM']));
  }

  async finish() {
    await this.lvm(SCRUB);
    this.hasVolume = false;
    await this.configure().client.multipathd('reconfigure');
    await this.untilWell();
    await this.site.output('exec', 'dd', 'if=/dev/vg/store', `of=${this.site.file('store.img')}`, 'bs=4M');
    await this.site.output('vdo', 'check', this.site.file('store.img'));
    assert.equal((await this.site.daemon.kill('SIGTERM')).status, 0);
  }
}
