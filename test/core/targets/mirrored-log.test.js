import { simulated } from '../../support/simulated.js';

// This is how "lvconvert --repair" begins.
simulated(
  'a mirror with dirty regions can be suspended while its log waits for the repair of a leg',
  async (t, { host, dm, clock, until }) => {
    const [first, second, third, fourth] = [2048, 2048, 8192, 8192].map((sectors) => host.disk(sectors).number);
    await host.create('leg', `0 2048 linear ${first} 0`);
    await host.create('log', `0 2048 mirror core 2 1024 nosync 2 /dev/mapper/leg 0 ${second} 0 1 handle_errors`);
    const outer = await host.create(
      'outer',
      `0 8192 mirror disk 3 /dev/mapper/log 1024 nosync 2 ${third} 0 ${fourth} 0 1 handle_errors`,
    );
    await outer.write(0, Buffer.alloc(4096, 1));
    await outer.flush();
    await dm.replace('leg', '0 2048 error');
    const suspending = dm.suspend('outer', { noflush: true }).then(() => 'suspended');
    t.is(await Promise.race([suspending, clock.sleep(60_000)]), 'suspended');
    await dm.replace('log', `0 2048 linear ${second} 0`, { noflush: true });
    await dm.resume('outer');
    await outer.write(0, Buffer.alloc(4096, 2));
    await until('outer', / 8\/8 1 AA 3 disk \S+ A$/);
  },
);
