import test from 'ava';
import { startWork } from '../../../dist/control/cli/tools/vdo/long-work.js';
import { Life, volumeOn } from '../../support/life.js';
import { eventually, MiB } from '../../support/system.js';

test('a scrub or a compaction that a restart has cut off is begun again', async (t) => {
  const site = new Life(t);
  await site.configure(volumeOn(site.image('disk.img', 64 * MiB))).start();
  const asks = [await startWork(site.client, 'data', 'scrub'), await startWork(site.client, 'data', 'compact')];
  await site.restart();
  for (const statusOf of asks) {
    await eventually(async () => !(await statusOf()).running);
    t.falsy((await statusOf()).error);
  }
});
