// The daemon on Node's public streams alone.
import { randomBytes } from 'node:crypto';
import { readFileSync, writeFileSync } from 'node:fs';
import { checkRawSockets } from '../../../dist/core/protocols/wire/raw-socket.js';
import { Life } from '../../support/life.js';
import { pathSections } from '../../support/site.js';
import { MiB, run, succeed } from '../../support/system.js';
import { testWith } from '../../support/test-with.js';

/** A Node whose sockets no longer take a handle. */
const OTHER_NODE = `const net = require('node:net');
  net.Socket = class extends net.Socket { constructor({ handle, ...options } = {}) { super(options); } };`;

testWith(
  ['nbdkit', 'nbdcopy'],
  'without raw sockets, by choice or by a failed check, the same bytes arrive',
  async (t) => {
    t.true(await checkRawSockets());
    for (const isByChoice of [true, false]) {
      const site = new Life(t);
      const image = site.image('disk', 24 * MiB);
      const bytes = randomBytes(24 * MiB);
      writeFileSync(site.file('source'), bytes);
      writeFileSync(site.file('other.cjs'), OTHER_NODE);
      await site.serve('sda', image);
      const more = isByChoice
        ? { DMSTACK_SOCKETS: 'portable' }
        : { NODE_OPTIONS: `--require ${site.file('other.cjs')}` };
      await site.configure(pathSections(['sda'])).start({ env: { ...process.env, ...more } });
      t.regex(site.daemon.stderr, /sockets copy every byte/);
      await succeed(run('nbdcopy', ['--flush', site.file('source'), site.uri('lun0')]));
      await succeed(run('nbdcopy', [site.uri('lun0'), site.file('back')]));
      t.true(readFileSync(image).equals(bytes) && readFileSync(site.file('back')).equals(bytes));
      t.is((await site.daemon.kill('SIGTERM')).status, 0);
    }
  },
);
