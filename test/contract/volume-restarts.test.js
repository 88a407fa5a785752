// What a volume must still know when it is opened again.
import { BLOCK, blockOf, rigTest, textAt } from './rig.js';

const SECTORS = 131_072;

const volumeOn = (device) => `0 2097152 vdo V4 ${device} 16384 4096 32768 16380`;
const targetOf = (rig) => rig.mapper.named('vdo0').live.targets[0];

rigTest('[full] a hole in the last flush is refused, although no record says that it was flushed', async (t, rig) => {
  await rig.create(volumeOn(rig.disk(SECTORS)));
  const client = rig.connect();
  for (const [block, text] of ['first', 'second', 'third'].entries()) {
    await client.write(block * BLOCK, blockOf(text));
    await rig.clock.sleep(20);
  }
  await client.flush();
  await rig.clock.sleep(900);
  await rig.machine.kill();
  await rig.machine.losePower();
  rig.loseCaches();
  const [{ bytes }] = rig.disks;
  for (const text of ['first', 'second']) bytes[bytes.indexOf(blockOf(text)) - 1] ^= 1;
  await rig.machine.start();
  await rig.machine.life.ready;
  t.falsy(rig.mapper.named('vdo0'));
  await rig.machine.life.stack.accept('vdo0');
  await rig.until('it comes back', () => rig.mapper.named('vdo0'));
});

rigTest('[full] a damaged page of the map is still known after a restart', async (t, rig) => {
  await rig.create(volumeOn(rig.disk(SECTORS)));
  await rig.connect().write(0, blockOf('data'));
  await rig.clock.sleep(3000);
  const { blocks } = targetOf(rig).volume.state.maps;
  const [place] = blocks.pointerTo(blocks.leafOf(0));
  await rig.machine.stop();
  rig.disks[0].bytes[place] ^= 1;
  await rig.start();
  await t.throwsAsync(textAt(rig.connect(), 0), { code: 'EIO' });
  await rig.clock.sleep(1000);
  await rig.machine.kill();
  await rig.start();
  await rig.clock.sleep(1000);
  t.like(targetOf(rig).healthAlert(), { state: 'read-only' });
});

rigTest('[full] a volume that stack.ini has moved is not expected on its new device', async (t, rig) => {
  const follow = async (device) => {
    rig.machine.ini = `[volume.data]\ndevice = ${device}\n`;
    const { applied } = await rig.machine.life.stack.reconfigure(false);
    await applied;
  };
  await follow(rig.disk(SECTORS));
  const other = rig.disk(SECTORS);
  await t.throwsAsync(follow(other), { message: /running on another device/ });
  await rig.dm.message('data', 'compression off');
  await rig.dm.remove('data');
  await follow(other);
  t.truthy(rig.mapper.named('data'));
});
