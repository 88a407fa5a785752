import test from 'ava';
import { syncFolder } from '../../../dist/control/system/site/files.js';
import { RecordFolder } from '../../../dist/control/state/record-folder.js';
import { StackError } from '../../../dist/core/runtime/errors.js';
import { createWorld } from '../../simulation/world.js';

test('a folder of records keeps nothing for names that are gone', async (t) => {
  const files = { write: async () => {}, remove: async () => {} };
  let record;
  const folder = new RecordFolder('/state', files, createWorld(1).environment, () => record);
  for (let key = 0; key < 20; key++) for (record of [{ key }, undefined]) await folder.save(String(key));
  for (const [name, value] of Object.entries(folder)) t.falsy(value?.size, name);
});

test('a file system that cannot flush a folder is no failure', (t) => t.notThrowsAsync(syncFolder('/proc')));

test('a file that cannot be understood is left as it is', async (t) => {
  const texts = new Map([
    ['/state/cut.json', '{"format":1,"na'],
    ['/state/newer.json', '{"format":2}'],
    ['/state/sound.json', '{"format":1}'],
  ]);
  const before = new Map(texts);
  const files = {
    sync: async () => {},
    list: async () => [...texts.keys()].map((file) => file.split('/').at(-1)),
    read: async (file) => texts.get(file),
    write: async (file, text) => void texts.set(file, text),
    remove: async (file) => void texts.delete(file),
  };
  const folder = new RecordFolder('/state', files, createWorld(1).environment, () => undefined);
  t.deepEqual([...(await folder.load(() => true)).keys()], ['sound']);
  for (const key of ['cut', 'newer']) await folder.save(key);
  await folder.close();
  t.deepEqual(texts, before);
  t.deepEqual([...folder.unreadable.keys()], ['cut', 'newer']);
});

test('a file that could not be written is written again until that succeeds', async (t) => {
  const { clock, environment } = createWorld(1);
  const written = [];
  let failuresLeft = 3;
  const write = async (_file, text) => {
    if (failuresLeft-- > 0) throw new StackError('ENOSPC', 'no space');
    written.push(JSON.parse(text).value);
  };
  const folder = new RecordFolder('/state', { write }, environment, () => ({ value: 1 }));
  await t.throwsAsync(folder.save('key'), { code: 'ENOSPC' });
  await clock.advance(60_000);
  t.deepEqual([written, folder.problem], [[1], undefined]);
});
