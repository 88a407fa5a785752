import { writeFileSync } from 'node:fs';
import { convertToLuks } from '../test/support/luks.js';
import { Site } from '../test/support/site.js';
import { MiB, run, succeed } from '../test/support/system.js';
import { cachedFile, FILE_BYTES, ours, qemuNbd, race, raceAll } from './race.js';
import { seconds } from './tools.js';

const SECTORS = FILE_BYTES / 512;

/** All on one file, so that only the mapping differs. */
export async function mappings(t) {
  const site = await new Site(t).start();
  const disk = await cachedFile(site);
  const tables = {
    linear: `0 ${SECTORS} linear ${disk} 0`,
    striped: `0 ${SECTORS} striped 2 512 ${disk} 0 ${disk} ${SECTORS / 2}`,
    unstriped: `0 ${SECTORS / 2} unstriped 2 512 1 ${disk} 0`,
    switch: `0 ${SECTORS} switch 2 512 0 ${disk} 0 ${disk} 0`,
  };
  for (const [name, table] of Object.entries(tables)) await site.client.create(name, table);
  for (const name of Object.keys(tables).slice(1))
    await raceAll(name, ours(site, name), ours(site, 'linear'), [0.9, 0.9, 0, 0.9, 0.9]);
}

export async function crypt(t) {
  const site = await new Site(t).start();
  const disk = await cachedFile(site);
  const image = site.file('luks.img');
  const secret = site.file('secret');
  writeFileSync(secret, 'passphrase');
  const object = ['--object', `secret,id=s,file=${secret}`];
  await convertToLuks(disk, image, secret);
  // Each side gets a file that was written in the same way.
  await succeed(run('qemu-img', ['convert', disk, site.file('ours.img')]));
  await succeed(run('sync', [image, site.file('ours.img')]));
  await site.client.create(
    'c',
    `0 ${SECTORS} crypt aes-xts-plain64 ${'1'.repeat(64)}${'2'.repeat(64)} 0 ${site.file('ours.img')} 0`,
  );
  const peer = await qemuNbd(site, ...object, '--image-opts', `driver=luks,key-secret=s,file.filename=${image}`);
  await raceAll('crypt', ours(site, 'c'), peer, [1, 1, 0, 1, 1]);
}

/** dd, with one request at a time, through a node of "dmstack exec". */
export async function nodes(t) {
  const site = await new Site(t).start();
  const bytes = 4 * FILE_BYTES;
  const disk = await cachedFile(site, bytes);
  const source = await cachedFile(new Site(t), bytes);
  await site.client.create('d', `0 ${bytes / 512} linear ${disk} 0`);
  const dd = (from, to) => async () => {
    const env = { ...process.env, LC_ALL: 'C' };
    const said = await succeed(
      site.run(['exec', 'sh', '-c', 'dd bs=1M "$@" 2>&1', 'dd', `if=${from}`, `of=${to}`], { env }),
    );
    return { rate: bytes / MiB / Number(/copied, ([\d.]+) s/.exec(said)[1]) };
  };
  const copy = (from, to) => async () => ({
    rate: bytes / MiB / (await seconds(() => succeed(run('nbdcopy', [from, to])))),
  });
  const unit = { unit: 'MiB/s' };
  await race(
    'dd from a node, against nbdcopy',
    0.5,
    dd('/dev/mapper/d', '/dev/null'),
    copy(site.uri('d'), 'null:'),
    unit,
  );
  await race('dd to a node, against nbdcopy', 0.5, dd(source, '/dev/mapper/d'), copy(source, site.uri('d')), unit);
}
