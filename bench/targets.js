import { writeFileSync } from 'node:fs';
import { convertToLuks } from '../test/support/luks.js';
import { Site } from '../test/support/site.js';
import { run, succeed } from '../test/support/system.js';
import { cachedFile, FILE_BYTES, ours, qemuNbd, raceAll } from './race.js';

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
  const [disk, image, secret] = [await cachedFile(site), site.file('luks.img'), site.file('secret')];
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
