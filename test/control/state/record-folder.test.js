import test from 'ava';
import { syncFolder } from '../../../dist/control/system/site/files.js';
import { RecordFolder } from '../../../dist/control/state/record-folder.js';
import { createWorld } from '../../simulation/world.js';

test('a folder of records keeps nothing for names that are gone', async (t) => {
  const files = { write: async () => {}, remove: async () => {} };
  let record;
  const folder = new RecordFolder('/state', files, createWorld(1).environment, () => record);
  for (let key = 0; key < 20; key++) for (record of [{ key }, undefined]) await folder.save(String(key));
  for (const [name, value] of Object.entries(folder)) t.falsy(value?.size, name);
});

test('a file system that cannot flush a folder is no failure', (t) => t.notThrowsAsync(syncFolder('/proc')));
