// An older copy of a disk is refused, and a disk that another host has written to is not.
import test from 'ava';
import { SimulatedDisk } from '../simulation/disk.js';
import { BLOCK, blockOf, Rig, textAt } from './rig.js';
import { expected } from '../support/failures.js';

const MAP = '[path.sda]\nuri = nbd://gateway/sda\nwwid = lun0\n[path.sdb]\nuri = nbd://gateway/sdb\nwwid = lun0\n';
const [SDA, SDB] = ['sda', 'sdb'].map((name) => `nbd://gateway/${name}`);
const WAYS = {
  'a map': { ini: MAP, name: 'lun0' },
  'a table on a map': { ini: MAP, table: '0 2048 linear /dev/mapper/lun0 0' },
  'a URI': { table: `0 2048 linear ${SDA} 0` },
  'a hand-made map': { table: `0 2048 multipath 0 0 1 1 round-robin 0 2 1 ${SDA} 1 ${SDB} 1` },
};

class Site extends Rig {
  constructor({ ini = '', table, name = 'top' }) {
    super();
    Object.assign(this, { table, name, real: this.machine.addStorage('lun0', 256 * BLOCK, ['sda', 'sdb']).disk });
    Object.assign(this.machine, { ini, conf: 'defaults {\npolling_interval 1\nno_path_retry fail\n}' });
  }

  async begin() {
    await this.start();
    if (this.table) await this.dm.create(this.name, this.table);
  }

  async put(block, text) {
    const device = this.mapper.named(this.name);
    await (text ? device.write(block * BLOCK, blockOf(text)) : device.writeZeroes(block * BLOCK, BLOCK, true));
    await device.flush();
  }

  async fill() {
    for (let block = 0; block < 20; block++) await this.put(block, `old ${block}`);
  }

  async textAt(block) {
    const device = this.mapper.named(this.name);
    return device ? textAt(device, block * BLOCK).catch((error) => expected(error) && 'nothing') : 'nothing';
  }

  copy() {
    const copy = new SimulatedDisk(this.machine, this.real.size);
    this.real.bytes.copy(copy.bytes);
    return copy;
  }

  /** The gateways lead to that disk from now on. With `end`, the daemon is away meanwhile. */
  async swap(disk, end, gateways = this.gateways) {
    await this.clock.sleep(1000);
    if (end) await this.machine[end]();
    for (const gateway of gateways) {
      await gateway.kill();
      Object.assign(gateway, { disk }).revive();
    }
    if (end) await this.start();
    await this.clock.sleep(4000);
    if (this.table?.includes('multipath') && !end)
      for (const uri of [SDA, SDB]) await this.dm.message(this.name, `reinstate_path ${uri}`);
  }

  item(name) {
    return this.machine.life.stack.status().items.find((item) => item.name === name);
  }
}

function siteTest(title, way, body) {
  test.serial(title, (t) => {
    const site = new Site(WAYS[way]);
    return site.machine.run(site.begin().then(() => body(t, site)));
  });
}

for (const way of Object.keys(WAYS)) {
  for (const end of [undefined, 'stop', 'kill']) {
    siteTest(
      `[full] ${way} tells an older copy from another writer, ${end ? `after a ${end}` : 'running'}`,
      way,
      async (t, site) => {
        await site.fill();
        // Over blank space, over data that is no landmark, and over a landmark.
        for (const block of [100, 9, 9]) {
          const older = site.copy();
          const text = `new ${site.machine.newValue()}`;
          await site.put(block, text);
          await site.swap(older, end);
          t.is(await site.textAt(block), 'nothing');
          await site.swap(site.real, end);
          t.is(await site.textAt(block), text);
        }
        for (let block = 4; block < 120; block++) blockOf('theirs').copy(site.real.bytes, block * BLOCK);
        await site.swap(site.real, end);
        t.is(await site.textAt(9), 'theirs');
      },
    );
  }

  siteTest(`${way} comes back after a kill that follows a return to former contents`, way, async (t, site) => {
    await site.fill();
    for (const text of ['old 19', undefined]) {
      await site.put(19, 'new');
      await site.clock.sleep(1000);
      await site.put(19, text);
      await site.machine.kill();
      await site.start();
      t.is(await site.textAt(19), text ?? 'zeros');
    }
  });
}

siteTest('of two paths that differ at a start, the older is never taken', 'a map', async (t, site) => {
  await site.fill();
  const older = site.copy();
  await site.put(3, 'new');
  await site.swap(older, 'stop', site.gateways.slice(0, 1));
  t.is(await site.textAt(3), 'new');
  t.notRegex(site.item('sda').next, /accept/);
  const ours = site.copy();
  blockOf('theirs').copy(site.real.bytes, 3 * BLOCK);
  await site.swap(ours, 'stop', site.gateways.slice(0, 1));
  t.is(await site.textAt(3), 'nothing');
  t.regex(site.item('sda').cause, /differs from sdb/);
});

siteTest('two blank disks with one WWID are told apart after the first write', 'a map', async (t, site) => {
  await site.swap(site.copy(), 'stop', site.gateways.slice(1));
  await site.put(0, 'first');
  await site.clock.sleep(200);
  t.deepEqual(
    ['sda', 'sdb'].map((name) => site.item(name).state),
    ['active', 'refused'],
  );
});

siteTest('a map that is removed and made again takes no older copy', 'a map', async (t, site) => {
  await site.fill();
  const older = site.copy();
  await site.put(3, 'new');
  await site.dm.remove('lun0');
  await site.swap(older, 'stop');
  t.is(await site.textAt(3), 'nothing');
  t.regex(site.item('sda').cause, /older copy/);
});

siteTest('accept of a table takes the older copy behind its refused paths', 'a table on a map', async (t, site) => {
  await site.fill();
  for (const end of ['stop', undefined]) {
    const older = site.copy();
    await site.put(3, 'new');
    await site.swap(older, end);
    await site.machine.life.stack.accept('top');
    await site.until('it is served', async () => (await site.textAt(3)) !== 'nothing');
    t.is(await site.textAt(3), 'old 3');
    site.real = older;
  }
});

for (const way of ['a table on a map', 'a URI']) {
  siteTest(`${way} comes back from a restored state folder only if its disk is unchanged`, way, async (t, site) => {
    const { machine } = site;
    await site.fill();
    await machine.stop();
    const backup = new Map(machine.stateDisk.files);
    const restore = (token) => Object.assign(machine.stateDisk, { files: new Map(backup), token });
    restore('first');
    await site.start();
    await site.put(19, 'new');
    await machine.stop();
    restore('second');
    for (let round = 0; round < 2; round++) {
      await site.start();
      t.is(site.item('top').state, 'outdated');
      await machine.stop();
    }
  });
}

test.serial('[full] a standby comes back after the holder has rewritten every landmark of their volume', (t) => {
  const first = new Rig();
  const { machine } = first;
  machine.addStorage('sda', 2 ** 26, ['sda']);
  machine.ini = `[path.sda]\nuri = ${SDA}\nwwid = lun0\n[volume.data]\ndevice = lun0\n`;
  const work = async () => {
    await first.start();
    await machine.stop();
    const second = await first.neighbour();
    second.machine.ini = machine.ini;
    await second.machine.life.stack.reconfigure(false);
    await second.until('the second serves it', () => second.mapper.named('data'));
    for (let round = 0; round < 2; round++) {
      await first.start();
      await first.until(
        'it stands by',
        () => machine.life.stack.volumes.byName.get('data').healthAlert().state === 'standby',
      );
      await machine.stop();
    }
    t.pass();
  };
  return machine.run(work());
});
