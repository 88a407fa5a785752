// What a volume has acknowledged just before it was full still fits after a kill.
import { BLOCK, rigTest } from './rig.js';

rigTest('[full] a full volume loses none of its last writes in a kill', async (t, rig) => {
  const { machine } = rig;
  await rig.create(`0 2097152 vdo V4 ${rig.disk(131_072)} 16384 4096 32768 16380`);
  const client = rig.connect();
  const written = [];
  let offset = 0;
  const fits = async (blocks) => {
    const bytes = machine.random.bytes(blocks * BLOCK);
    const error = await client.write(offset, bytes).catch((failure) => failure);
    if (error) {
      t.is(error.code, 'ENOSPC');
      return false;
    }
    written.push([offset, bytes]);
    offset += bytes.length;
    return true;
  };
  while (await fits(256));
  await client.discard(0, 1024 * BLOCK);
  await client.flush();
  written.length = 0;
  while (await fits(1));
  await machine.kill();
  await rig.start();
  const returned = rig.connect();
  await returned.flush();
  for (const [at, bytes] of written) {
    const found = Buffer.alloc(bytes.length);
    await returned.read(at, found);
    t.true(found.equals(bytes), `byte ${at}`);
  }
});
