import { defaults, pathSections, Site } from '../test/support/site.js';
import { eventually, MiB, sleep } from '../test/support/system.js';
import { fio, report } from './tools.js';

const TIMEOUT_SECONDS = 1;
const LOAD = '--rw=randrw --bs=4k --iodepth=8 --time_based';

/** The map `lun0` over two nbdkit gateways. `filters` go on the second. */
async function twoPaths(t, selector, [filter, parameters] = [[], []]) {
  const site = new Site(t);
  const disk = site.image('disk.img', 256 * MiB);
  const startGateway = (name) => site.gateway(name, 'file', disk);
  const gateways = {
    sda: await startGateway('sda'),
    sdb: await site.gateway('sdb', ...filter, 'file', disk, ...parameters),
  };
  const conf = defaults('path_grouping_policy multibus', `path_selector "${selector} 0"`, 'polling_interval 1');
  await site.configure(pathSections(['sda', 'sdb'], `wwid = lun0\ntimeout = ${TIMEOUT_SECONDS}`), conf).start();
  const isBack = (name) => eventually(async () => (await site.pathStates())[name] === 'active');
  return { site, gateways, startGateway, isBack, uri: site.uri('lun0') };
}

export async function stalls(t) {
  const { uri, gateways, startGateway, isBack } = await twoPaths(t, 'round-robin');
  const worstWith = async (harm) =>
    (await Promise.all([fio(uri, `${LOAD} --runtime=3`), sleep(1200).then(harm)]))[0].worstMs;
  const calm = await worstWith(() => {});
  const kills = [];
  const freezes = [];
  for (let round = 0; round < 4; round++) {
    kills.push(await worstWith(() => gateways.sda.kill()));
    gateways.sda = await startGateway('sda');
    await isBack('sda');
    freezes.push(await worstWith(() => gateways.sda.child.kill('SIGSTOP')));
    gateways.sda.child.kill('SIGCONT');
    await isBack('sda');
  }
  report(
    'longest stall when a gateway is killed, worst of 4',
    Math.max(...kills),
    'ms',
    { atMost: 50 },
    `${calm.toFixed(0)} ms with no fault`,
  );
  report('when one freezes, past its timeout, worst of 4', Math.max(...freezes) - 1000 * TIMEOUT_SECONDS, 'ms', {
    atMost: 100,
  });

  const iopsOf = async (selector) => {
    const slow = await twoPaths(t, selector, [['--filter=delay'], ['rdelay=10ms', 'wdelay=10ms']]);
    return (await fio(slow.uri, `${LOAD} --runtime=3`)).iops;
  };
  const roundRobin = await iopsOf('round-robin');
  for (const selector of ['queue-length', 'service-time']) {
    report(`${selector} against round-robin, one path 10 ms slower`, (await iopsOf(selector)) / roundRobin, 'x', {
      atLeast: 3,
    });
  }
}

export async function history(t) {
  const lone = '--rw=randread --bs=4k --iodepth=1 --time_based';
  const iopsOf = async (selector) => {
    const { uri } = await twoPaths(t, selector, [['--filter=delay'], ['rdelay=10ms']]);
    return (await fio(uri, `${lone} --runtime=3`)).iops;
  };
  const ratio = (await iopsOf('historical-service-time')) / (await iopsOf('round-robin'));
  report(
    'historical-service-time against round-robin, at depth 1',
    ratio,
    'x',
    { atLeast: 5 },
    'one path 10 ms slower',
  );

  const { site, uri } = await twoPaths(t, 'historical-service-time');
  const before = (await fio(uri, `${lone} --runtime=2`)).iops;
  await site.output('fault', 'sdb', 'slow', '10');
  await fio(uri, `${lone} --runtime=2`);
  await site.output('fault', 'sdb', 'clear');
  await site.output('fault', 'sda', 'slow', '2');
  const after = (await fio(uri, `${lone} --runtime=2`)).iops;
  report(
    'its speed in the 2 s after the slow path has become the faster',
    after / before,
    'x',
    { atLeast: 0.5 },
    'of that with no slow path',
  );
}

export async function kills(t) {
  const { site, uri, gateways, startGateway, isBack } = await twoPaths(t, 'round-robin');
  let killed = 0;
  let passes = 0;
  let failedPasses = 0;
  const verifying = async () => {
    for (; killed < 1000; passes++) {
      await fio(
        uri,
        `--rw=randwrite --bsrange=512-64k --iodepth=32 --verify=crc32c --loops=4 --randseed=${passes}`,
      ).catch(() => failedPasses++);
    }
  };
  const killing = async () => {
    for (; killed < 1000; killed++) {
      const name = killed % 2 ? 'sda' : 'sdb';
      await gateways[name].kill();
      gateways[name] = await startGateway(name);
      await eventually(() => site.client.multipathd(`reinstate path ${name}`).catch(() => false));
      await isBack(name);
    }
  };
  await Promise.all([verifying(), killing()]);
  report('failed passes of fio --verify during 1,000 path kills', failedPasses, `of ${passes}`, { atMost: 0 });
}
