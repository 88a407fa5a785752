// The access of an export follows its data.
import test from 'ava';
import { writeFileSync } from 'node:fs';
import { Life } from '../../support/life.js';
import { openNbd, readBytes } from '../../support/site.js';
import { eventually, MiB } from '../../support/system.js';

const SECTOR = Buffer.alloc(512, 1);
const sections = (access) =>
  Object.entries(access)
    .map(([name, value]) => `[export.${name}]\naccess = ${value}\n`)
    .join('');

async function accessOf(opening) {
  const device = await Promise.resolve(opening).catch(() => undefined);
  const works = (request) => request?.then(() => true).catch(() => false);
  if (!(await works(device && readBytes(device, 0, 512)))) return 'hidden';
  return (await works(device.write(8192, SECTOR))) ? 'read-write' : 'read-only';
}

test('[full] access follows a map to its partitions and back, and to another alias', async (t) => {
  const site = new Life(t);
  const disk = Buffer.alloc(4 * MiB);
  disk.write('00000000830000000008000000080000', 446, 'hex');
  disk.write('55aa', 510, 'hex');
  writeFileSync(site.file('disk.img'), disk);
  const path = '[path.sda]\nuri = disk.img\nwwid = disk\n';
  await site.configure(path).start();
  await eventually(async () => (await site.names()).includes('disk1'));
  const { major, minor } = await site.client.info('disk1');
  const node = (role) => openNbd(t, `nbd+unix:///${major}:${minor}%20id${role}?socket=${site.file('disks.sock')}`);
  const clients = await Promise.all([site.open('disk'), site.open('disk1'), node(''), node('%20tool')]);
  for (const [access, whole, part] of [
    [{ disk: 'hidden' }, 'hidden', 'hidden'],
    [{ disk: 'hidden', disk1: 'read-write' }, 'hidden', 'read-write'],
    [{ disk1: 'read-only' }, 'read-only', 'read-only'],
    [{}, 'read-write', 'read-write'],
    [{ disk: 'read-only' }, 'read-only', 'read-only'],
  ]) {
    await site.configure(path + sections(access)).client.multipathd('reconfigure');
    t.deepEqual(await Promise.all(clients.map(accessOf)), [whole, part, part, 'read-write']);
  }
  await site.restart(() => site.configure(undefined, 'multipaths {\nmultipath {\nwwid disk\nalias other\n}\n}\n'));
  await eventually(async () => (await site.names()).includes('other1'));
  for (const name of ['other', 'other1']) t.is(await accessOf(site.open(name)), 'read-only');
});

test('[full] access follows a device through a rename and a restart, but not to its successor', async (t) => {
  const site = new Life(t);
  await site.configure(sections({ secret: 'hidden', golden: 'read-only' })).start();
  await site.create({ secret: '0 2048 zero', golden: '0 2048 zero' });
  const connected = await site.open('golden');
  await site.client.rename('secret', 'a');
  await site.client.rename('golden', 'b');
  await site.client.setUuid('b', 'late');
  t.is(await accessOf(connected), 'read-only');
  await site.restart();
  t.deepEqual([await accessOf(site.open('a')), await accessOf(site.open('b'))], ['hidden', 'read-only']);
  await site.client.remove('a');
  await site.create({ c: '0 2048 zero' });
  t.is(await accessOf(site.open('c')), 'read-write');
});
