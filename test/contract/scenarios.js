// What every stack must live through. Each scenario gets a pair whose blocks hold version 1, durably.
import assert from 'node:assert/strict';
import { keepsState } from '../../dist/core/mapper/tables/footprint.js';
import { BLOCK, blockOf, REPLAY_OFF, textAt } from './rig.js';
import { succeeds } from '../support/failures.js';

/** Their formats have no place for a lease, so nothing shows whether another host has been there. */
const WITHOUT_LEASE = ['snapshot-origin', 'log-writes', 'careless'];
/** Half of the blocks that hold version 1, and as many that were never written. */
const CHANGED = [2, 3, 9, 40, 41, 63];
const FILLED = [0, 1, 2, 3, 8, 9, 10];

function write(client, version, blocks = CHANGED) {
  return Promise.all(blocks.map((block) => client.write(block * BLOCK, blockOf(`version ${version} of ${block}`))));
}

/** The changed blocks must hold that version, and the others what they were filled with. */
async function verify(client, version) {
  for (const block of new Set([...FILLED, ...(version > 1 ? CHANGED : [])]))
    assert.equal(await textAt(client, block * BLOCK), `version ${CHANGED.includes(block) ? version : 1} of ${block}`);
}

/** Nothing that the daemon or a cache remembers can help. */
async function verifyDisks(pair, version) {
  await pair.machine.kill();
  pair.loseCaches();
  await pair.machine.losePower();
  await pair.start();
  await verify(pair.connect('later'), version);
}

function statefulOf({ devices, mapper }) {
  return devices.filter(({ name }) => mapper.named(name).live.segments.some(keepsState));
}

async function reloadAll({ devices, dm }) {
  for (const { name, table } of devices) await dm.replace(name, table, { noflush: true });
}

export async function fill(pair) {
  const client = pair.connect();
  await write(client, 1, FILLED);
  await client.flush();
  const sectorSizes = pair.devices.map(({ name }) => pair.mapper.named(name).traits.sectorSize);
  assert.equal(sectorSizes.at(-1), Math.max(...sectorSizes), 'the sector size does not pass through');
  return client;
}

export const SCENARIOS = {
  'two users': {
    ini: REPLAY_OFF,
    async run(pair, writer) {
      const other = pair.connect('other');
      await write(writer, 2);
      await pair.restartGateways();
      const otherIsCalm = await succeeds(other.flush());
      const writerIsCalm = await succeeds(writer.flush());
      if (writerIsCalm || otherIsCalm) await verifyDisks(pair, 2);
    },
  },

  'a lost cache': {
    async run(pair, client) {
      await write(client, 2);
      await pair.restartGateways();
      await verify(client, 2);
      await client.flush();
      await verifyDisks(pair, 2);
    },
  },

  'a late write': {
    async run(pair, client) {
      const { clock, gateways } = pair;
      for (const gateway of gateways) gateway.latencyMs = 1500;
      const first = write(client, 2).then(() => client.flush());
      await clock.sleep(20);
      for (const gateway of gateways) Object.assign(gateway, { latencyMs: 0 }).dropConnections();
      await first;
      await write(client, 3);
      await client.flush();
      await clock.sleep(1600);
      await verify(client, 3);
      await clock.sleep(1000);
      await verifyDisks(pair, 3);
    },
  },

  'an outage': {
    async run(pair, client) {
      await pair.cutOff();
      const meanwhile = [verify(client, 1), write(client, 2, [50]).then(() => client.flush())].map(succeeds);
      await pair.clock.sleep(35_000);
      pair.revive();
      await Promise.all(meanwhile);
      await pair.until('it works again', async () => {
        return succeeds(verify(client, 1).then(() => write(client, 2).then(() => client.flush())));
      });
      await verifyDisks(pair, 2);
    },
  },

  'a second writer': {
    async run(pair, client) {
      const { mapper } = pair;
      for (const { name } of statefulOf(pair)) {
        for (const { use, lower, start } of mapper.named(name).live.segments[0].uses) {
          if (use === 'read only' || lower.device.size === 0) continue;
          const { handle, close } = mapper.openNumber(lower.number, { id: 'intruder' });
          const refusal = { code: 'EPERM', message: /belongs to the \S+ device \S+/ };
          await assert.rejects(handle.write(start, Buffer.alloc(BLOCK, 0xff)), refusal, `under ${name}`);
          close();
        }
      }
      const leased = statefulOf(pair).filter(({ type }) => !WITHOUT_LEASE.includes(type));
      if (leased.length > 0) {
        const neighbour = await pair.neighbour();
        for (const { table } of pair.devices.slice(0, pair.devices.indexOf(leased[0]))) await neighbour.create(table);
        await assert.rejects(neighbour.create(leased[0].table), { message: /in use/ }, 'on another host');
        await neighbour.machine.kill();
      }
      await write(client, 2);
      await client.flush();
      await verifyDisks(pair, 2);
    },
  },

  'a reload': {
    async run(pair, client) {
      await write(client, 2);
      await Promise.all([reloadAll(pair), write(client, 3)]);
      await verify(client, 3);
      await client.flush();
      await verifyDisks(pair, 3);
    },
  },

  'a kill': {
    async run(pair, client) {
      const isProvable = statefulOf(pair).every(({ type }) => !WITHOUT_LEASE.includes(type));
      await write(client, 2);
      await pair.machine.kill();
      await pair.start();
      await pair.connect('newcomer', undefined, 1).flush();
      if (isProvable) await pair.connect().flush();
      else if (!(await succeeds(pair.connect().flush()))) return;
      await verifyDisks(pair, 2);
    },
  },
};
