// Failover against Linux's own NVMe target, on a map that does not queue.
import { randomBytes } from 'node:crypto';
import { GUEST_TOOLS, startNvmet } from '../support/guest.js';
import { Life } from '../support/life.js';
import { defaults, readBytes } from '../support/site.js';
import { eventually, MiB, run, sleep } from '../support/system.js';
import { testWith } from '../support/test-with.js';

const FIO =
  '--name=v --ioengine=nbd --rw=randwrite --bsrange=512-64k --iodepth=8 --size=2M --verify=crc32c --verify_backlog=16 --verify_state_save=0';

/** Runs fio again and again. `stop` resolves with the exit codes. */
function keepVerifying(uri) {
  let isStopping = false;
  const codes = (async () => {
    const results = [];
    while (!isStopping)
      results.push(await run('fio', [...FIO.split(' '), `--uri=${uri}`, `--randseed=${results.length}`]));
    return results.map(({ status, stderr }) => status && stderr);
  })();
  return {
    stop: () => {
      isStopping = true;
      return codes;
    },
  };
}

testWith(
  [...GUEST_TOOLS, 'fio'],
  'fio sees no error through every ANA state, a lost port, a resize and a namespace that comes and goes',
  async (t) => {
    const site = new Life(t);
    const { ports, tell } = await startNvmet(t);
    const found = await site.output('discover', ...ports.map((port) => `nvme+tcp://127.0.0.1:${port}`));
    t.regex(
      found,
      /^(; NVME Linux, 256M, WWID uuid\.6d6f1c3e-5a0b-4c57-9d11-000000000001\n.*\nuri = .*array\/1\n\n){2}$/,
    );
    const portals = `nvme+tcp://127.0.0.1:${ports[0]}?header_digest=crc32c&data_digest=crc32c nvme+tcp://127.0.0.1:${ports[1]}`;
    const sections = `[array.nvmet]
portals = ${portals}
timeout = 20
`;
    const settings = ['user_friendly_names yes', 'polling_interval 1', 'no_path_retry fail', 'auto_resize grow_only'];
    await site.configure(sections, defaults(...settings)).start();
    const paths = () => site.client.multipathd('show paths raw format "%t %p"');
    const shows = (pattern) =>
      eventually(async () => pattern.test(await paths())).catch(async () => {
        throw new Error(`not ${pattern} but ${await paths()}\n${site.daemon.stderr}`);
      });
    await shows(/^active 50\nactive 10\n/);
    t.regex(await site.output('multipath', '-ll'), /NVME,Linux\n.*hwhandler='0'.*\n.*prio=50 status=active/);
    const load = keepVerifying(site.client.uri('mpatha'));
    t.teardown(load.stop);

    for (const [line, pattern] of [
      ['ana 1 non-optimized; ana 2 optimized', /^active 10\nactive 50\n/],
      ['ana 2 change', /^active 10\n\w+ 1\n/],
      ['ana 2 inaccessible; ana 1 change; sleep 1; ana 1 optimized', /^active 50\nactive 1\n/],
      ['ana 1 inaccessible; sleep 1; ana 2 optimized', /^active 1\nactive 50\n/],
      ['ana 1 optimized; sleep 1; ana 2 persistent-loss', /^active 50\nfailed 0\n/],
      ['ana 2 non-optimized', /^active 50\nactive 10\n/],
      ['unplug 1', /^failed \d+\nactive 10\n/],
      ['plug 1', /^active 50\nactive 10\n/],
      ['resize 512M', /^active 50\nactive 10\n/],
    ]) {
      await sleep(300);
      await tell(line);
      await shows(pattern);
    }
    await eventually(async () => (await site.client.table('mpatha'))[0].length === (512 * MiB) / 512);
    await tell('truncate -s 8M /tmp/more; losetup /dev/loop1 /tmp/more; more=$namespace/../2; mkdir $more');
    await tell('printf /dev/loop1 > $more/device_path; echo 1 > $more/enable');
    await eventually(async () => (await site.names()).includes('mpathb'));
    await tell('echo 0 > $more/enable');
    await eventually(async () => !(await site.names()).includes('mpathb'));
    const results = await load.stop();
    t.deepEqual(results.filter(Boolean), []);

    const device = await site.open('mpatha');
    const bytes = randomBytes(3 * MiB);
    await device.write(400 * MiB, bytes);
    await device.writeZeroes(400 * MiB, MiB, true);
    await device.discard(401 * MiB, MiB).then(() => device.flush());
    t.true(bytes.fill(0, 0, 2 * MiB).equals(await readBytes(device, 400 * MiB, 3 * MiB)));
    await site.restart();
    t.true(await site.holds('mpatha', 400 * MiB, bytes));
  },
);
