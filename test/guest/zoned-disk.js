// Runs in the guest: `write` formats a real zoned disk and writes A, in a scattered order, and `read` finds A and then B.
import assert from 'node:assert/strict';
import { randomBytes } from 'node:crypto';
import { readFileSync } from 'node:fs';
import { checkZoned, formatZoned } from '../../dist/core/formats/zoned/index.js';
import { systemEnvironment } from '../../dist/core/runtime/environment.js';
import { Arguments } from '../../dist/core/target-api/arguments.js';
import { zoned } from '../../dist/core/targets/zoned/index.js';
import { FileDevice } from '../../dist/core/transports/index.js';

const [step, path] = process.argv.slice(2);
const [A, B] = ['A', 'B'].map((name) => readFileSync(`/share/${name}`));
const device = await FileDevice.open(path);
const disk = await device.openZones();
if (step === 'write') await formatZoned(disk, { label: 'ours', reserve: 2, ids: randomBytes(32) });
const target = await zoned.create(new Arguments([path]), {
  ...systemEnvironment(console),
  open: async () => ({ device }),
  keep: (_, create) => create(),
  share: (_, create) => create(),
  save: async () => {},
});
await target.beforeResume();
target.resume();
if (step === 'write') {
  // More chunks than there are conventional zones, so that some are reclaimed.
  for (let chunk = 0; chunk < 12; chunk++) {
    await target.write(chunk * 2 ** 22, B.subarray(0, 65_536));
    for (const at of [2 ** 19, 0]) await target.write(chunk * 2 ** 22 + at, A.subarray(at, at + 2 ** 19));
  }
} else {
  const found = Buffer.alloc(2 ** 21);
  await target.read(0, found);
  assert(found.equals(Buffer.concat([A, B])));
}
await target.suspend();
target.close();
assert.deepEqual((await checkZoned(disk)).problems, []);
console.log(step === 'write' ? target.status() : 'zoned is sound');
await Promise.all([disk.close(), device.close()]);
