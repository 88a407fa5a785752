// Caches and era devices in a real daemon.
import { readFileSync, renameSync, writeFileSync } from 'node:fs';
import test from 'ava';
import { openNbd } from '../../support/site.js';
import { A, B, Life } from '../../support/life.js';
import { MiB, run, succeed } from '../../support/system.js';
import { testWith } from '../../support/test-with.js';

async function dirtyCache(t, kind) {
  const site = await new Life(t).configure('[metrics]\nlisten = 0\n').start();
  const fast = site.image('fast', 8 * MiB);
  const metadata = site.image('metadata', 4 * MiB);
  await site.create({
    slow: `0 32768 linear ${site.image('slow', 16 * MiB)} 0`,
    c:
      kind === 'cache'
        ? `0 32768 cache ${metadata} ${fast} /dev/mapper/slow 64 0 smq 0`
        : `0 32768 writecache s /dev/mapper/slow ${fast} 4096 0`,
  });
  await (kind === 'cache' ? site.putDirty('c', 0, A) : site.put('c', 0, A));
  return { site, fast, metadata };
}

const SPOILERS = {
  missing: (file) => renameSync(file, `${file}.away`),
  blank: (file) => writeFileSync(file, Buffer.alloc(8 * MiB)),
  swapped: (file) => writeFileSync(file, Buffer.concat(Array(8).fill(B))),
};

for (const kind of ['cache', 'writecache']) {
  test(`[full] neither a ${kind} nor its origin is served while the fast device is missing, blank or swapped`, async (t) => {
    const { site, fast } = await dirtyCache(t, kind);
    for (const [i, [how, spoil]] of Object.entries(SPOILERS).entries()) {
      let right;
      await site.restart(
        () => {
          right = readFileSync(fast);
          return spoil(fast);
        },
        i % 2 ? 'SIGTERM' : 'SIGKILL',
      );
      t.false((await site.item('c')).well, how);
      await t.throwsAsync(site.open('c'), { code: 'ENODEV' });
      await t.throwsAsync(site.open('slow'), { message: /may lack writes that the (write)?cache c holds/ });
      const { major, minor } = await site.client.info('slow');
      const asNode = openNbd(t, `nbd+unix:///${major}:${minor}?socket=${site.file('disks.sock')}`);
      await t.throwsAsync(asNode, { message: /may lack writes/ });
      if (how === 'missing') renameSync(`${fast}.away`, fast);
      else writeFileSync(fast, right);
      await site.untilWell();
      t.true(await site.holds('c', 0, A), how);
    }
  });

  test(`[full] status, top and the metrics show the hits and dirty bytes of a ${kind}`, async (t) => {
    const { site } = await dirtyCache(t, kind);
    await site.holds('c', 0, A);
    t.regex(await site.output('status'), /running, 1(\.0)?\s?M\w* dirty, 100% read hits/);
    t.regex(await site.output('top', '--once'), /^CACHE .*\nc /m);
    const metrics = await (await fetch(`http://${/metrics on (\S+)/.exec(site.daemon.stderr)[1]}/metrics`)).text();
    t.regex(
      metrics,
      /^dmstack_cache_read_hits_total{cache="c"} [1-9].*^dmstack_cache_dirty_bytes{cache="c"} 1048576$/ms,
    );
  });
}

test('a cache whose metadata is blank is not formatted anew', async (t) => {
  const { site, metadata } = await dirtyCache(t, 'cache');
  await site.restart(() => writeFileSync(metadata, Buffer.alloc(4 * MiB)));
  t.false((await site.item('c')).well);
  t.false(readFileSync(metadata).some(Boolean));
});

testWith(['nbdinfo', 'qemu-img'], 'nbdinfo and qemu read what changed since an era, across a kill', async (t) => {
  const site = await new Life(t).start();
  await site.create({ e: `0 16384 era ${site.image('metadata', 4 * MiB)} ${site.image('disk', 8 * MiB)} 128` });
  await site.put('e', 0, A);
  await site.client.message('e', 'checkpoint');
  await site.put('e', 4 * MiB, B);
  await site.restart(undefined, 'SIGKILL');
  const changed = async (era) => {
    const map = JSON.parse(
      await succeed(run('nbdinfo', ['--json', `--map=qemu:dirty-bitmap:era-${era}`, site.uri('e')])),
    );
    return map.filter(({ type }) => type === 1).map(({ offset, length }) => [offset / MiB, length / MiB]);
  };
  t.deepEqual(await changed(1), [[0, 1], [4, 1]]); // prettier-ignore
  t.deepEqual([await changed(2), await changed(3)], [[[4, 1]], []]);
  await t.throwsAsync(changed(4), { message: /does not support metadata context/ });
  t.regex(
    await succeed(run('nbdinfo', [site.uri('e')])),
    /base:allocation\s+qemu:dirty-bitmap:era-3\s+qemu:dirty-bitmap:era-2/,
  );
  const image = `driver=nbd,export=e,server.type=unix,server.path=${site.file('nbd.sock')},x-dirty-bitmap=qemu:dirty-bitmap:era-2`;
  // qemu shows what is dirty as having no data.
  const map = JSON.parse(await succeed(run('qemu-img', ['map', '--output=json', '--image-opts', image])));
  t.deepEqual(
    map.filter(({ data }) => !data).map(({ start, length }) => [start / MiB, length / MiB]),
    [[4, 1]],
  );
  t.regex(await succeed(run('qemu-nbd', ['--list', '--socket', site.file('nbd.sock')])), /available meta contexts: 4/);
});
