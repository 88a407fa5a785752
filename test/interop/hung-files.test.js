// Files on a FUSE mount whose server stops answering, as on a stuck NFS mount.
import { existsSync, mkdirSync, readFileSync, writeFileSync } from 'node:fs';
import { A, B, Life, volumeOn } from '../support/life.js';
import { defaults, readBytes } from '../support/site.js';
import { eventually, MiB, run, sleep, start } from '../support/system.js';
import { testWith } from '../support/test-with.js';

const TOOLS = ['nbdkit', 'nbdcopy', 'nbdfuse', 'fusermount3'];

/** A file with a page cache of its own, over `image`. */
async function mountOver(site, name, image) {
  const { child } = await site.serve(name, image);
  const folder = site.file(name);
  const pidFile = site.file(`${name}.mounted`);
  mkdirSync(folder);
  const mount = start('nbdfuse', ['-P', pidFile, `${folder}/disk`, site.gatewayUri(name)]);
  site.t.teardown(() => mount.kill().then(() => run('fusermount3', ['-uz', folder])));
  await eventually(() => existsSync(pidFile) || !mount.running);
  const [hang, answer] = ['SIGSTOP', 'SIGCONT'].map((signal) => () => child.kill(signal));
  return { path: `${folder}/disk`, hang, answer };
}

/** A daemon cannot end while one of its threads waits for the mount, and teardowns run last first. */
async function started(site, file) {
  const starting = site.start();
  site.t.teardown(file.answer);
  await starting;
}

async function failoverMap(t) {
  const site = new Life(t);
  const image = site.image('disk.img', 64 * MiB);
  const files = [await mountOver(site, 'a', image), await mountOver(site, 'b', image)];
  const paths = files.map(({ path }, i) => `[path.sd${'ab'[i]}]\nuri = ${path}\nwwid = lun0\ntimeout = 1\n`);
  const settings = ['user_friendly_names yes', 'path_grouping_policy failover', 'polling_interval 1'];
  await started(site.configure(paths.join(''), defaults(...settings)), files[0]);
  await site.untilPathsActive();
  return { site, image, files, map: await site.open('mpatha') };
}

testWith(TOOLS, 'a file path that hangs fails over, and its late write does not stay on newer data', async (t) => {
  const { site, image, files, map } = await failoverMap(t);
  files[0].hang();
  await map.write(MiB, A);
  await map.write(MiB, B).then(() => map.flush());
  t.deepEqual(await site.pathStates(), { sda: 'failed', sdb: 'active' });
  files[0].answer();
  await eventually(async () => (await site.pathStates()).sda === 'active');
  await map.flush();
  t.true(B.equals(await readBytes(map, MiB, MiB)));
  t.true(B.equals(readFileSync(image).subarray(MiB, 2 * MiB)));
});

testWith(TOOLS, 'no path of a map reads from a page cache of its own', async (t) => {
  const { site, map } = await failoverMap(t);
  await map.write(0, A).then(() => map.flush());
  await readBytes(map, 0, MiB);
  await site.output('multipathd', 'switch', 'map', 'mpatha', 'group', '2');
  await map.write(0, B).then(() => map.flush());
  await site.output('multipathd', 'switch', 'map', 'mpatha', 'group', '1');
  t.true(B.equals(await readBytes(map, 0, MiB)));
});

async function besideVolume(t) {
  const site = new Life(t);
  const file = await mountOver(site, 'slow', site.image('slow.img', 64 * MiB));
  await started(site.configure(volumeOn(site.image('disk.img', 128 * MiB))), file);
  await site.create({ slow: `0 131072 linear ${file.path} 0` });
  return { site, file };
}

testWith(TOOLS, 'a file that hangs holds up no other device, no command and no stop', async (t) => {
  const { site, file } = await besideVolume(t);
  writeFileSync(site.file('source'), A);
  file.hang();
  const copy = start('nbdcopy', ['--request-size=4096', site.file('source'), site.uri('slow')]);
  t.teardown(() => copy.kill());
  await sleep(200);
  await site.put('data', 0, A);
  await site.create({ nothing: '0 8 zero' });
  await eventually(async () => /does not answer/.test((await site.run(['status'])).stdout));
  await site.put('data', MiB, B);
  const stopping = site.daemon.kill('SIGTERM');
  // The process lingers until the mount answers, but its work is done once its first thread has ended.
  await eventually(
    () => !site.daemon.running || /^State:\s+Z/m.test(readFileSync(`/proc/${site.daemon.child.pid}/status`, 'utf8')),
  );
  file.answer();
  await stopping;
  await site.start();
  t.true(await site.holds('data', MiB, B));
  t.is((await site.client.volumeStatistics('data')).completeRecoveries, 0);
});

testWith(TOOLS, 'a file that hangs at the start keeps no other device down, and joins once it answers', async (t) => {
  const { site, file } = await besideVolume(t);
  await site.put('slow', 0, A);
  await site.daemon.kill('SIGTERM');
  file.hang();
  await started(site, file);
  await site.put('data', 0, B);
  t.is((await site.run(['status'])).status, 1);
  file.answer();
  await site.untilWell();
  t.true(await site.holds('slow', 0, A));
});
