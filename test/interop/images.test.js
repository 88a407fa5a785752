// Images beside QEMU, and block devices beside another way to the same disk: with the addon and without.
import { closeSync, existsSync, openSync, readFileSync } from 'node:fs';
import { fileURLToPath } from 'node:url';
import { Shell, nodeTest } from '../support/shell.js';
import { readBytes, Site } from '../support/site.js';
import { eventually, MiB, run, start, startUntilReady, succeed } from '../support/system.js';
import { fullTest, testWith } from '../support/test-with.js';

const NO_ADDON = `--require ${fileURLToPath(new URL('../support/no-addon.cjs', import.meta.url))}`;
const MODES = { 'with the addon': {}, 'without the addon': { env: { ...process.env, NODE_OPTIONS: NO_ADDON } } };
const QEMU = ['qemu-img', 'qemu-io'];
const hasLoops = process.getuid() === 0 && existsSync('/dev/loop-control');

async function heldByQemu(t, ...args) {
  const qemu = start('qemu-io', args, { keepsInput: true });
  t.teardown(() => qemu.kill());
  await eventually(() => qemu.stdout.includes('qemu-io>'));
  return qemu;
}

async function qemuIsRefused(t, image) {
  t.regex((await run('qemu-img', ['create', '-f', 'raw', image, '1M'])).stderr, /lock/);
  t.regex((await run('qemu-io', ['-f', 'raw', '-c', 'write 0 512', image])).stderr, /lock/);
}

/** The kernel detaches it when its last user has gone. */
async function loopOver(t, image, sectorSize) {
  const node = (await succeed(run('losetup', ['--find', '--show', '--sector-size', `${sectorSize}`, image]))).trim();
  const fd = openSync(node, 'r');
  t.teardown(() => closeSync(fd));
  await succeed(run('losetup', ['--detach', node]));
  return node;
}

for (const [mode, options] of Object.entries(MODES)) {
  testWith(QEMU, `QEMU and dmstack meet each other's locks, ${mode}`, async (t) => {
    const site = await new Site(t).start(options);
    const image = site.file('guest.qcow2');
    const create = (...args) => site.run(['dmsetup', 'create', ...args, '--table', `0 8 linear ${image} 0`]);
    await succeed(run('qemu-img', ['create', '-f', 'qcow2', image, '8M']));
    for (const format of ['raw', 'qcow2']) {
      const writer = await heldByQemu(t, '-f', format, image);
      t.regex((await create('a', '--readonly')).stderr, /has it locked/);
      t.regex((await site.run(['gateway', image], options)).stderr, /has it locked/);
      t.regex((await site.run(['vdo', 'check', '--repair', image], options)).stderr, /has it locked/);
      await writer.kill();
    }
    const reader = await heldByQemu(t, '-r', '-f', 'qcow2', image);
    await succeed(create('reads', '--readonly'));
    t.regex((await create('writes')).stderr, /has it locked/);
    await reader.kill();
    await succeed(create('writes'));
    await qemuIsRefused(t, image);
    await site.output('dmsetup', 'remove', 'reads', 'writes');
    await startUntilReady(t, ['gateway', image], options);
    await qemuIsRefused(t, image);
  });

  for (const sectorSize of [512, 4096]) {
    const title = `a table sees another's writes to its block device of ${sectorSize}-byte sectors, ${mode}`;
    if (!hasLoops) {
      fullTest.skip(`${title}: skipped, needs root and loop devices`, () => {});
      continue;
    }
    testWith(['losetup'], title, async (t) => {
      const site = await new Site(t).start(options);
      const image = site.image('lun.img', MiB);
      for (const name of ['a', 'b'])
        await site.client.create(name, `0 2048 linear ${await loopOver(t, image, sectorSize)} 0`);
      const a = await site.open('a');
      const b = await site.open('b');
      await readBytes(b, 0, MiB);
      const sectors = Array.from({ length: 16 }, (_, index) => Buffer.alloc(512, index + 1));
      await Promise.all(sectors.map((sector, index) => a.write(512 * (index + 1), sector)));
      await a.writeZeroes(1024, 512, true);
      sectors[1].fill(0);
      t.deepEqual(await readBytes(b, 512, 8192), Buffer.concat(sectors));
      t.deepEqual(readFileSync(image).subarray(512, 8704), Buffer.concat(sectors));
    });
  }
}

fullTest.serial('with neither the addon nor perl, an image is refused by name', async (t) => {
  const site = new Site(t);
  const env = { ...process.env, NODE_OPTIONS: NO_ADDON, PATH: site.dir };
  t.regex((await site.run(['gateway', site.image('disk.img', MiB)], { env })).stderr, /addon is missing, and perl/);
});

nodeTest(
  [...QEMU, 'losetup', 'flock'],
  'loop devices share an image, keep QEMU out, and leave flock free',
  async (t) => {
    const site = await new Shell(t).begin();
    await site.script(`
    truncate -s 8M part.img
    one=$(losetup --find --show part.img)
    two=$(losetup --find --show --offset 4M part.img)
    flock -n part.img true
    losetup -d $one
    not qemu-img create -f raw part.img 1M
    put A $two
    truncate -s 6M part.img
    not dd if=A of=$two conv=fsync
    losetup -c $two
    dd if=A of=$two conv=fsync
    losetup -d $two
    test -z "$(losetup -a)"
    qemu-img create -f raw part.img 1M
    not losetup --find d0.img 2> said
    grep 'not permitted' said`);
  },
);
