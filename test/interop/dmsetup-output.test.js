import { writeFileSync } from 'node:fs';
import { Site } from '../support/site.js';
import { MiB } from '../support/system.js';
import { testWith } from '../support/test-with.js';

const QUERIES = [
  ...[
    'ls',
    'ls --tree -o ascii',
    'ls --tree -o ascii,inverted,open,rw,active,uuid,blkdevname',
    'ls --target linear',
    'ls -o blkdevname',
  ],
  ...[
    'info',
    'info -c',
    'info -j 253 -m 1',
    'info -u U-1',
    'info -c --noheadings --separator , -o +suspended -O -minor',
    'info -c -o name,open --rows',
  ],
  'info -c -o name,devno,tables_loaded,readonly,device_count,devs_used,blkdevs_used,names_using_dev,subsystem,mangled_name',
  ...[
    'deps',
    'deps -o devname two',
    'table',
    'table --concise',
    'table one two',
    'status --target zero',
    'status -v one',
    'targets',
  ],
];

testWith(['dmsetup'], 'our dmsetup prints what the real one prints', async (t) => {
  const site = await new Site(t).start();
  site.image('a.img', MiB);
  writeFileSync(site.file('table'), '\ufeff# two lines\r\n0 8 linear /dev/mapper/one 0\r\n8\t8 zero');
  await site.run(['exec', 'dmsetup', 'create', 'one', '-u', 'U-1', '--table', '0 100 linear a.img 0'], {
    cwd: site.dir,
  });
  await site.output('dmsetup', 'create', 'two', site.file('table'));
  await site.output('dmsetup', 'create', 'a name', '--readonly', '--table', '0 8 error');
  for (const query of QUERIES)
    t.is(
      await site.output('dmsetup', ...query.split(' ')),
      await site.output('exec', 'dmsetup', ...query.split(' ')),
      query,
    );
});

for (const tool of [['dmsetup'], ['exec', 'dmsetup']]) {
  testWith(
    tool.slice(1),
    `${tool.join(' ')} remove --force fails queued requests, and remove_all empties the stack`,
    async (t) => {
      const site = await new Site(t).start();
      await site.client.create('m', '0 8 multipath 1 queue_if_no_path 0 0 0');
      await site.client.create('top', '0 8 linear /dev/mapper/m 0');
      const device = await site.open('top');
      const read = t.throwsAsync(device.read(0, Buffer.alloc(512)), { code: 'EIO' });
      t.regex((await site.run([...tool, 'remove', '--force', 'm'])).stderr, /in use by top/);
      await read;
      await device.close();
      await site.output(...tool, 'remove', '--retry', 'top');
      await site.output(...tool, 'remove_all');
      t.deepEqual(await site.client.list(), []);
    },
  );
}
