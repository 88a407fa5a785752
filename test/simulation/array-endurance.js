// As real processes, under fio --verify: tgt > an [array.NAME] > a volume > its disks, with snapshots, clones and limits.
import assert from 'node:assert/strict';
import { defaults } from '../support/site.js';
import { eventually, MiB, sleep } from '../support/system.js';
import { startTgt } from '../support/tgt.js';
import { Endurance, slotsOn } from './volume/endurance.js';

const DISKS = ['one', 'two'];
const PATHS = ['sdxa', 'sdxb'];
const MAX_COPIES = 3;

export class ArrayEndurance extends Endurance {
  /** There are no gateways. */
  paths = [];
  slots = slotsOn(...DISKS.map((disk) => `data/${disk}`));
  /** Oldest first: the snapshots and their clones, each with the slots of it that are known. */
  copies = [];
  hasVolume = false;
  hasSpareLun = false;

  async setUp() {
    const { site } = this;
    Object.assign(this.counts, { stops: 0, snapshots: 0, compactions: 0, lunChanges: 0 });
    this.disk = site.image('disk.img', 2048 * MiB);
    this.tgt = await startTgt(site, [[this.disk, 512]]);
    await this.configure().start();
    this.hasVolume = true;
    await this.configure().client.multipathd('reconfigure');
    for (const disk of DISKS) await site.client.disks.create(`data/${disk}`, 512 * MiB);
  }

  configure() {
    const pick = (...choices) => this.random.pick(choices);
    const array = `[array.san]\nportals = ${this.tgt.ports.map((port) => `127.0.0.1:${port}`).join(' ')}\n`;
    const volume = `[volume.data]\ndevice = mpatha\nsize = 4G\ncompression = ${pick('auto', 'zstd:1')}\n`;
    const limits = DISKS.map(
      (disk) => `[export.data/${disk}]\n${pick('iops = 2000', 'bandwidth = 40M', 'iops = 20000')}\n`,
    );
    return this.site.configure(
      [array, ...(this.hasVolume ? [volume, ...limits] : [])].join('\n'),
      defaults(
        `path_grouping_policy ${pick('multibus', 'failover')}`,
        'user_friendly_names yes',
        'polling_interval 1',
        'no_path_retry queue',
      ),
    );
  }

  async disturb() {
    const { site, random } = this;
    const blows = {
      pathKills: () => this.cutOff(random.chance(0.2) ? PATHS : [random.pick(PATHS)]),
      reconfigures: () => this.configure().client.multipathd('reconfigure'),
      snapshots: () => this.copy(random.pick(DISKS)),
      compactions: () => site.output('vdo', 'compact', 'data'),
      lunChanges: () => this.changeLuns(),
    };
    const kind = random.pick(Object.keys(blows));
    await blows[kind]();
    this.counts[kind]++;
    await sleep(random.below(500));
  }

  async cutOff(paths) {
    for (const path of paths) await this.site.output('fault', path, 'drop');
    await sleep(this.random.below(1500));
    for (const path of paths) await this.site.output('fault', path, 'clear');
  }

  async changeLuns() {
    const { site, tgt } = this;
    const change = this.hasSpareLun ? 'delete' : `new -b ${site.image('spare.img', 8 * MiB)}`;
    // tgt refuses while a command runs.
    await eventually(() =>
      tgt.admin(`-m logicalunit -t 1 -l 2 -o ${change}`).then(
        () => true,
        () => false,
      ),
    );
    this.hasSpareLun = !this.hasSpareLun;
    await site.run(['rescan']);
  }

  /** It is taken while fio writes. Whatever was sealed then must stay, in the snapshot and in its clone. */
  async copy(disk) {
    const { disks } = this.site.client;
    const snapshot = `data/${disk}@${this.counts.snapshots}`;
    const clone = `data/clone${this.counts.snapshots}`;
    await disks.snapshot(snapshot);
    await disks.clone(snapshot, clone);
    const sealed = [...this.sealed].filter(([{ device }]) => device === `data/${disk}`);
    if (this.copies.push({ names: [snapshot, clone], sealed }) > MAX_COPIES) await this.dropOldestCopy();
  }

  async dropOldestCopy() {
    const { names, sealed } = this.copies.shift();
    for (const device of this.random.chance(0.5) ? names : names.reverse()) {
      const [slot, hash] = sealed.length > 0 ? this.random.pick(sealed) : [];
      if (slot) assert.equal(await this.hashOf({ ...slot, device }), hash);
      await this.site.client.disks.destroy(device);
    }
  }

  restart() {
    return super.restart(this.random.pick(['SIGKILL', 'SIGTERM']));
  }

  async finish() {
    while (this.copies.length > 0) await this.dropOldestCopy();
    await super.finish();
  }
}
