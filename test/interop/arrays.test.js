// Arrays of stack.ini, against tgt.
import { appendFileSync, readFileSync, rmSync } from 'node:fs';
import { A, B, Life, volumeOn } from '../support/life.js';
import { paste, read } from '../support/manual.js';
import { defaults, readBytes } from '../support/site.js';
import { eventually, MAIN, MiB, run, sleep, succeed } from '../support/system.js';
import { testWith } from '../support/test-with.js';
import { IQN, startTgt } from '../support/tgt.js';

const CONF = `${defaults('user_friendly_names yes', 'polling_interval 1', 'path_grouping_policy multibus', 'no_path_retry fail')}
blacklist {\n\tdevnode "^sda"\n\tdevnode "!^(sd[a-z]|dasd[a-z]|nvme[0-9])"\n\tdevnode "^(ram|raw|loop|fd|md|dm-|sr|scd|st)[0-9]*"\n}\n`;

async function startArray(t, count, bytes = 8 * MiB) {
  const site = new Life(t);
  const images = Array.from({ length: count }, (_, i) => [site.image(`lun${i + 1}`, bytes), 512]);
  const tgt = await startTgt(site, images);
  const portals = tgt.ports.map((port) => `127.0.0.1:${port}`);
  return {
    site,
    tgt,
    portals,
    section: `[array.storage]\nportals = ${portals.join(' ')}\n`,
    addLun: (lun, image = site.image(`lun${lun}`, bytes)) =>
      tgt.admin(`-m logicalunit -o new -t 1 -l ${lun} -b ${image}`),
    // tgt refuses while a command runs.
    dropLun: (lun) =>
      eventually(() =>
        tgt.admin(`-m logicalunit -o delete -t 1 -l ${lun}`).then(
          () => true,
          () => false,
        ),
      ),
    paths: async () => (await site.client.multipathd('show paths raw format "%d %i %m"')).trim().split('\n').sort(),
    maps: async () => (await site.names()).sort().join(),
  };
}

testWith(['tgtd'], 'disks come and go, and a path keeps its name and its address', async (t) => {
  const { site, section, addLun, dropLun, paths, maps } = await startArray(t, 0);
  await addLun(2);
  await site.configure(section, CONF).start();
  const first = ['sdxa 0:0:0:2 mpatha', 'sdxb 1:0:0:2 mpatha'];
  t.deepEqual(await paths(), first);
  t.true((await site.client.stackStatus()).well);

  await site.client.multipathd('fail path sdxb');
  await addLun(1);
  t.regex(await site.output('rescan'), /^array storage: 2 disks on 4 paths\n/);
  const all = [...first, 'sdxc 0:0:0:1 mpathb', 'sdxd 1:0:0:1 mpathb'];
  t.deepEqual(await paths(), all);
  t.is((await site.pathStates()).sdxb, 'failed');
  await site.client.multipathd('reinstate path sdxb');

  await site.put('mpatha', 0, A);
  const client = await site.open('mpatha');
  await dropLun(2);
  await dropLun(1);
  t.regex((await site.run(['rescan'])).stderr, /mpatha is gone, but still in use by an NBD client/);
  t.is(await maps(), 'mpatha');
  t.regex((await site.item('storage')).cause, /no longer shows mpatha/);
  await client.close();
  await eventually(async () => (await maps()) === '');

  await addLun(1, site.file('lun1'));
  await addLun(2, site.file('lun2'));
  await eventually(async () => String(await paths()) === String(all));
  await site.restart();
  t.deepEqual(await paths(), all);
  t.true(await site.holds('mpatha', 0, A));
});

testWith(['tgtd', 'sfdisk'], 'a LUN that is gone loses a map that queues, with its partitions', async (t) => {
  const { site, section, addLun, dropLun, maps } = await startArray(t, 0);
  const image = site.image('parted', 8 * MiB);
  await succeed(run('sfdisk', ['-q', image], { input: ',2M\n' }));
  await addLun(1, image);
  await site.configure(section, CONF.replace('no_path_retry fail', 'no_path_retry queue')).start();
  await eventually(async () => (await maps()) === 'mpatha,mpatha1');
  const client = await site.open('mpatha');
  await client.write(4 * MiB, A);
  await client.close();
  await dropLun(1);
  await eventually(async () => (await site.run(['rescan'])) && (await maps()) === '');
  await addLun(1, image);
  await eventually(async () => (await maps()) === 'mpatha,mpatha1');
  t.regex(await site.output('dmsetup', 'table', 'mpatha'), /queue_if_no_path/);
});

testWith(['tgtd'], 'a portal that refuses the login to a target that another serves is a warning', async (t) => {
  const { site, tgt, portals } = await startArray(t, 1);
  await tgt.admin('-m account -o new --user host --password hunter2hunter2');
  await tgt.admin('-m account -o bind -t 1 --user host');
  await site.configure(`[array.san]\nportals = host:hunter2hunter2@${portals[0]} ${portals[1]}\n`, CONF).start();
  await site.output('rescan');
  const item = await site.item('san');
  t.like(item, { state: 'partly away', severity: 'warning' });
  t.true(item.cause.includes(portals[1]));
});

testWith(['tgtd'], 'an array that is away at the start keeps its paths, and is told once', async (t) => {
  const { site, tgt, section, paths } = await startArray(t, 12, 64 * MiB);
  await site.configure(section + volumeOn('mpatha'), CONF).start();
  await site.put('data', 0, A);
  const names = async () => (await paths()).map((line) => line.split(' ', 2).join());
  const before = await names();
  const portals = (change) =>
    Promise.all(tgt.ports.map((port) => tgt.admin(`-m portal -o ${change} --param portal=127.0.0.1:${port}`)));
  await site.restart(() => portals('delete'));
  t.deepEqual(await names(), before);
  const { stdout } = await site.run(['status']);
  t.true(stdout.split('\n').length <= 24, stdout);
  t.is((await site.run(['rescan'])).status, 1);
  await portals('new');
  await site.untilWell();
  t.true(await site.holds('data', 0, A));
});

testWith(['tgtd'], "a LUN that is given to another disk gets none of its predecessor's writes", async (t) => {
  const { site, tgt, section, addLun, dropLun, maps } = await startArray(t, 1);
  await site.configure(section, CONF).start();
  await site.create({ above: '0 2048 linear /dev/mapper/mpatha 0' });
  const client = await site.open('above');
  await client.write(0, A).then(() => client.flush());
  await dropLun(1);
  await addLun(1, site.image('other', 8 * MiB));
  await tgt.admin('-m logicalunit -o update -t 1 -l 1 --params scsi_id=other1234,scsi_sn=other');
  await eventually(async () => (await site.run(['rescan'])) && (await maps()) === 'above,mpatha,mpathb');
  await t.throwsAsync(client.write(0, A));
  await site.put('mpathb', MiB, B);
  t.true(readFileSync(site.file('other')).equals(Buffer.concat([Buffer.alloc(MiB), B, Buffer.alloc(6 * MiB)])));
  await client.close();
  await site.client.remove('above', { retry: true });
  await eventually(async () => (await maps()) === 'mpathb');
});

testWith(['tgtd'], 'written paths become an array, and that is bound, without a failed request', async (t) => {
  const { site, tgt, portals, section, paths } = await startArray(t, 1);
  site.configure('', CONF);
  for (const portal of [...portals, portals[0]]) {
    appendFileSync(site.file('stack.ini'), '; no end of line');
    await succeed(run('sh', ['-c', `"${MAIN}" --dir . discover ${portal} >> stack.ini`], { cwd: site.dir }));
  }
  await site.start();
  t.deepEqual(await paths(), ['sdb 0:0:0:1 mpatha', 'sdc 1:0:0:1 mpatha']);
  const client = await site.open('mpatha');
  let isStopping = false;
  const load = (async () => {
    for (; !isStopping; await sleep(2)) await client.write(0, A.subarray(0, 4096)).then(() => client.flush());
  })();
  const becomes = async (text, expected) => {
    await site.configure(text).client.multipathd('reconfigure');
    await eventually(async () => String(await paths()) === String(expected));
  };
  await becomes(section, ['sdxa 0:0:0:1 mpatha', 'sdxb 1:0:0:1 mpatha']);
  await becomes(section.replace('storage', 'renamed'), ['sdxa 0:0:0:1 mpatha', 'sdxb 1:0:0:1 mpatha']);
  const bound = `[array.san]\nportals = ${portals[0]}?source=127.0.0.5 ${portals[1]}?source=127.0.0.6&interface=lo\n`;
  await becomes(bound, ['sdxc 2:0:0:1 mpatha', 'sdxd 3:0:0:1 mpatha']);
  const sources = async () => [...new Set((await tgt.admin('-m conn -o show -t 1')).match(/127\.0\.0\.\d+/g))].sort();
  await eventually(async () => String(await sources()) === '127.0.0.5,127.0.0.6');
  site.configure(`${bound}[path.sdxc]\nuri = ${tgt.uri(0, 1)}\n`);
  t.regex((await site.run(['multipathd', 'reconfigure'])).stderr, /stack.ini:4:7: .*sdxc is the name of LUN 1/);
  isStopping = true;
  await load;
  t.true(A.subarray(0, 4096).equals(await readBytes(client, 0, 4096)));
});

testWith(['tgtd'], "an array's secret is in no record, log or status, and a new target is found", async (t) => {
  const { site, tgt, portals, maps } = await startArray(t, 1);
  await tgt.admin('-m account -o new --user host --password hunter2hunter2');
  await tgt.admin('-m account -o bind -t 1 --user host');
  await site.configure(`[array.san]\nportals = host:wrongwrong@${portals[0]}\n`, CONF).start();
  t.regex((await site.item('san')).cause, /authentication failed/);
  await site.configure(`[array.san]\nportals = host:hunter2hunter2@${portals[0]},1\n`).client.multipathd('reconfigure');
  await tgt.admin(`-m target -o new -t 2 -T ${IQN}2`);
  await tgt.admin(`-m logicalunit -o new -t 2 -l 1 -b ${site.image('second', MiB)}`);
  await tgt.admin('-m target -o bind -t 2 -I ALL');
  const said = await site.output('rescan');
  t.is(await maps(), 'mpatha,mpathb');
  const told = [
    said,
    site.daemon.stderr,
    await site.output('status', '--json'),
    readFileSync(site.file('arrays/paths.json')),
  ];
  t.notRegex(told.join(), /hunter2|wrongwrong/);
});

testWith(['tgtd'], 'a disk stays known while its array has yet to answer', async (t) => {
  const { site, tgt, section, portals } = await startArray(t, 1);
  await site.configure(section, CONF).start();
  await site.put('mpatha', 0, A);
  await site.restart(async () => {
    rmSync(site.file('arrays'), { recursive: true });
    for (const portal of portals) await tgt.admin(`-m portal -o delete --param portal=${portal}`);
  });
  await tgt.admin('-m logicalunit -o delete -t 1 -l 1');
  await tgt.admin(`-m logicalunit -o new -t 1 -l 1 -b ${site.image('blank', 8 * MiB)}`);
  for (const portal of portals) await tgt.admin(`-m portal -o new --param portal=${portal}`);
  const { status, stderr } = await site.run(['rescan']);
  t.is(status, 1);
  t.regex(stderr, /has no map: .*blank/);
});

testWith(
  ['tgtd'],
  'the tutorial leads from a messy file and an array to a checked, drilled and running stack',
  async (t) => {
    const { site, portals } = await startArray(t, 2);
    const messy =
      'defaults {\r\n  user_friendly_names yes\r\n  failback imediate\r\n  path_cheker tur\r\n}\r\nblacklist {\r\n  devnode "^sda"\r\n}\r\n';
    site.configure(undefined, messy);
    const blocks = [...read('docs/tutorial.md').matchAll(/^```bash\n(.*?)^```/gms)].map(([, block]) =>
      block
        .replace('192.0.2.10 192.0.2.11', portals.join(' '))
        .replace('/etc/multipath.conf', site.file('multipath.conf')),
    );
    t.regex(await paste(t, blocks), /PASS.*mpatha.*mpathb.*2 disks on 4 paths/s);
  },
);
