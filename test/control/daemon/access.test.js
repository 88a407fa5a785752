// The access of an export follows its data.
import test from 'ava';
import { writeFileSync } from 'node:fs';
import { Daemon } from '../../../dist/control/daemon/daemon.js';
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

/** Returns the section of a path to a disk with one partition. */
function partitionedDisk(site) {
  const disk = Buffer.alloc(4 * MiB);
  disk.write('00000000830000000008000000080000', 446, 'hex');
  disk.write('55aa', 510, 'hex');
  writeFileSync(site.file('disk.img'), disk);
  return '[path.sda]\nuri = disk.img\nwwid = disk\n';
}

const aliased = (alias) => `multipaths {\nmultipath {\nwwid disk\nalias ${alias}\n}\n}\n`;

test('[full] access follows a map to its partitions and back, and to another alias', async (t) => {
  const site = new Life(t);
  const path = partitionedDisk(site);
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
  await site.restart(() => site.configure(undefined, aliased('other')));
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

test('[full] a map whose partition is hidden is never shown, from the first start and through a new alias', async (t) => {
  const site = new Life(t);
  const path = partitionedDisk(site);
  site.configure(path + sections({ disk1: 'hidden' }));
  const shown = new Set();
  const watch = ({ stack, exports }) =>
    stack.mapper.subscribe(() => exports.names().forEach((name) => shown.add(name)));
  const log = { warn() {}, info() {}, debug() {} };
  // The map may be made before the sockets listen, so the watch begins as soon as the daemon has its stack.
  const { open } = Daemon.prototype;
  Daemon.prototype.open = function () {
    watch(this);
    return open.call(this);
  };
  const daemon = await Daemon.start({ dir: site.dir, log }).finally(() => (Daemon.prototype.open = open));
  t.teardown(() => daemon.stop());
  await eventually(() => daemon.stack.mapper.named('disk1')?.live);
  site.configure(path + sections({ other1: 'hidden' }), aliased('other'));
  await daemon.reconfigure();
  await eventually(() => daemon.stack.mapper.named('other1'));
  t.deepEqual([...shown], []);
  // The disk has no such partition.
  site.configure(path + sections({ other2: 'hidden' }));
  await daemon.reconfigure();
  t.deepEqual(daemon.exports.names().sort(), ['other', 'other1']);
});

test('[full] a map keeps to the section of its alias while another device has that name', async (t) => {
  const site = new Life(t);
  const path = partitionedDisk(site);
  await site.configure(path + sections({ old: 'read-only' }), aliased('old')).start();
  const connected = await site.open('old');
  await site.create({ taken: '0 2048 zero' });
  await site.configure(path + sections({ taken: 'read-only' }), aliased('taken')).client.multipathd('reconfigure');
  t.is(await accessOf(connected), 'read-only');
});
