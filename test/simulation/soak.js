// npm run soak -- [--crashes N] [--targets N] [--stacks N] [--daemons N] [--hosts N] [--kills N] [--minutes N]
//   [--lvm-minutes N] [--array-minutes N] [--rate MIB_PER_SECOND] [--seed N]
import { parseArgs } from 'node:util';
import { withTeardown } from '../support/system.js';
import { ArrayEndurance } from './array-endurance.js';
import { liveThrough } from './daemon/run.js';
import { simulateHosts } from './hosts/run.js';
import { LvmEndurance } from './lvm-endurance.js';
import { endure } from './volume/endurance.js';
import { killRepeatedly } from './volume/kill-loop.js';
import { TARGET_LIVES } from './targets/index.js';
import { survive } from './stack-chaos.js';
import { crashRepeatedly } from './volume/volume-crashes.js';

const DEFAULTS = {
  crashes: 10_000,
  targets: 200,
  stacks: 200,
  daemons: 2000,
  hosts: 500,
  kills: 100,
  minutes: 30,
  'lvm-minutes': 60,
  'array-minutes': 30,
  rate: 0,
  seed: Date.now() % 1e9,
};
const { values } = parseArgs({
  options: Object.fromEntries(Object.keys(DEFAULTS).map((name) => [name, { type: 'string' }])),
});
const {
  crashes,
  targets,
  stacks,
  daemons,
  hosts,
  kills,
  minutes,
  'lvm-minutes': lvmMinutes,
  'array-minutes': arrayMinutes,
  rate,
  seed: first,
} = Object.fromEntries(Object.entries(DEFAULTS).map(([name, fallback]) => [name, Number(values[name] ?? fallback)]));
if (
  ![crashes, targets, stacks, daemons, hosts, kills, minutes, lvmMinutes, arrayMinutes, rate, first].every(
    Number.isSafeInteger,
  )
)
  throw new Error('each option takes a whole number');

async function attempt(what, seed, work) {
  try {
    return await work;
  } catch (error) {
    console.error(`${what} failed; replay it with --seed ${seed}`);
    throw error;
  }
}

console.log(`first seed ${first}`);
let survived = 0;
for (let seed = first; survived < crashes; seed++)
  survived += (await attempt('the volume simulation', seed, crashRepeatedly(seed, 50))).crashes;
console.log(`${survived} simulated crashes of a volume lost nothing`);
for (const [name, live] of Object.entries(TARGET_LIVES)) {
  for (let seed = first; seed < first + targets; seed++)
    await attempt(`the simulation of ${name}`, seed, live(seed, 6));
  console.log(`${targets} simulated devices of ${name}, of 6 crashes each, lost nothing`);
}
for (let seed = first; seed < first + stacks; seed++) await attempt('the stack simulation', seed, survive(seed, 40));
console.log(`${stacks} simulated stacks, of 40 faults and commands each, failed no request and lost nothing`);
for (let seed = first; seed < first + daemons; seed++)
  await attempt('the daemon simulation', seed, liveThrough(seed, 60));
console.log(`${daemons} simulated daemons, of 60 faults and commands each, served no wrong byte and healed`);
for (let seed = first; seed < first + hosts; seed++) await attempt('the two hosts', seed, simulateHosts(seed));
console.log(`${hosts} simulated pairs of hosts handed their volume over and lost nothing`);
await attempt(
  'the kill loop',
  first,
  withTeardown((t) => killRepeatedly(t, first, kills)),
);
console.log(`${kills} rounds of kill -9 under NBD load lost no flushed block`);
for (const [what, length, Kind] of [
  ['a pool on a volume', minutes],
  ['LVM, raid, a cache and a volume', lvmMinutes, LvmEndurance],
  ["a volume's disks on an array", arrayMinutes, ArrayEndurance],
]) {
  if (length === 0) continue;
  const counts = await attempt(
    what,
    first,
    withTeardown((t) => endure(t, { seed: first, minutes: length, rate }, console.log, Kind)),
  );
  console.log(`${length} minutes of ${what} under fio --verify had no error:`, counts);
}
