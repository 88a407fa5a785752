import test from 'ava';
import { Contents } from '../simulation/targets/contents.js';
import { Host } from '../simulation/targets/host.js';
import { createWorld } from '../simulation/world.js';
import { localMapper } from './mapper.js';

/** A test of a mapper in virtual time. `until` waits for a device's status to match. */
export function simulated(title, body) {
  test(title, (t) => {
    const host = new Host(createWorld(1));
    const { clock, random } = host.world;
    const until = async (name, pattern) => {
      for (let waited = 0; !pattern.test(await host.status(name)); waited += 10) {
        if (waited > 60_000) throw new Error(`${name} stays at ${await host.status(name)}`);
        await clock.sleep(10);
      }
    };
    return clock.run(body(t, { host, dm: host.dm, clock, random, until }));
  });
}

/** Two devices with this table write in turn, while the first is suspended and removed. */
export async function proveOneWriter(t, host, name, table) {
  const { dm, world } = host;
  const first = await host.create(name, table);
  const second = await host.create(`${name}-twin`, table);
  const mapper = localMapper('/nowhere', world.environment);
  for (const disk of host.disks) mapper.attach(disk.number, disk);
  await t.throwsAsync(mapper.dm.create('stranger', table), { code: 'EBUSY' }, table);
  const contents = new Contents(world.random, 64, 8);
  await contents.write(first, 0, 64);
  for (const change of ['suspend', 'resume', 'suspend', 'resume', 'remove']) {
    await Promise.all([contents.use(second, 12), world.clock.sleep(2).then(() => dm[change](name))]);
    if (change === 'resume') await contents.use(first, 12);
    await contents.read(second, 0, 64);
  }
  t.is(contents.errors, 0, table);
  await dm.remove(`${name}-twin`);
  await contents.read(await host.create(name, table), 0, 64);
}
