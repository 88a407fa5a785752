// The records of attachments. A file stands in for the kernel's node.
import { spawnSync } from 'node:child_process';
import test from 'ava';
import { labelOf } from '../../../dist/control/ioctl/codec/find-again.js';
import { saveAttachment } from '../../../dist/control/system/site/attachments.js';
import { locateFolder } from '../../../dist/control/system/site/folder.js';
import { Life } from '../../support/life.js';
import { eventually } from '../../support/system.js';
import { FULL } from '../../support/tiers.js';

test(`${FULL}status follows an attachment through a rename, and says when its server has ended`, async (t) => {
  const site = await new Life(t).start();
  await site.create({ data: '0 8 zero' });
  const { disks } = await site.client.blockLayer({ ask: 'inventory' });
  const node = site.image('loop9', 512);
  await saveAttachment(locateFolder(site.dir), { ...labelOf(disks[0]), node });
  await site.client.rename('data', 'old');
  await site.create({ data: '0 8 zero' });
  await eventually(() => site.item(`old as ${node}`));
  t.like(await site.item(`old as ${node}`), { state: 'attached' });
  await saveAttachment(locateFolder(site.dir), { ...labelOf(disks[0]), node, fileServer: spawnSync('true').pid });
  await eventually(async () => (await site.item(`old as ${node}`)).state === 'down');
  t.false((await site.client.stackStatus()).well);
});
