// `node test/procedures/record.js [NAME…]` runs the real LVM against a daemon in this process, and keeps what it sends.
import { execFile } from 'node:child_process';
import { mkdtempSync, rmSync, truncateSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { promisify } from 'node:util';
import { brotliCompressSync } from 'node:zlib';
import { Daemon } from '../../dist/control/daemon/daemon.js';
import { ClientHandle } from '../../dist/core/mapper/devices/client-handle.js';
import { HANDLERS } from '../../dist/control/ioctl/server/commands.js';
import { Mapper } from '../../dist/core/mapper/index.js';
import { MAIN } from '../support/system.js';
import { LVM_COMMANDS } from './lvm-commands.js';
import { DISK_SECTORS, hasFinished, recordingFile } from './steps.js';

const PRELUDE = `set -e
synced() { until [ "$(lvs --noheadings -o sync_percent vg/lv | tr -d ' ')" = 100.00 ]; do sleep 0.1; done; }
dirty() { for i in 1 2 3; do head -c 1M /dev/zero | tr '\\0' x | dd of=/dev/vg/lv bs=64k conv=fsync status=none; done; }
`;
/** The metadata areas are small, and the last disk has none. */
const GROUP = `
pvcreate --metadatasize 32k --dataalignment 4k /dev/mapper/d[0-2]
pvcreate --metadatacopies 0 /dev/mapper/d3
vgcreate -s 128k vg /dev/mapper/d[0-3]
lvcreate -y -n other -L 128k vg /dev/mapper/d3
`;

let steps = [];

/** Keeps each call that succeeds. `describe` sees the arguments before it. */
function tap(object, method, describe) {
  const original = object[method];
  object[method] = function (...args) {
    const step = describe.apply(this, args);
    const keep = (result) => {
      step && steps.push(step);
      return result;
    };
    const result = original.apply(this, args);
    return result instanceof Promise ? result.then(keep) : keep(result);
  };
}

function tableText(mapper, lines) {
  const text = lines
    .map(({ start, length, type, parameters }) => `${start} ${length} ${type} ${parameters}`)
    .join('\n');
  return text.replace(/\d+:\d+/g, (number) => `/dev/mapper/${mapper.registry.withNumber(number).device.name}`);
}

tap(Mapper.prototype, 'create', (name, uuid) => ['create', name, uuid]);
tap(Mapper.prototype, 'load', function ({ name }, { lines, readOnly }) {
  return ['load', name, tableText(this, lines), readOnly];
});
for (const verb of ['suspend', 'resume', 'rename'])
  tap(Mapper.prototype, verb, ({ name }, argument) => [verb, name, argument]);
for (const verb of ['clear', 'remove']) tap(Mapper.prototype, verb, ({ name }) => [verb, name]);
tap(Mapper.prototype, 'message', ({ name }, _sector, text) => ['message', name, text]);
tap(ClientHandle.prototype, 'write', function (offset, data) {
  const name = this.opened.name();
  if (data.every((byte) => byte === 'x'.charCodeAt(0))) return undefined;
  return data.some(Boolean) ? ['write', name, offset, data.toString('hex')] : ['zero', name, offset, data.length];
});
tap(ClientHandle.prototype, 'writeZeroes', function (offset, length) {
  return ['zero', this.opened.name(), offset, length];
});
tap(HANDLERS, 'TABLE_STATUS', ({ mapper, header }) => {
  const device = mapper.withUuid(header.uuid) ?? mapper.named(header.name);
  const isNews = device && !device.suspended && steps.at(-1)?.join() !== `wait,${device.name}`;
  return isNews && hasFinished(device) ? ['wait', device.name] : undefined;
});

async function record(name) {
  const dir = mkdtempSync(join(tmpdir(), 'record-'));
  const dmstack = (...args) => promisify(execFile)(process.execPath, [MAIN, '--dir', dir, ...args]);
  const stepsOf = async (script) => {
    steps = [];
    await dmstack('exec', 'bash', '-c', PRELUDE + script);
    return [...steps];
  };
  const daemon = await Daemon.start({ dir, log: { ...console, info() {}, debug() {} } });
  try {
    for (const disk of ['d0', 'd1', 'd2', 'd3']) {
      writeFileSync(join(dir, disk), '');
      truncateSync(join(dir, disk), DISK_SECTORS * 512);
      await dmstack('dmsetup', 'create', disk, '--table', `0 ${DISK_SECTORS} linear ${join(dir, disk)} 0`);
    }
    const [setUp, procedure] = LVM_COMMANDS[name];
    const recording = { setUp: await stepsOf(GROUP + setUp), steps: await stepsOf(procedure) };
    writeFileSync(recordingFile(name), brotliCompressSync(JSON.stringify(recording)));
    console.log(`${name}: ${recording.steps.length} steps`);
  } catch (error) {
    console.error(`${name}: ${error.stderr ?? error.stack}`);
    process.exitCode = 1;
  } finally {
    await daemon.stop();
    rmSync(dir, { recursive: true });
  }
}

for (const name of process.argv.length > 2 ? process.argv.slice(2) : Object.keys(LVM_COMMANDS)) await record(name);
