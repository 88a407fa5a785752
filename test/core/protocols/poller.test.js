import { availableParallelism } from 'node:os';
import test from 'ava';
import { Poller } from '../../../dist/core/protocols/wire/poller.js';
import { sleep } from '../../support/system.js';

const isAwake = () => process.getActiveResourcesInfo().includes('Immediate');

/** How many of `count` sends, none of which is answered, keep the event loop awake. */
async function windowsOpened(count, send) {
  let opened = 0;
  for (let i = 0; i < count; i++) {
    while (isAwake()) await sleep(1);
    send();
    opened += Number(isAwake());
  }
  return opened;
}

test.serial('polling always ends, and becomes rare while a peer is slow', async (t) => {
  const poller = new Poller();
  const opened = await windowsOpened(2000, () => poller.sent());
  t.true(availableParallelism() > 1 ? opened > 0 && opened < 20 : opened === 0, `${opened}`);
});

test.serial('there is no polling under load', async (t) => {
  const poller = new Poller();
  t.is(
    await windowsOpened(100, () => {
      poller.standBack();
      return poller.sent();
    }),
    0,
  );
});
