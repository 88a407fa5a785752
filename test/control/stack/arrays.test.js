// Arrays in a real daemon, whose members go, return and are swapped around its restarts.
import { readFileSync, renameSync } from 'node:fs';
import { A, B, Life } from '../../support/life.js';
import { eventually, MiB } from '../../support/system.js';
import { testWith } from '../../support/test-with.js';

/** Each member is a gateway that holds its metadata and its data, as under LVM. */
async function mirrored(t, kind) {
  const site = await new Life(t).configure('[metrics]\nlisten = 0\n').start();
  const images = [0, 1].map((i) => site.image(`${i}.img`, 17 * MiB));
  const serve = (i) => site.serve(`g${i}`, images[i]);
  const gateways = [await serve(0), await serve(1)];
  for (const i of [0, 1])
    await site.create({
      [`meta${i}`]: `0 2048 linear ${site.gatewayUri(`g${i}`)} 0`,
      [`data${i}`]: `0 32768 linear ${site.gatewayUri(`g${i}`)} 2048`,
    });
  const [meta, data] = ['meta', 'data'].map((name) => [0, 1].map((i) => `/dev/mapper/${name}${i}`));
  await site.create({
    r:
      kind === 'raid1'
        ? `0 32768 raid raid1 1 0 2 ${meta[0]} ${data[0]} ${meta[1]} ${data[1]}`
        : `0 32768 mirror disk 2 ${site.image('log', MiB)} 1024 2 ${data[0]} 0 ${data[1]} 0 2 handle_errors keep_log`,
  });
  await site.untilWell();
  // The end of a sync is recorded a moment after it shows, and a kill in between rightly leaves a leg untrusted.
  await site.restart();
  await site.put('r', 0, A);
  const dataOf = (i) => readFileSync(images[i]).subarray(MiB);
  return { site, images, gateways, serve, dataOf };
}

const untilState = (site, state) => eventually(async () => (await site.item('r'))?.state === state);

for (const kind of ['raid1', 'mirror']) {
  testWith(['nbdkit'], `${kind} starts without a member, which catches up when it returns`, async (t) => {
    const { site, gateways, serve, dataOf } = await mirrored(t, kind);
    await site.restart(() => gateways[0].kill(), 'SIGKILL');
    await untilState(site, 'degraded');
    t.true(await site.holds('r', 0, A));
    await site.put('r', 0, B);
    const metrics = await (await fetch(`http://${/metrics on (\S+)/.exec(site.daemon.stderr)[1]}/metrics`)).text();
    t.regex(metrics, /^dmstack_array_members{array="r"} 2$.*^dmstack_array_members_in_sync{array="r"} 1$/ms);
    t.regex(await site.output('top', '--once'), /^r +idle +1\/2/m);
    await serve(0);
    t.true(await site.holds('r', 0, B));
    await site.untilWell();
    await site.restart();
    t.true(dataOf(0).equals(dataOf(1)) && dataOf(0).subarray(0, MiB).equals(B));
  });

  testWith(['nbdkit'], `${kind} is not served from a stale member alone`, async (t) => {
    const { site, gateways, serve } = await mirrored(t, kind);
    await gateways[0].kill();
    await site.put('r', 0, B);
    await site.restart(() => gateways[1].kill().then(() => serve(0)), 'SIGKILL');
    await eventually(async () => /(member|leg) 1/.test((await site.item('r')).cause));
    t.false((await site.names()).includes('r'));
    await serve(1);
    await site.untilWell();
    t.true(await site.holds('r', 0, B));
  });

  testWith(['nbdkit'], `${kind} leaves a swapped disk alone, and rebuilds on it once it is accepted`, async (t) => {
    const { site, images, gateways, serve, dataOf } = await mirrored(t, kind);
    await site.restart(async () => {
      await gateways[0].kill();
      renameSync(site.image('blank', 17 * MiB), images[0]);
      await serve(0);
    });
    await untilState(site, 'degraded');
    await site.put('r', 2 * MiB, B);
    t.false(readFileSync(images[0]).some(Boolean));
    for (const name of ['data0', 'meta0']) await site.output('accept', name);
    t.true(await site.holds('r', 0, A));
    await site.untilWell();
    await site.restart();
    t.true(dataOf(0).equals(dataOf(1)) && dataOf(0).subarray(0, MiB).equals(A));
  });
}
