import test from 'ava';
import { existsSync, readdirSync, readFileSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { breachOf, FLOORS } from '../scripts/floors.js';
import { FULL_FOLDERS } from './quick.config.js';

const inRoot = (path) => new URL(`../${path}`, import.meta.url);

test('an import may go only down, and into a large room only through its entry', (t) => {
  for (const [importer, imported, expected] of [
    ['core/targets/vdo/index.ts', 'core/volume/index.js', undefined],
    ['core/volume/io/writes.ts', 'core/volume/maps/maps.js', undefined],
    ['core/volume/volume.ts', 'core/volume/io/writes.js', undefined],
    ['core/targets/vdo/index.ts', 'core/volume/log/log.js', /through its index/],
    ['core/volume/log/log.ts', 'core/volume/maps/maps.js', /not below it/],
    ['core/volume/log/log.ts', 'core/volume/volume.js', /not below it/],
    ['core/targets/thin/pool.ts', 'core/targets/snapshot/index.js', /not below it/],
    ['core/targets/zero.ts', 'core/mapper/index.js', /not below it/],
    ['control/multipath/multipathd/server.ts', 'control/stack/reconciler/index.js', /not below it/],
    ['conf/stack-ini.ts', 'selectors/index.js', /not below it/],
    ['core/block/copier.ts', 'conf/stack-ini.js', /not below it/],
    ['core/new/thing.ts', 'core/runtime/async.js', /has no floor/],
    ['control/library.ts', 'test/support/site.js', /has no floor/],
  ]) {
    if (expected) t.regex(breachOf(importer, imported), expected, imported);
    else t.is(breachOf(importer, imported), undefined);
  }
});

test('every room and file that the floors and the architecture page name exists', (t) => {
  const rooms = Object.entries(FLOORS).flatMap(([folder, floors]) =>
    floors.flatMap((floor) => floor.split(' ')).map((room) => `${folder}/${room.replace('*', '')}`),
  );
  const page = readFileSync(inRoot('docs/architecture.md'), 'utf8');
  const named = [...page.matchAll(/`((?:core|control|conf|scripts|test)\/[\w/.-]*)`/g)].map(([, path]) => path);
  t.true(named.length > 30);
  t.deepEqual(
    [...rooms, ...named].filter((path) => !existsSync(inRoot(path))),
    [],
  );
});

test('no files import each other in a circle, not even for their types', (t) => {
  const importsOf = (file) =>
    [...readFileSync(inRoot(file), 'utf8').matchAll(/(?:from |import ?\(?)'(\.[^']*)\.js'/g)].map(([, path]) =>
      join(dirname(file), `${path}.ts`),
    );
  const seen = new Set();
  const circles = [];
  const visit = (file, importers) => {
    if (importers.includes(file)) circles.push([...importers.slice(importers.indexOf(file)), file].join(' > '));
    if (seen.has(file)) return;
    seen.add(file);
    for (const imported of importsOf(file)) visit(imported, [...importers, file]);
  };
  for (const folder of ['core', 'control', 'conf', 'selectors'])
    for (const name of readdirSync(inRoot(folder), { recursive: true }))
      if (name.endsWith('.ts')) visit(join(folder, name), []);
  t.true(seen.size > 500);
  t.deepEqual(circles, []);
});

// Such a test would run in neither tier.
test('the folders that "npm test" does not load declare no test of the quick tier', (t) => {
  const files = FULL_FOLDERS.flatMap((folder) =>
    readdirSync(inRoot(folder), { recursive: true }).map((name) => `${folder}/${name}`),
  );
  const isUntagged = (file) => /from 'ava'|\b(simulated|volumeTest)\(/.test(readFileSync(inRoot(file), 'utf8'));
  const offenders = files.filter((file) => file.endsWith('.test.js') && isUntagged(file));
  t.deepEqual(offenders, [], 'use testWith or fullTest of test/support/test-with.js');
});
