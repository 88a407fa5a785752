// What dmstack is for, with real processes and no peers.
import test from 'ava';
import { randomBytes } from 'node:crypto';
import { Life, volumeOn } from '../../support/life.js';
import { defaults, pathSections, readBytes } from '../../support/site.js';
import { eventually, MiB, startUntilReady } from '../../support/system.js';

const BLOCK = 65_536;

test('a volume over two paths keeps what was flushed, through kill -9 of a gateway and of the daemon', async (t) => {
  const site = new Life(t);
  const disk = site.image('disk.img', 256 * MiB);
  const gateway = (name) => startUntilReady(t, ['gateway', disk, '--socket', site.file(`${name}.sock`)]);
  const [first, second] = await Promise.all(['sda', 'sdb'].map(gateway));
  const balanced = defaults('path_grouping_policy multibus', 'path_selector "round-robin 0"', 'polling_interval 1');
  await site.configure(pathSections(['sda', 'sdb']) + volumeOn('lun0'), balanced).start();
  t.deepEqual(await site.pathStates(), { sda: 'active', sdb: 'active' });

  const volume = await site.open('data');
  const flushed = [];
  let failure;
  async function writeOn() {
    for (;;) {
      // Every other block is a duplicate.
      const block = flushed.length % 2 ? flushed.at(-1) : randomBytes(BLOCK);
      await volume.write(flushed.length * BLOCK, block);
      await volume.flush();
      flushed.push(block);
    }
  }
  const load = writeOn().catch((error) => (failure = error));
  async function writeMore() {
    const goal = flushed.length + 32;
    await eventually(() => failure || flushed.length >= goal);
    t.is(failure, undefined);
  }
  await writeMore();
  await first.kill('SIGKILL');
  await eventually(async () => (await site.pathStates()).sda === 'failed');
  await writeMore();
  await site.restart(() => load, 'SIGKILL');

  const written = flushed.length * BLOCK;
  const again = await site.open('data');
  for (const [i, block] of flushed.entries()) t.true(block.equals(await readBytes(again, i * BLOCK, BLOCK)), `${i}`);
  const { physicalBytesUsed } = await site.client.volumeStatistics('data');
  t.true(physicalBytesUsed < 0.75 * written, `${physicalBytesUsed} of ${written}`);
  await again.close();
  t.is((await site.daemon.kill('SIGTERM')).status, 0);
  await second.kill('SIGTERM');
  t.regex(await site.output('vdo', 'check', disk), /sound/);
});
