// What a map keeps of unflushed writes.
import test from 'ava';
import { allowKeeping, keepBuffer, returnBuffer, takeBuffer } from '../../../dist/core/runtime/buffer-pool.js';
import { Rings, State } from '../../../dist/core/guard/index.js';
import { UnflushedWrites } from '../../../dist/core/guard/unflushed.js';
import { SimulatedDisk } from '../../simulation/disk.js';
import { createWorld } from '../../simulation/world.js';
import { localMapper } from '../../support/mapper.js';

const BYTES = 2 ** 17;

test.serial('a buffer that may be kept is reused only once all its holders have returned it', (t) => {
  const buffer = takeBuffer(BYTES);
  allowKeeping(buffer);
  t.true(keepBuffer(buffer));
  returnBuffer(buffer);
  t.not(takeBuffer(BYTES), buffer);
  returnBuffer(buffer);
  t.is(takeBuffer(BYTES), buffer);
  t.false(keepBuffer(buffer));
});

test.serial('a buffer that is only lent is copied', (t) => {
  const ring = new Rings(createWorld(1).environment).create({ names: [] });
  const data = takeBuffer(BYTES).fill(1);
  const window = new UnflushedWrites(ring, {});
  const piece = { start: 0, end: BYTES, content: 'data', data };
  window.add(ring.append(piece, State.UNFLUSHED, 1), 1, 'path', piece);
  data.fill(2);
  t.true(window.writtenThrough('path', 0)[0].data.equals(Buffer.alloc(BYTES, 1)));
});

for (const writesThrough of [false, true]) {
  test.serial(
    `a disk ${writesThrough ? 'without' : 'with'} a cache is ${writesThrough ? 'never ' : ''}flushed to bound the window`,
    async (t) => {
      const world = createWorld(1);
      const { dm, attach, mapper } = localMapper(undefined, world.environment);
      const disk = new SimulatedDisk(world, 64 * BYTES);
      disk.traits = { ...disk.traits, writesThrough };
      let flushes = 0;
      attach('8:0', disk);
      const run = async () => {
        await dm.create('map', `0 ${disk.size / 512} multipath 0 0 1 1 round-robin 0 1 1 8:0 1`);
        disk.onRequest = (kind) => void (flushes += kind === 'flush');
        const { device } = mapper.open('map');
        for (let at = 0; at < disk.size; at += BYTES) await device.write(at, Buffer.alloc(BYTES, 1));
        t.is(flushes === 0, writesThrough);
        flushes = 0;
        await device.flush();
        t.true(flushes > 0);
      };
      await world.clock.run(run());
    },
  );
}

for (const isClients of [false, true])
  test.serial(
    `a flush of ${isClients ? "a client's" : 'its own'} that leaves nothing unflushed is the last`,
    async (t) => {
      const world = createWorld(1);
      const { dm, attach, mapper } = localMapper(undefined, world.environment);
      const disk = new SimulatedDisk(world, 64 * BYTES);
      let flushes = 0;
      attach('8:0', disk);
      const run = async () => {
        await dm.create('map', `0 ${disk.size / 512} multipath 0 0 1 1 round-robin 0 1 1 8:0 1`);
        const { device } = mapper.open('map');
        await device.write(0, Buffer.alloc(BYTES, 1));
        disk.onRequest = (kind) => {
          flushes += kind === 'flush';
          return world.clock.sleep(100);
        };
        const flushing = isClients && device.flush();
        await world.clock.sleep(10);
        for (let i = 0; i < 2; i++) await dm.message('map', 'reinstate_path 8:0');
        await Promise.all([flushing, world.clock.sleep(5000)]);
      };
      await world.clock.run(run());
      t.is(flushes, 1);
    },
  );
