import test from 'ava';
import { mkdirSync, symlinkSync, writeFileSync } from 'node:fs';
import { regexProblem } from '../../dist/conf/text/posix-regex.js';
import { runCallout } from '../../dist/control/multipath/monitor/paths/callout.js';
import { readXml } from '../../dist/control/cli/tools/thin/xml-reader.js';
import { systemClock } from '../../dist/core/runtime/environment.js';
import { endpointFor } from '../../dist/core/transports/endpoints.js';
import { Site } from '../support/site.js';
import { MiB } from '../support/system.js';

const times = (count, make) => Array.from({ length: count }, (_, i) => make(i)).join('');
const CHECK = (file) => ['conf', 'check', file];
const DRILL = (file) => ['failover', 'test', '--scenario', file];
const RESTORE = (file) => ['thin', 'restore', '-i', file, '-o', 'metadata'];
const UNPACK = (file) => ['thin', 'unpack', '-i', file, '-o', 'metadata'];
const SUPERBLOCK = '<superblock time="0" transaction="0" data_block_size="128" nr_data_blocks="8">';
const OVERSIZED_PACK = ['77ef0963aaa037a5', '03', '0010', '40', '01000002']
  .map((word) => word.padEnd(16, '0'))
  .join('');

for (const [what, file, content, command, message] of [
  ['its size', 'multipath.conf', '#\n'.repeat(8 * MiB + 1), CHECK, /16 MiB/],
  ['a line', 'multipath.conf', `blacklist {\nwwid ${'x'.repeat(1100)}\n}\n`, CHECK, /1022/],
  ['sections', 'stack.ini', times(16_385, (i) => `[path.p${i}]\nuri = f${i}\n`), CHECK, /16384 sections/],
  ['steps', 'drill', 'sleep 1ms\n'.repeat(1001), DRILL, /drill:1001: .*1000 steps/],
  ['a time', 'drill', 'sleep 3601s\n', DRILL, /up to an hour/],
  ['a tag', 'dump.xml', `<!--${'x'.repeat(2 * MiB)}-->`, RESTORE, /over 1 MiB/],
  ['a name', 'dump.xml', `${SUPERBLOCK}<def name="${'x'.repeat(257)}"/>`, RESTORE, /dump.xml:1: .*over 256 char/],
  ['a chunk', 'pack', Buffer.from(OVERSIZED_PACK, 'hex'), UNPACK, /over 32 MiB/],
]) {
  test.serial(`a ${file} past the limit on ${what} is refused`, async (t) => {
    const site = new Site(t);
    writeFileSync(site.file(file), content);
    site.image('metadata', MiB);
    const { status, stdout, stderr } = await site.run(command(file), { cwd: site.dir });
    t.is(status, 1);
    t.regex(stdout + stderr, message);
  });
}

test.serial('there may be 1,024 drop-ins, and 40 links to a file', async (t) => {
  const site = new Site(t).configure('', '');
  for (let i = 0; i < 42; i++) symlinkSync(i ? `link${i - 1}` : 'absent', site.file(`link${i}`));
  t.regex((await site.run(['conf', 'set', site.file('link41'), 'defaults.verbosity', '2'])).stderr, /symbolic links/);
  mkdirSync(site.file('multipath/conf.d'), { recursive: true });
  for (let i = 0; i <= 1024; i++) writeFileSync(site.file(`multipath/conf.d/${i}.conf`), '');
  t.regex((await site.run(['daemon'])).stderr, /more than 1024 files/);
});

test.serial('a folder too deep for sockets is refused', async (t) => {
  const site = new Site(t);
  site.dir = site.file('x'.repeat(100));
  t.regex((await site.run(['daemon'])).stderr, /107 bytes; choose a shorter folder/);
});

test('URIs and files of secrets are limited', async (t) => {
  const site = new Site(t);
  site.image('secrets', 64 * 1024 + 1);
  const connect = async (uri) =>
    endpointFor(uri, site.dir).connect({ clock: systemClock, timeoutMs: () => 5000, onLost() {} });
  await t.throwsAsync(connect(`nbd+unix:///?socket=${'x'.repeat(108)}`), { message: /107 bytes/ });
  await t.throwsAsync(connect('iscsi://127.0.0.1:1/iqn.2026-01.test:t/281474976710656'), {
    message: /up to 281474976710655/,
  });
  await t.throwsAsync(connect('iscsi://127.0.0.1:1/iqn.2026-01.test:t/0?secrets=secrets'), { message: /64 KiB/ });
});

test('a callout may print 64 KiB', async (t) => {
  await t.throwsAsync(runCallout('yes', { checkTimeoutMs: 30_000 }), { message: /more than 64 KiB/ });
});

test('an expression may have 1,024 characters', (t) => {
  t.falsy(regexProblem('x'.repeat(1024)));
  t.regex(regexProblem('x'.repeat(1025)), /1024/);
});

test.serial('endless shared definitions in XML are cut off', async (t) => {
  async function* endless() {
    yield Buffer.from(SUPERBLOCK);
    for (;;) yield Buffer.from('<def name="a"/>'.repeat(4096));
  }
  // Reaching the real limit takes half a minute.
  await t.throwsAsync(readXml('dump.xml', endless(), { begin() {} }, {}, 10_000), { message: /over 10000 shared/ });
});
