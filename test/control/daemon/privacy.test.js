// What a running daemon gives away: a debugger, a core file, a key in its memory, or a secret in its words.
import test from 'ava';
import { randomBytes } from 'node:crypto';
import { readFileSync, writeFileSync } from 'node:fs';
import { A, Life } from '../../support/life.js';
import { piecesIn } from '../../support/memory-scan.js';
import { dmstack, MiB, succeed } from '../../support/system.js';

test('[full] a key that is wiped, replaced, refused or removed leaves no copy, however it came', async (t) => {
  const site = new Life(t);
  const keys = [64, 64, 64, 48, 32, 64].map((bytes) => randomBytes(bytes));
  const [typed, filed, printed, portable, salted, refused] = keys.map((key) => key.toString('hex'));
  writeFileSync(site.file('a.key'), `${filed}\n`);
  writeFileSync(site.file('b.key'), `${printed}\n`);
  await site.configure('[key.a]\nfile = a.key\n[key.b]\ncommand = cat b.key\n').start();
  const line = (name, cipher, key) => `0 4096 crypt aes-${cipher} ${key} 0 ${site.image(name, 2 * MiB)} 0`;
  await site.create({
    one: line('one', 'xts-plain64', typed),
    two: line('two', 'xts-plain64', portable),
    three: line('three', 'cbc-essiv:sha256', salted),
  });
  await t.throwsAsync(site.client.create('x', `0 8 crypt aes-xts-plain64 ${refused} 0 ${site.file('none')} 0`));
  for (const name of ['one', 'two', 'three']) await site.put(name, 0, A);
  t.regex(await site.output('dmsetup', 'table', '--showkeys', 'one'), new RegExp(typed));
  t.true(piecesIn(site.daemon.pid, keys.slice(0, 1)) > 0);

  for (const name of ['one', 'two']) await site.client.suspend(name);
  for (const name of ['a', 'b']) await site.client.message('one', `key set :64:logon:${name}`);
  await succeed(site.run(['dmsetup', 'message', 'one', '0', 'key', 'set', '-'], { input: `${typed}\n` }));
  await site.client.resume('one');
  t.true(await site.holds('one', 0, A));
  await site.client.suspend('one');
  await site.client.remove('three');
  for (const name of ['one', 'two']) await site.client.message(name, 'key wipe');
  t.is(piecesIn(site.daemon.pid, keys), 0);
  t.regex((await site.client.table('one'))[0].parameters, / 0{128} /);
});

test('[full] the keys of integrity go with their tables, and a new map copies no key', async (t) => {
  const site = new Life(t);
  const keys = [32, 200, 32, 64].map((bytes) => randomBytes(bytes));
  const [tags, journal, refused, cipher] = keys.map((key) => key.toString('hex'));
  await site.configure('', 'defaults {\nreassign_maps yes\n}\n').start();
  const line = (...options) => `0 2048 integrity ${site.file('i.img')} 0 - J ${options.length} ${options.join(' ')}`;
  const options = [`internal_hash:hmac(sha256):${tags}`, `journal_mac:hmac(sha256):${journal}`];
  site.image('i.img', 8 * MiB);
  await site.create({ i: line(...options), c: `0 8 crypt aes-xts-plain64 ${cipher} 0 ${site.image('c.img', MiB)} 0` });
  await site.put('i', 0, A);
  await site.client.replace('i', line(...options));
  t.true(await site.holds('i', 0, A));
  t.true((await site.client.table('i'))[0].parameters.endsWith(options.join(' ')));
  for (const start of ['internal_hash:sha256', 'journal_crypt:ctr(aes)', 'block_size:x'])
    t.notRegex((await t.throwsAsync(site.client.create('x', line(`${start}:${refused}`)))).message, /\0|[\da-f]{32}/);
  await site.configure(`[path.sda]\nuri = ${site.image('p.img', MiB)}\nwwid = p\n`).client.multipathd('reconfigure');
  for (const name of ['i', 'c']) await site.client.remove(name);
  const pads = [0x36, 0x5c].map((pad) => keys[0].map((byte) => byte ^ pad));
  t.is(piecesIn(site.daemon.pid, [...keys, ...pads]), 0);
});

test('[full] a table that moves from a path to its map leaves no copy of its key', async (t) => {
  const site = new Life(t);
  const key = randomBytes(64);
  await site.configure(`[path.sda]\nuri = ${site.image('p.img', MiB)}\nwwid = p\n`).start();
  await site.create({ c: `0 2048 crypt aes-xts-plain64 ${key.toString('hex')} 0 sda 0` });
  await site.put('c', 0, A);
  await site.client.multipathd('reset map p');
  t.regex((await site.client.table('c'))[0].parameters, new RegExp(` ${key.toString('hex')} 0 253:0 0$`));
  t.true(await site.holds('c', 0, A));
  await site.client.suspend('c');
  await site.client.message('c', 'key wipe');
  t.is(piecesIn(site.daemon.pid, [key]), 0);
});

test('[full] the daemon opens no debugger, writes no core file, and shows no secret of a URI', async (t) => {
  const site = new Life(t);
  // The socket does not exist, so nothing is contacted.
  const uri = `nbd+unix://me:correct horse@localhost/?socket=${site.file('none.sock')}`;
  await site.configure(`[path.sda]\nuri = ${uri}\n[volume.v]\ndevice = ${uri}\n`).start();
  const { pid } = site.daemon;
  process.kill(pid, 'SIGUSR1');
  t.is(Number(readFileSync(`/proc/${pid}/coredump_filter`, 'latin1')), 0);
  t.regex(readFileSync(`/proc/${pid}/limits`, 'latin1'), /core file size +[01] /);
  const said = [JSON.stringify(await site.client.stackStatus())];
  for (const device of [uri, uri.replace(' ', '\\ ')])
    said.push((await t.throwsAsync(site.client.create('d', `0 8 linear ${device} 0`))).message);
  const { status, stderr } = await site.daemon.kill('SIGTERM');
  t.is(status, 0);
  t.notRegex([...said, stderr].join('\n'), /Debugger|horse|correct/);
});

test('[full] a debugger that opened while a program was starting is closed', async (t) => {
  const site = new Life(t);
  const early = site.file('early.cjs');
  const script = "const { open, url } = require('inspector'); open(0); process.on('exit', () => console.log(url()));";
  writeFileSync(early, script);
  const { stdout } = await dmstack(['--version'], { env: { ...process.env, NODE_OPTIONS: `--require ${early}` } });
  t.regex(stdout, /^undefined$/m);
});
