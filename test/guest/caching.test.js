import { cpSync, readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { fileURLToPath } from 'node:url';
import { GUEST_TOOLS, runInGuest } from '../support/guest.js';
import { A, B, Life } from '../support/life.js';
import { MiB, run, succeed } from '../support/system.js';
import { testWith } from '../support/test-with.js';

const ROOT = fileURLToPath(new URL('../..', import.meta.url));
const NEEDED = ['package.json', 'dist/core', 'dist/native', 'test/guest/zoned-disk.js'];

testWith(
  [...GUEST_TOOLS, 'thin_check'],
  'Linux reads our dirty caches, eras and zoned disk, and we read what it wrote there',
  async (t) => {
    const site = await new Life(t).start();
    const images = (name, ...parts) => parts.map((part) => site.image(`${name}.${part}`, 4 * MiB)).join(' ');
    const cache = (name, features) => `0 8192 cache ${images(name, 'meta', 'fast', 'origin')} 64 ${features} smq 0`;
    const tables = {
      stopped1: cache('stopped1', '0'),
      stopped2: cache('stopped2', '1 metadata2'),
      killed1: cache('killed1', '0'),
      killed2: cache('killed2', '1 metadata2'),
      writes: `0 8192 writecache s ${images('writes', 'origin', 'fast')} 4096 0`,
      eras: `0 8192 era ${images('eras', 'meta', 'origin')} 128`,
    };
    for (const [name, table] of Object.entries(tables)) {
      await site.client.create(name, table);
      await (table.includes(' cache ') ? site.putDirty(name, 0, A) : site.put(name, 0, A));
      if (name.startsWith('stopped')) await site.client.remove(name);
      if (name !== 'eras') t.false(readFileSync(site.file(`${name}.origin`)).some(Boolean), `${name} is not dirty`);
    }
    await site.daemon.kill('SIGKILL');
    const lines = Object.entries(tables).map(([name, table]) => `${name} ${table.replaceAll(site.dir, '/share')}\n`);
    for (const [name, bytes] of Object.entries({ list: lines.join(''), A, B })) writeFileSync(site.file(name), bytes);
    for (const name of NEEDED) cpSync(join(ROOT, name), site.file(name), { recursive: true });
    cpSync(join(ROOT, 'node_modules/@node-rs'), site.file('node_modules/@node-rs'), { recursive: true });
    cpSync(process.execPath, site.file('node'), { dereference: true });
    t.regex(await runInGuest(t, 'caching.sh', site.dir), /^zoned is sound$/m);

    t.regex(
      await succeed(run('era_invalidate', ['--written-since', '1', site.file('eras.meta')])),
      /begin="0" end = "32"/,
    );
    const after = await new Life(t).start();
    for (const [name, table] of Object.entries(tables)) {
      await after.client.create(name, table);
      t.true((await after.holds(name, 0, A)) && (await after.holds(name, MiB, B)), name);
    }
  },
);
