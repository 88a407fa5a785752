import { writeFileSync } from 'node:fs';
import { GUEST_TOOLS, runInGuest } from '../support/guest.js';
import { A, B, Life } from '../support/life.js';
import { eventually, MiB } from '../support/system.js';
import { testWith } from '../support/test-with.js';

const SHARE = 2 * MiB;
/** Type, members, those that hold data, and options. */
const ARRAYS = [
  ['raid1', 2, 1, ''],
  // With the format far, Linux 6.12 leaves half of a returning member stale, also in arrays of its own.
  ['raid10', 4, 2, ' raid10_format offset'],
  ['raid5_ls', 3, 2, ''],
  ['raid6_nc', 4, 2, ''],
];

testWith(
  GUEST_TOOLS,
  'Linux opens our arrays and journals, also degraded and after a kill, and we open what it wrote',
  async (t) => {
    const site = await new Life(t).start();
    const whole = {};
    const short = {};
    for (const [type, count, data, options] of ARRAYS)
      for (const [tables, name] of [
        [whole, type],
        [short, `${type}-short`],
      ]) {
        const members = Array.from({ length: count }, (_, i) => [`${name}.meta${i}`, `${name}.data${i}`]);
        const files = members.map(([meta, image]) => `${site.image(meta, MiB)} ${site.image(image, SHARE)}`);
        const words = `128 region_size 512${options}`;
        const table = () =>
          `0 ${(data * SHARE) / 512} raid ${type} ${words.split(' ').length} ${words} ${count} ${files.join(' ')}`;
        await site.client.create(name, table());
        await site.untilWell();
        await eventually(async () => !(await site.item(name)).sync);
        if (tables === short) {
          const absent = files.splice(0, 1, '- -');
          await site.client.replace(name, table());
          await site.put(name, 0, A);
          await site.client.remove(name);
          tables[name] = table();
          // With its stale member, which Linux must rebuild.
          files[0] = absent[0];
          tables[`${name}-back`] = table();
        } else {
          await site.put(name, 0, A);
          tables[name] = table();
          if (type !== 'raid1') await site.client.remove(name);
        }
      }
    // Buffers of several pages corrupt the memory of a guest whose loop devices are on the shared folder.
    const others = {
      journal: `0 4096 integrity ${site.image('journal', 16 * MiB)} 0 - J 4 internal_hash:sha256 journal_sectors:8192 fix_padding buffer_sectors:8`,
      bitmap: `0 4096 integrity ${site.image('bitmap', 16 * MiB)} 0 - B 3 internal_hash:crc32c block_size:4096 buffer_sectors:8`,
      mirror: `0 4096 mirror disk 2 ${site.image('log', MiB)} 128 2 ${site.image('leg0', SHARE)} 0 ${site.image('leg1', SHARE)} 0`,
    };
    await site.create(others);
    for (const name of Object.keys(others)) await site.put(name, 0, Buffer.concat([A, A]));
    await site.daemon.kill('SIGKILL');
    const tables = { ...whole, ...short, ...others };
    const lines = Object.entries(tables).map(([name, table]) => `${name} ${table.replaceAll(site.dir, '/share')}\n`);
    for (const [name, bytes] of Object.entries({ list: lines.join(''), A, B })) writeFileSync(site.file(name), bytes);
    await runInGuest(t, 'redundancy.sh', site.dir);

    const after = await new Life(t).start();
    for (const [name, table] of Object.entries(tables)) {
      if (name.endsWith('-short')) continue;
      await after.client.create(name, table);
      t.true((await after.holds(name, 0, A)) && (await after.holds(name, MiB, B)), name);
      if (table.includes(' raid ')) {
        await after.client.message(name, 'check');
        await eventually(async () => !(await after.item(name)).sync);
        t.regex((await after.client.status(name))[0].parameters, / A+ \S+ idle 0 /);
      }
    }
  },
);
