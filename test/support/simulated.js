import test from 'ava';
import { Host } from '../simulation/targets/host.js';
import { createWorld } from '../simulation/world.js';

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
