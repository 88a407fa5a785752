import { simulated } from '../../support/simulated.js';
import { readBytes } from '../../support/site.js';

const BLOCK = 65_536;

simulated('a block that was mapped and freed since the last commit gets no new owner', async (t, rig) => {
  const { host, dm, clock, random } = rig;
  const metadata = host.disk(1024);
  const data = host.disk(1024);
  const bytes = random.bytes(2 * BLOCK);
  data.discard = (offset, length) => data.writeZeroes(offset, length);
  await host.create('pool', `0 1024 thin-pool ${metadata.number} ${data.number} 128 0`);
  await dm.message('pool', 'create_thin 0');
  const device = await host.create('t', '0 1024 thin /dev/mapper/pool 0');
  await device.write(0, random.bytes(BLOCK));
  await device.flush();
  await device.discard(0, BLOCK);
  // The second block is taken before this commit and mapped after it. The commit sends the search back to the first.
  data.onRequest = (kind) => kind === 'write' && clock.sleep(100);
  const slow = device.write(BLOCK, random.bytes(BLOCK));
  await clock.sleep(50);
  await device.flush();
  await slow;
  await device.discard(BLOCK, BLOCK);
  await device.write(2 * BLOCK, bytes);
  await device.flush();
  t.true((await readBytes(device, 2 * BLOCK, bytes.length)).equals(bytes));
});
