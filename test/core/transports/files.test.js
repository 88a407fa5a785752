// Locks on images, and images that change under their user.
import {
  closeSync,
  copyFileSync,
  linkSync,
  openSync,
  readFileSync,
  renameSync,
  rmSync,
  truncateSync,
  writeFileSync,
} from 'node:fs';
import test from 'ava';
import { tryLock } from '../../../dist/core/runtime/syscalls.js';
import { FileDevice } from '../../../dist/core/transports/index.js';
import { readBytes, Site } from '../../support/site.js';
import { blankImage, eventually, MiB, tempFolder } from '../../support/system.js';

const DATA = Buffer.alloc(4096, 'data');
const BUSY = { code: 'EBUSY', message: /has it locked/ };
const USERS = {
  writer: {},
  reader: { readOnly: true },
  loop: { lock: 'loop' },
  gateway: { lock: 'gateway' },
  'read-only gateway': { lock: 'gateway', readOnly: true },
  peeker: { lock: false, readOnly: true },
};
const FRIENDS = [
  ['reader', 'read-only gateway'],
  ['gateway', 'read-only gateway'],
];

const imageFor = (t) => blankImage(tempFolder(t), 'disk.img', MiB);

async function opened(t, image, options) {
  const device = await FileDevice.open(image, options);
  let closing;
  const close = () => (closing ??= device.close().catch(() => {}));
  t.teardown(close);
  return { device, close };
}

async function written(t, image) {
  const { device } = await opened(t, image);
  await device.write(0, DATA);
  await device.flush();
  return device;
}

test('only readers share an image with readers, and gateways with gateways, whoever comes first', async (t) => {
  const image = imageFor(t);
  for (const first of Object.keys(USERS)) {
    const holder = await opened(t, image, USERS[first]);
    for (const second of Object.keys(USERS)) {
      const pair = [first, second];
      const mayShare = pair.includes('peeker') || FRIENDS.some((group) => pair.every((user) => group.includes(user)));
      const opening = opened(t, image, USERS[second]).then(({ close }) => close());
      await (mayShare ? t.notThrowsAsync(opening, `${pair}`) : t.throwsAsync(opening, BUSY, `${pair}`));
    }
    await holder.close();
  }
});

test('gateways that start at once all get in, and of writers exactly one does', async (t) => {
  const race = async (options) => {
    const image = imageFor(t);
    const outcomes = await Promise.allSettled(Array.from({ length: 8 }, () => opened(t, image, options)));
    return outcomes.filter(({ status }) => status === 'fulfilled').length;
  };
  t.is(await race(USERS.gateway), 8);
  t.is(await race(USERS.writer), 1);
});

test('a write under a reader’s lock takes a writer’s first, or is refused', async (t) => {
  const image = imageFor(t);
  const { device } = await opened(t, image, { onlyReads: true });
  const reader = await opened(t, image, USERS.reader);
  await t.throwsAsync(device.write(0, DATA), BUSY);
  await t.throwsAsync(device.discard(0, MiB), BUSY);
  await reader.close();
  await t.throwsAsync(opened(t, image), BUSY, 'the refusal has left it its reader’s lock');
  await device.write(0, DATA);
  await t.throwsAsync(opened(t, image, USERS.reader), BUSY);
});

test('no flush succeeds while the name leads to another file, and all do once ours is back', async (t) => {
  const image = imageFor(t);
  const device = await written(t, image);
  renameSync(image, `${image}.old`);
  await device.flush();
  t.is(device.healthAlert.state, 'moved');
  copyFileSync(`${image}.old`, image);
  await device.write(4096, DATA).catch(() => {});
  await t.throwsAsync(device.flush(), { code: 'EIO', message: /put that file back/ });
  await t.throwsAsync(device.write(0, DATA), { code: 'EIO' });
  renameSync(`${image}.old`, image);
  await device.write(8192, DATA);
  await device.flush();
  t.is(device.healthAlert, undefined);
});

test('a deleted image can still be read, and no flush of it succeeds', async (t) => {
  const image = imageFor(t);
  const device = await written(t, image);
  linkSync(image, `${image}.link`);
  rmSync(image);
  await device.flush();
  rmSync(`${image}.link`);
  for (let round = 0; round < 2; round++) await t.throwsAsync(device.flush(), { code: 'EIO', message: /deleted/ });
  t.deepEqual(await readBytes(device, 0, 4096), DATA);
});

for (const [where, offset] of Object.entries({ middle: MiB / 2, end: MiB - 4096 }))
  test(`a write to the ${where} of a shortened image does not hide the cut, nor does growing it again`, async (t) => {
    const image = imageFor(t);
    const device = await written(t, image);
    truncateSync(image, 0);
    await t.throwsAsync(device.write(offset, DATA).then(device.flush), { code: 'EIO', message: /was cut/ });
    truncateSync(image, MiB);
    await device.refresh();
    await t.throwsAsync(device.flush(), { code: 'EIO' });
    await t.throwsAsync(readBytes(device, 0, 4096), { code: 'EIO' }, 'zeros must not pass for the data');
  });

test('what was cut off an image is no hole', async (t) => {
  const image = imageFor(t);
  const { device } = await opened(t, image, USERS.reader);
  t.deepEqual(await device.extents(0, MiB), [{ length: MiB, hole: true }]);
  truncateSync(image, MiB / 2);
  t.deepEqual(await device.extents(0, MiB), [{ length: MiB, hole: false }]);
});

test('a writer waits for a brief shared flock, as udev takes it, and not for an exclusive one', async (t) => {
  const image = imageFor(t);
  const fd = openSync(image);
  t.true(tryLock(fd, 'exclusive'));
  await t.throwsAsync(opened(t, image), BUSY);
  t.true(tryLock(fd, 'shared'));
  setTimeout(() => closeSync(fd), 100);
  await t.notThrowsAsync(opened(t, image));
  t.false(await FileDevice.open(image, USERS.reader).then(Boolean, () => false));
});

test('an image that was only read is whole again once it has its length back', async (t) => {
  const image = imageFor(t);
  const { device } = await opened(t, image, USERS.reader);
  truncateSync(image, 0);
  await device.checkWhereabouts();
  t.is(device.healthAlert.state, 'shortened');
  writeFileSync(image, Buffer.alloc(MiB, DATA));
  t.deepEqual(await readBytes(device, 0, 4096), DATA);
  t.is(device.healthAlert, undefined);
});

test('a table locks its image for what it does, and status tells what became of the image', async (t) => {
  const site = await new Site(t).start();
  const image = site.image('disk.img', MiB);
  const line = `0 2048 linear ${image} 0`;
  const reader = await opened(t, image, USERS.reader);
  await site.output('dmsetup', 'create', 'reads', '--readonly', '--table', line);
  await t.throwsAsync(site.client.create('writes', line), BUSY);
  await reader.close();
  await site.client.create('writes', line);
  await t.throwsAsync(opened(t, image, USERS.reader), BUSY);
  await site.output('dmsetup', 'remove', 'writes');
  await opened(t, image, USERS.reader);
  writeFileSync(site.file('copy'), readFileSync(image));
  renameSync(site.file('copy'), image);
  await eventually(async () => /deleted or replaced/.test((await site.run(['status'])).stdout));
});
