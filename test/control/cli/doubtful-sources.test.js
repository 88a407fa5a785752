// An import takes all of its source as what it is, or fails.
import test from 'ava';
import { randomBytes } from 'node:crypto';
import { closeSync, openSync, readSync, writeFileSync, writeSync } from 'node:fs';
import { fileURLToPath } from 'node:url';
import { DmVdo } from '../../../dist/core/formats/dm-vdo/index.js';
import { FileDevice } from '../../../dist/core/transports/index.js';
import { Life } from '../../support/life.js';
import { MiB, run, succeed } from '../../support/system.js';
import { testWith } from '../../support/test-with.js';

/** Returns what was there. */
function overwrite(file, offset, bytes) {
  const fd = openSync(file, 'r+');
  const before = Buffer.alloc(bytes.length);
  readSync(fd, before, 0, bytes.length, offset);
  writeSync(fd, bytes, 0, bytes.length, offset);
  closeSync(fd);
  return before;
}

testWith(['nbdkit'], 'the last bytes of an export are imported, though they are no whole sector', async (t) => {
  const site = new Life(t);
  const content = randomBytes(MiB + 300);
  writeFileSync(site.file('from.img'), content);
  await site.serve('from', site.file('from.img'));
  const { table } = JSON.parse(await site.output('vdo', 'import', '--json', site.gatewayUri('from'), site.file('to')));
  await site.start();
  await site.client.create('v', table);
  t.true(await site.holds('v', 0, Buffer.concat([content], MiB + 4096)));
});

test('a volume without its first superblock is not taken for an image', async (t) => {
  const site = new Life(t);
  const old = site.file('old.img');
  writeFileSync(site.file('from.img'), randomBytes(MiB));
  await site.output('vdo', 'import', '--physical-size', '64M', site.file('from.img'), old);
  overwrite(old, 0, Buffer.alloc(512));
  t.regex((await site.run(['vdo', 'import', old, site.file('new.img')])).stderr, /first superblock is damaged/);
  await site.output('vdo', 'check', '--repair', old);
  t.regex(await site.output('vdo', 'import', old, site.file('new.img')), /verified the volume/);
});

test('[full] an import spares what was written over a volume that was never opened', async (t) => {
  const site = new Life(t);
  const to = site.file('to.img');
  writeFileSync(site.file('from.img'), randomBytes(MiB));
  writeFileSync(to, Buffer.alloc(64 * MiB));
  await site.output('vdo', 'format', to);
  overwrite(to, 0, Buffer.alloc(4096).fill('XFSB', 0, 4));
  t.regex((await site.run(['vdo', 'import', site.file('from.img'), to])).stderr, /not blank: it holds an XFS/);
});

testWith(['qemu-img'], 'a dm-vdo disk that has lost its geometry or a page of its map is refused', async (t) => {
  const site = new Life(t);
  const image = site.file('small.img');
  const recording = fileURLToPath(new URL('../../recordings/dm-vdo/small/disk.qcow2', import.meta.url));
  await succeed(run('qemu-img', ['convert', '-O', 'raw', recording, image]));
  const device = await FileDevice.open(image, { readOnly: true });
  const { roots, shift } = (await DmVdo.open(device)).layout;
  await device.close();
  for (const block of [0, roots.first - shift]) {
    const before = overwrite(image, block * 4096, Buffer.alloc(4096));
    t.regex((await site.run(['vdo', 'estimate', image])).stderr, /the dm-vdo disk is damaged/);
    overwrite(image, block * 4096, before);
  }
});

testWith(
  ['qemu-img'],
  'a crashed dm-vdo disk is refused if a page is gone that its journal does not explain',
  async (t) => {
    const site = new Life(t);
    const image = site.file('dirty.img');
    const recording = fileURLToPath(new URL('../../recordings/dm-vdo/dirty/disk.qcow2', import.meta.url));
    await succeed(run('qemu-img', ['convert', '-O', 'raw', recording, image]));
    const device = await FileDevice.open(image, { readOnly: true });
    const { map, layout } = await DmVdo.open(device);
    const { place } = map.pointerIn(await map.page(layout.roots.first), 0);
    await device.close();
    overwrite(image, (place - layout.shift) * 4096, Buffer.alloc(4096));
    t.regex((await site.run(['vdo', 'estimate', image])).stderr, /of its map is missing/);
  },
);
