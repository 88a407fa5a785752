// The partitions of maps, from tables that sfdisk wrote.
import { closeSync, openSync, writeSync } from 'node:fs';
import { A, Life } from '../../../support/life.js';
import { defaults, pathSections } from '../../../support/site.js';
import { eventually, MiB, run, succeed } from '../../../support/system.js';
import { testWith } from '../../../support/test-with.js';

const TOOLS = ['sfdisk', 'nbdkit'];
const GPT = 'label: gpt\n,8M\n,8M\n';

function partition(image, script) {
  return succeed(run('sfdisk', ['-q', '--wipe', 'always', image], { input: script }));
}

async function mapWith(t, script, settings = [], prepare = () => {}) {
  const site = new Life(t);
  const image = site.image('disk.img', 64 * MiB);
  await partition(image, script);
  prepare(image);
  const gateway = await site.serve('sda', image);
  await site.configure(pathSections(['sda']), defaults(...settings)).start();
  const tables = async () => {
    const names = (await site.names()).filter((name) => name !== 'lun0' && name !== 'mpatha');
    const lines = await Promise.all(names.map((name) => site.client.table(name)));
    return Object.fromEntries(lines.map(([{ length, parameters }], i) => [names[i], `${length} at ${parameters}`]));
  };
  return { site, image, gateway, tables };
}

testWith(TOOLS, 'a GPT gives its partitions by the time that the daemon is ready, also from its backup', async (t) => {
  const spoilHeader = (image) => {
    const fd = openSync(image, 'r+');
    writeSync(fd, Buffer.alloc(4, 0xff), 0, 4, 512 + 40);
    closeSync(fd);
  };
  for (const prepare of [undefined, spoilHeader]) {
    const { site, tables } = await mapWith(t, GPT, [], prepare);
    t.deepEqual(await tables(), { lun0p1: '16384 at 253:0 2048', lun0p2: '16384 at 253:0 18432' });
    t.is((await site.client.info('lun0p2')).uuid, 'part2-mpath-lun0');
  }
});

testWith(TOOLS, 'an MBR gives its logical partitions from 5 on', async (t) => {
  const { tables } = await mapWith(t, 'label: dos\n,4M\n,32M,E\n12288,4M\n22528,4M\n', ['user_friendly_names yes']);
  t.deepEqual(await tables(), {
    mpatha1: '8192 at 253:0 2048',
    mpatha2: '2 at 253:0 10240',
    mpatha5: '8192 at 253:0 12288',
    mpatha6: '8192 at 253:0 22528',
  });
});

testWith(TOOLS, 'skip_kpartx and partition_delimiter are obeyed, and partitions follow a new name', async (t) => {
  t.deepEqual(await (await mapWith(t, GPT, ['skip_kpartx yes'])).tables(), {});
  const { site, tables } = await mapWith(t, GPT, ['partition_delimiter -part']);
  t.deepEqual(Object.keys(await tables()), ['lun0-part1', 'lun0-part2']);
  await site
    .configure(undefined, defaults('partition_delimiter -part', 'user_friendly_names yes'))
    .output('multipathd', 'reconfigure');
  await eventually(async () => String(await site.names()) === 'mpatha,mpatha-part1,mpatha-part2');
});

testWith(TOOLS, 'a device on a partition comes back after a kill, and keeps its map from being flushed', async (t) => {
  const { site } = await mapWith(t, GPT);
  await site.create({ upper: '0 4096 linear /dev/mapper/lun0p2 0' });
  await site.put('upper', 0, A);
  await site.restart(undefined, 'SIGKILL');
  t.true(await site.holds('upper', 0, A));
  t.true(await site.holds('lun0', 9 * MiB, A));
  t.like(await site.run(['multipath', '-f', 'lun0']), { status: 1 });
  t.deepEqual(await site.names(), ['lun0', 'lun0p1', 'lun0p2', 'upper']);
  await site.client.remove('upper');
  await site.output('multipath', '-f', 'lun0');
  t.deepEqual(await site.names(), []);
});

testWith(TOOLS, 'a path returns to a map whose deferred removal waits for the flush of a partition', async (t) => {
  const { site, image, gateway } = await mapWith(t, GPT, ['deferred_remove yes', 'no_path_retry queue']);
  await eventually(async () => (await site.names()).length === 3);
  const client = await site.open('lun0p2');
  await client.write(0, A);
  await gateway.kill();
  await site.client.multipathd('del path sda');
  await site.serve('sda', image);
  await site.client.multipathd('add path sda');
  await client.flush();
  t.true(await site.holds('lun0p2', 0, A));
});

testWith(TOOLS, 'a reload reads the table again, and leaves a partition that is in use where it is', async (t) => {
  const { site, image, tables } = await mapWith(t, GPT);
  await site.open('lun0p2');
  await partition(image, 'label: gpt\n,4M\n,8M\n,1M\n');
  await site.output('multipathd', 'reload', 'map', 'lun0');
  await eventually(
    async () => (await site.client.list()).length === 4 && (await site.client.info('lun0p3')).hasLiveTable,
  );
  t.deepEqual(await tables(), {
    lun0p1: '8192 at 253:0 2048',
    lun0p2: '16384 at 253:0 18432',
    lun0p3: '2048 at 253:0 26624',
  });
});
