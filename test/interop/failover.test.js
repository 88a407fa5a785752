// The invariants of docs/multipath.md, against real processes.
import { readFileSync, writeFileSync } from 'node:fs';
import net from 'node:net';
import { defaults, openNbd, pathSections, readBytes, Site } from '../support/site.js';
import { dmstack, eventually, MiB, sleep, tempFolder } from '../support/system.js';
import { fullTest as test, testWith } from '../support/test-with.js';

const block = (value) => Buffer.alloc(4096, value);
const firstBlockOf = (file) => readFileSync(file).subarray(0, 4096);
const becomes = (site, expected) => eventually(async () => Object.values(await site.pathStates()).join() === expected);

/** `sda` is used while it lives. Checks are rare, so that it is the test's own request that meets the trouble. */
async function twoGateways(t, filters = [], { ini = '', sda } = {}) {
  const site = new Site(t);
  const disk = site.image('disk.img', 4 * MiB);
  const startGateway = (name, image = disk) =>
    site.gateway(
      name,
      ...filters.filter((word) => word.startsWith('--')),
      'file',
      image,
      ...filters.filter((word) => !word.startsWith('--')).map((word) => word.replace('DIR', site.dir)),
    );
  const gateways = { sda: await startGateway('sda'), sdb: await startGateway('sdb') };
  const paths = pathSections(['sda', 'sdb'], 'wwid = lun0\ntimeout = 1').replace(/uri = .*/, (line) =>
    sda ? `uri = ${sda(site)}` : line,
  );
  await site
    .configure(
      paths + ini,
      defaults(
        'path_grouping_policy multibus',
        'path_selector "pref-path 1 sda"',
        'polling_interval 60',
        'no_path_retry queue',
      ),
    )
    .start();
  await site.untilPathsActive();
  return { site, disk, gateways, startGateway, device: await site.open('lun0') };
}

testWith(['nbdkit'], 'a write that a frozen gateway carries out late never stays on top of newer data', async (t) => {
  const { site, disk, gateways, device } = await twoGateways(t, ['--filter=log', 'logfile=DIR/log', 'logappend=true']);
  const writesSeen = () => readFileSync(site.file('log'), 'utf8').match(/ Write id=\d+ offset/g).length;
  gateways.sda.child.kill('SIGSTOP');
  await device.write(0, block(1));
  await device.write(0, block(2));
  await device.flush();
  gateways.sda.child.kill('SIGCONT');
  // Our two, the late one, and its repair.
  await eventually(async () => {
    t.deepEqual(await readBytes(device, 0, 4096), block(2));
    return writesSeen() === 4;
  });
  await device.flush();
  t.deepEqual(firstBlockOf(disk), block(2));
});

testWith(
  ['nbdkit'],
  'an abandoned connection gives its buffers back, and still follows the answers to its writes',
  async (t) => {
    const site = new Site(t);
    const disk = site.image('disk.img', 16 * MiB);
    const gateway = await site.gateway('only', 'file', disk);
    const connection = await openNbd(t, `nbd+unix:///?socket=${site.file('only.sock')}`);
    gateway.child.kill('SIGSTOP');
    const into = block(9);
    const data = Buffer.alloc(16 * MiB, 1);
    const writes = [0, 4, 8, 12].map((at) => connection.write(at * MiB, data.subarray(at * MiB, (at + 4) * MiB)));
    const requests = [connection.read(0, into), ...writes].map((request) => t.throwsAsync(request));
    await sleep(50);
    connection.abandon('for the test');
    const [, { settled }] = await Promise.all(requests);
    data.fill(2);
    t.is(await Promise.race([settled, sleep(100, 'in doubt')]), 'in doubt');
    gateway.child.kill('SIGCONT');
    t.is(await Promise.race([settled, sleep(20_000, 'in doubt', { ref: false })]), undefined);
    t.true(into.equals(block(9)) && readFileSync(disk).equals(data.fill(1)));
  },
);

for (const [replay, survives] of [
  ['64M', true],
  ['off', false],
]) {
  testWith(
    ['nbdkit'],
    `with replay = ${replay}, unflushed writes ${survives ? 'survive' : 'are lost with'} every gateway's cache`,
    async (t) => {
      const { site, disk, gateways, startGateway, device } = await twoGateways(
        t,
        ['--filter=cache', 'cache=writeback'],
        { ini: `[multipath]\nreplay = ${replay}\n` },
      );
      await device.write(0, block(3));
      await gateways.sdb.kill();
      await gateways.sda.kill();
      await becomes(site, 'failed,failed');
      t.deepEqual(firstBlockOf(disk), block(0));
      await startGateway('sda');
      await (survives ? device.flush() : t.throwsAsync(device.flush(), { code: 'EIO' }));
      t.deepEqual(firstBlockOf(disk), block(survives ? 3 : 0));
    },
  );
}

testWith(['nbdkit'], 'a path that comes back as another disk, or with another size, stays out', async (t) => {
  const { site, gateways, startGateway, device } = await twoGateways(t);
  await device.write(3 * MiB - 8192, block(4));
  await device.flush();
  for (const [size, reason] of [
    [4 * MiB, /content differs/],
    [2 * MiB, /2097152 bytes, not 4194304/],
    [8 * MiB, /2097152 bytes[^]*content differs/],
  ]) {
    await gateways.sda.kill();
    gateways.sda = await startGateway('sda', site.image(`other-${size}`, size));
    await eventually(async () => {
      await site.client.multipathd('reinstate path sda').catch(() => {});
      return reason.test(site.daemon.stderr);
    });
    await device.write(0, block(5));
    t.deepEqual([(await site.pathStates()).sda, firstBlockOf(site.file(`other-${size}`))], ['failed', block(0)]);
  }
  await gateways.sda.kill();
  await startGateway('sda');
  await becomes(site, 'active,active');
});

testWith(['nbdkit'], "the disk's ENOSPC reaches the client and fails no path", async (t) => {
  const { site, device } = await twoGateways(t, ['--filter=error', 'error-pwrite=ENOSPC', 'error-pwrite-rate=100%']);
  await t.throwsAsync(device.write(0, block(1)), { code: 'ENOSPC' });
  t.deepEqual(await site.pathStates(), { sda: 'active', sdb: 'active' });
});

for (const fault of ['half-open', 'garbage']) {
  testWith(['nbdkit'], `a ${fault} TCP connection costs its path and no request`, async (t) => {
    let broken = false;
    let socket;
    const proxy = net.createServer((near) => {
      const far = net
        .connect(socket)
        .on('error', () => {})
        .on('data', (bytes) => near.write(broken ? bytes.fill(0x5a) : bytes));
      near
        .on('error', () => {})
        .on('close', () => far.destroy())
        .on('data', (bytes) => (broken && fault === 'half-open') || far.write(bytes));
    });
    await new Promise((resolve) => proxy.listen(0, '127.0.0.1', resolve));
    t.teardown(() => void proxy.close());
    const { site, device } = await twoGateways(t, [], {
      sda: (made) => {
        socket = made.file('sda.sock');
        return `nbd://127.0.0.1:${proxy.address().port}`;
      },
    });
    broken = true;
    await device.write(0, block(6));
    t.deepEqual([await readBytes(device, 0, 4096), (await site.pathStates()).sda], [block(6), 'failed']);
    broken = false;
    await becomes(site, 'active,active');
    t.is((await site.daemon.kill('SIGTERM')).status, 0);
  });
}

testWith(['nbdkit'], 'without multipath, a path outlives a restart, and so do its unflushed writes', async (t) => {
  const site = new Site(t);
  const disk = site.image('disk.img', MiB);
  const gateway = await site.gateway('only', '--filter=cache', 'file', disk, 'cache=writeback');
  await (await site.start()).client.create('d', `0 2048 linear nbd+unix:///?socket=${site.file('only.sock')} 0`);
  const device = await site.open('d');
  await device.write(0, block(1));
  await gateway.kill();
  const read = readBytes(device, 0, 4096);
  await site.gateway('only', 'file', disk);
  t.deepEqual(await read, block(1));
  await device.flush();
  t.deepEqual(firstBlockOf(disk), block(1));
});

testWith(['nbdkit'], 'each injected fault has its effect, and clears', async (t) => {
  const { site, device } = await twoGateways(t);
  for (const fault of ['drop', 'freeze', 'errors 100', 'flap 60000']) {
    await site.output('fault', 'sda', ...fault.split(' '));
    await device.write(0, block(1));
    t.deepEqual([await site.output('fault'), (await site.pathStates()).sda], [`sda ${fault}\n`, 'failed']);
    await site.output('fault', 'sda', 'clear');
    await site.client.multipathd('reinstate path sda');
    await becomes(site, 'active,active');
  }
  await site.output('fault', 'sda', 'slow', '400');
  const began = performance.now();
  await readBytes(device, 0, 512);
  t.true(performance.now() - began > 200);
  t.regex((await site.run(['fault', 'sda', 'errors', '101'])).stderr, /from 0 to 100/);
});

test.serial(
  'a drill reports each measure with its config line, and fails on a broken limit or a dropped write',
  async (t) => {
    const folder = tempFolder(t);
    writeFileSync(
      `${folder}/m.conf`,
      `${defaults('polling_interval 1', `wwids_file ${folder}/wwids`)}devices {\ndevice {\nvendor ACME\nproduct Box\nfast_io_fail_tmo 1\nfailback immediate\n}\n}\n`,
    );
    writeFileSync(
      `${folder}/mine`,
      'scenario <strict>\r\nfreeze active\r\nawait-failed active\r\nlimit stall 100ms\r\n',
    );
    const options =
      '--conf m.conf --vendor ACME --product Box --scenario kill,mine,dropped-writes --html r.html --junit r.xml --json';
    const { status, stdout } = await dmstack(['failover', 'test', ...options.split(' ')], { cwd: folder });
    const [kill, strict, dropped] = JSON.parse(stdout).scenarios;
    t.is(status, 1);
    t.like(kill, {
      passed: true,
      measures: {
        failed: { value: 0 },
        lost: { value: 0 },
        failback: { governedBy: { value: 'immediate', source: 'm.conf:10' } },
      },
    });
    t.true(kill.measures.failback.value > 0 && kill.timeline.bytesByPath.sdb.some(Boolean));
    t.like(strict, {
      passed: false,
      measures: { stall: { held: false, governedBy: { source: 'm.conf:9' } }, wrong: { value: 0 }, lost: { value: 0 } },
    });
    t.true(!dropped.passed && dropped.measures.wrong.value > 0 && dropped.measures.lost.value > 0);
    t.regex(readFileSync(`${folder}/r.xml`, 'utf8'), /tests="3" failures="2"/);
    t.regex(readFileSync(`${folder}/r.html`, 'utf8'), /&#60;strict&#62;.*<svg/);
    t.throws(() => readFileSync(`${folder}/wwids`), { code: 'ENOENT' });
    writeFileSync(`${folder}/mine`, 'kil active\n');
    t.regex(
      (await dmstack(['failover', 'test', '--scenario', 'mine'], { cwd: folder })).stderr,
      /mine:1: .*did you mean "kill"/,
    );
  },
);
