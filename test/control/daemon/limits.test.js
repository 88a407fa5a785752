// The limits of exports and the budget, as an operator sets and sees them. test/core/sharing.test.js has their figures.
import test from 'ava';
import { randomBytes } from 'node:crypto';
import { parseStack } from '../../../dist/conf/stack-ini.js';
import { readBytes, Site } from '../../support/site.js';
import { eventually, MiB } from '../../support/system.js';

const parse = (text) => parseStack('stack.ini', Buffer.from(text));

test('limits are read as people write them, and leave access alone', (t) => {
  const { stack, diagnostics } = parse('[export.a]\nIOPS = 2k\nbandwidth = 1.5 MiB/s\n[export.v/d]\niops = Off\n');
  t.deepEqual(diagnostics, []);
  t.deepEqual(Object.fromEntries(stack.limits), {
    a: { iops: 2000, bandwidth: 1.5 * MiB },
    'v:d': { iops: undefined, bandwidth: undefined },
  });
  t.is(stack.access.size, 0);
  for (const line of [
    'iops = 0',
    'iops = 1.5',
    'iops = -1',
    'bandwidth = 100',
    'bandwidth = 10Mbit',
    'bandwidth = 10 Mb/s',
  ])
    t.regex(parse(`[export.a]\n${line}`).diagnostics[0].fix, /^use off, or/, line);
  t.regex(parse('[daemon]\nmemory = 1M').diagnostics[0].fix, /from 32M/);
});

test("[full] a disk's limit holds only its clients, shows, follows a rename, and goes at a reconfigure", async (t) => {
  const site = new Site(t);
  const configure = (more) => site.configure(`[volume.data]\ndevice = disk.img\n[metrics]\nlisten = 0\n${more}`);
  site.image('disk.img', 128 * MiB);
  await configure('[export.data/slow]\nbandwidth = 4K\n[daemon]\nmemory = 64M\n').start();
  const scrape = async () => (await fetch(`http://${/metrics on (\S+)/.exec(site.daemon.stderr)[1]}/metrics`)).text();
  for (const name of ['slow', 'free']) await site.client.disks.create(`data/${name}`, 16 * MiB);
  await site.client.disks.rename('data/slow', 'data/renamed');
  const slow = await site.open('data/renamed');
  const free = await site.open('data/free');
  // This debt takes minutes to pay.
  await readBytes(slow, 0, MiB);
  let isAnswered = false;
  const waiting = readBytes(slow, 0, 4096).then(() => (isAnswered = true));
  for (let count = 0; count < 3; count++) await free.write(0, Buffer.alloc(MiB, 'x'));
  await eventually(async () =>
    /wait_seconds_total{export="data:renamed",cause="limit"} [\d.]*[1-9]/.test(await scrape()),
  );
  const metrics = (await scrape()).split('\n');
  for (const line of [
    'dmstack_export_bandwidth_limit_bytes{export="data:renamed"} 4096',
    'dmstack_export_wait_seconds_total{export="data:free",cause="limit"} 0',
    '# TYPE dmstack_export_latency_seconds histogram',
    'dmstack_export_latency_seconds_bucket{export="data:free",kind="write",le="+Inf"} 3',
    'dmstack_export_latency_seconds_count{export="data:free",kind="write"} 3',
    `dmstack_memory_budget_bytes ${64 * MiB}`,
  ])
    t.true(metrics.includes(line), line);
  for (const kind of ['caches', 'indexes']) t.regex(metrics.join('\n'), new RegExp(`used_bytes{kind="${kind}"} [1-9]`));
  t.regex(await site.output('top', '--once', '--interval', '0.2'), /^data:renamed +4\.0K\/s +- +\d\d+% +0% +0%$/m);
  t.false(isAnswered);
  configure('');
  await site.client.multipathd('reconfigure');
  await waiting;
  t.regex(await scrape(), new RegExp(`^dmstack_memory_budget_bytes (?!${64 * MiB})`, 'm'));
});

test('[full] volumes that want far more than the budget get no error, and lose no write at a kill', async (t) => {
  const site = new Site(t);
  const names = ['a', 'b', 'c', 'd', 'e', 'f'];
  for (const name of names) site.image(`${name}.img`, 128 * MiB);
  const sections = names.map((name) => `[volume.${name}]\ndevice = ${name}.img\nsize = 1T\ncompression = zstd:1\n`);
  await site.configure(`[daemon]\nmemory = 32M\n${sections.join('')}`).start();
  const writes = [
    ...Array.from({ length: 3 }, (_, i) => [i * 8 * MiB, Buffer.from(randomBytes(3 * MiB).toString('hex'))]),
    // Each needs a page of its own.
    ...Array.from({ length: 600 }, (_, i) => [(i + 1) * 1024 * MiB, randomBytes(4096)]),
  ];
  const onEach = (work) =>
    Promise.all(
      names.map(async (name) => {
        const client = await site.open(name);
        await Promise.all(writes.map(([offset, data]) => work(client, offset, data)));
      }),
    );
  await onEach((client, offset, data) => client.write(offset, data));
  await site.daemon.kill();
  await site.start();
  await onEach(async (client, offset, data) => t.true(data.equals(await readBytes(client, offset, data.length))));
});
