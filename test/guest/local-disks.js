// Runs inside the guest, on the devices of rigs/local-disks.sh. It prints what it saw, as one line of JSON.
import { execFileSync } from 'node:child_process';
import { randomBytes } from 'node:crypto';
import { readFileSync, writeFileSync } from 'node:fs';
import { setTimeout as sleep } from 'node:timers/promises';
import { systemClock } from '../../dist/core/runtime/environment.js';
import { OpenFiles } from '../../dist/core/transports/file/open-files.js';

const BLOCK = 4096;
const BLOCKS = 300;
const files = new OpenFiles();
const content = randomBytes(BLOCKS * BLOCK);
const asPath = (name, timeoutMs) =>
  files.endpoint(name).connect({ clock: systemClock, timeoutMs: () => timeoutMs(), onLost() {} });
const isPending = (work) => Promise.race([work.then(() => false), sleep(300, true)]);

async function readsBack(device) {
  const bytes = Buffer.alloc(content.length);
  const reads = Array.from({ length: BLOCKS }, (_, i) => ((i * 7) % BLOCKS) * BLOCK);
  await Promise.all(reads.map((at) => device.read(at, bytes.subarray(at, at + BLOCK))));
  return bytes.equals(content);
}

const seen = {};
for (const name of ['/mnt/image', '/tmp/other']) writeFileSync(name, Buffer.alloc(content.length));
const { device: image } = await files.open('/mnt/image');
const { device: other } = await files.open('/tmp/other');
await image.write(0, content).then(image.flush);
writeFileSync('/proc/sys/vm/drop_caches', '1');
seen.readsFromDisk = await readsBack(image);

execFileSync('fsfreeze', ['--freeze', '/mnt']);
const frozen = Promise.all(Array.from({ length: 20 }, (_, i) => image.write(i * BLOCK, content.subarray(0, BLOCK))));
await other.write(0, content).then(other.flush);
seen.frozenFileWaitsAlone = (await readsBack(other)) && (await isPending(frozen));
execFileSync('fsfreeze', ['--unfreeze', '/mnt']);
await frozen;

seen.protectedIsReadOnly = (await files.open('/dev/loop1')).device.readOnly;

const large = await asPath('/dev/loop2', () => 60_000);
await large.write(0, content.subarray(0, 512));
await large.write(512, content.subarray(512));
await large.flush();
seen.largeSectors = large.sectorSize === BLOCK && (await readsBack(large));
seen.belowPageCache = readFileSync('/tmp/large').subarray(0, content.length).equals(content);
await large.discard(0, 2 * BLOCK);
const DISCARDED_SECTORS = 13;
seen.discards = Number(readFileSync('/sys/block/loop2/stat', 'utf8').trim().split(/ +/)[DISCARDED_SECTORS]) > 0;

let timeoutMs = 60_000;
const hanging = await asPath('/dev/mapper/hanging', () => timeoutMs);
execFileSync('dmsetup', ['suspend', 'hanging']);
timeoutMs = 500;
const failureOf = (request) => request.catch((error) => error);
const [write, read] = await Promise.all(
  [hanging.write(0, content.subarray(0, BLOCK)), hanging.read(BLOCK, Buffer.alloc(BLOCK))].map(failureOf),
);
seen.hungReadFails = read.code;
seen.hungWriteIsInDoubt = await isPending(write.settled);
execFileSync('dmsetup', ['resume', 'hanging']);
await write.settled;

console.log(JSON.stringify(seen));
