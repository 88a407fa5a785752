// Keys and passwords: what comes back after a restart, and what is never in `tables/`.
import test from 'ava';
import { randomBytes } from 'node:crypto';
import { readdirSync, readFileSync, rmSync, statSync, writeFileSync } from 'node:fs';
import { withSecretsApart } from '../../../dist/control/state/secrets-apart.js';
import { VolumeRecords } from '../../../dist/control/state/volume-records.js';
import { systemEnvironment } from '../../../dist/core/runtime/environment.js';
import { hostFiles } from '../../../dist/control/system/site/files.js';
import { A, Life } from '../../support/life.js';
import { eventually, MiB, tempFolder } from '../../support/system.js';

const crypt = (key, image) => `0 4096 crypt aes-xts-plain64 ${key} 0 ${image} 0`;

function stateOf(site) {
  const files = readdirSync(site.dir, { recursive: true }).filter((name) => name.endsWith('.json'));
  return files.map((name) => readFileSync(site.file(name), 'latin1')).join('\n');
}

test('[full] a crypt device comes back with the key of a file or a command, and never with another', async (t) => {
  const site = new Life(t);
  const key = randomBytes(64);
  const hex = key.toString('hex');
  writeFileSync(site.file('raw.key'), key);
  writeFileSync(site.file('hex key'), `\ufeff${hex}\r\n`);
  await site.configure('[key.vault]\nfile = raw.key\n[key.plain]\ncommand = cat "hex key"\n').start();
  const [named, plain, unnamed] = ['a', 'b', 'c'].map((name) => site.image(name, 2 * MiB));
  await site.create({ named: crypt(':64:logon:vault', named), plain: crypt(hex, plain), unnamed: crypt(hex, unnamed) });
  await t.throwsAsync(site.client.create('x', crypt(':32:logon:vault', named)), {
    message: /gives 64 bytes.*needs 32/,
  });
  await t.throwsAsync(site.client.create('x', crypt(':64:logon:none', named)), { message: /add \[key\.none\]/ });
  await Promise.all(['named', 'plain'].map((name) => site.put(name, 0, A)));
  t.true(readFileSync(named).equals(readFileSync(plain)));
  t.false(stateOf(site).includes(hex.slice(0, 32)));

  await site.restart(undefined, 'SIGKILL');
  t.deepEqual(await site.names(), ['named', 'plain']);
  t.true((await site.holds('named', 0, A)) && (await site.holds('plain', 0, A)));

  await site.restart(() => writeFileSync(site.file('raw.key'), randomBytes(64)));
  t.regex((await site.item('named')).cause, /gives another key/);
  await site.restart(() => rmSync(site.file('raw.key')));
  t.regex((await site.item('named')).cause, /\[key\.vault\].*raw\.key/);
  writeFileSync(site.file('raw.key'), key);
  await eventually(async () => (await site.names()).includes('named'));
  t.true(await site.holds('named', 0, A));

  await site.client.suspend('named');
  await site.client.message('named', 'key wipe');
  await site.restart();
  t.deepEqual(await site.names(), ['plain']);
});

test('the record of a volume has no secret, and outlasts a change of password', async (t) => {
  const folder = tempFolder(t);
  const uri = (password) => `iscsi://me:${password}@host/iqn/1`;
  const records = new VolumeRecords(folder, hostFiles, systemEnvironment({ warn() {}, info() {}, debug() {} }));
  await records.load();
  await records.learn('v', { device: uri('hunter2'), source: uri('hunter2'), identity: 'volume 1', uuid: '' });
  t.notRegex(readFileSync(`${folder}/volumes/v.json`, 'utf8'), /hunter2/);
  t.deepEqual(records.follow([{ name: 'v', device: uri('another') }]), []);
});

test('a password leaves a record when it is written, or read as an earlier release left it', async (t) => {
  const folder = tempFolder(t);
  const record = JSON.stringify({ source: 'iscsi://me:hunter2@127.0.0.1/iqn.2026-01.invalid.test:a/1' });
  const reopened = () => withSecretsApart(hostFiles, `${folder}/secrets`);
  await reopened().write(`${folder}/tables/new.json`, record);
  writeFileSync(`${folder}/tables/old.json`, record);
  for (const name of ['new.json', 'old.json', 'old.json']) {
    t.is(String(await reopened().read(`${folder}/tables/${name}`)), record);
    t.notRegex(readFileSync(`${folder}/tables/${name}`, 'utf8'), /hunter2/);
    t.is(statSync(`${folder}/secrets/${name}`).mode & 0o077, 0);
  }
  const files = reopened();
  await files.read(`${folder}/tables/old.json`);
  await files.remove(`${folder}/tables/old.json`);
  t.deepEqual(readdirSync(`${folder}/secrets`), ['new.json']);
});

test('URIs that look alike without their secrets stay apart, also in the records of earlier releases', async (t) => {
  const folder = tempFolder(t);
  const file = `${folder}/tables/0.json`;
  const reopened = () => withSecretsApart(hostFiles, `${folder}/secrets`);
  const recordOf = (sources) =>
    JSON.stringify({ devices: Object.fromEntries(sources.map((source, i) => [`7:${i}`, { source }])) });
  const logins = ['a:1', 'b:2', 'c:3'].map((credentials) => `iscsi://${credentials}@host/iqn/1`);
  const files = reopened();
  for (const uris of [logins.slice(0, 2), [logins[2], logins[1]], [logins[1], logins[0]]]) {
    await files.write(file, recordOf(uris));
    t.is(String(await reopened().read(file)), recordOf(uris));
  }
  const snapshots = ['nbd://host/one@pool', 'nbd://host/two@pool'];
  writeFileSync(file, recordOf(['nbd://pool', 'nbd://pool']));
  writeFileSync(`${folder}/secrets/0.json`, JSON.stringify(snapshots));
  t.is(String(await reopened().read(file)), recordOf(snapshots));
});
