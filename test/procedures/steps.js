// A procedure is a list of steps, each `[verb, device, …]`. They are device-mapper's commands, and LVM's own writes.
import assert from 'node:assert/strict';
import { readFileSync } from 'node:fs';
import { brotliDecompressSync } from 'node:zlib';

export const DISK_SECTORS = 32_768;

export const recordingFile = (name) => new URL(`../recordings/lvm/${name}.json.br`, import.meta.url);

/** `{ setUp, steps }`. */
export const recorded = (name) => JSON.parse(brotliDecompressSync(readFileSync(recordingFile(name))));

/** Whether the device has background work that a procedure waits for, and has finished it. */
export function hasFinished(device) {
  return (device.live?.segments ?? []).some(({ type, target }) => {
    const status = target.status();
    const words = status.split(' ');
    if (type === 'raid') return / A+ (\d+)\/\1 /.test(status);
    if (type === 'mirror') return / (\d+)\/\1 /.test(status);
    if (type === 'snapshot-merge') return /^(\d+)\/\d+ \1$/.test(status);
    if (type === 'cache') return words.includes('cleaner') && words[10] === '0';
    return type === 'writecache' && words[1] === words[2];
  });
}

async function asClient(rig, name, act) {
  const { handle, close } = rig.open('lvm', name);
  await act(handle);
  await handle.flush();
  close();
}

const VERBS = {
  create: ({ dm }, name, uuid) => dm.create(name, undefined, { uuid }),
  load: ({ dm }, name, table, readOnly) => dm.load(name, table, { readOnly }),
  clear: ({ dm }, name) => dm.clear(name),
  suspend: ({ dm }, name, noflush) => dm.suspend(name, { noflush }),
  resume: ({ dm }, name, noflush) => dm.resume(name, { noflush }),
  remove: ({ dm }, name) => dm.remove(name),
  rename: ({ dm }, name, newName) => dm.rename(name, newName),
  message: ({ dm }, name, text) => dm.message(name, text),
  wait: (rig, name) => rig.until(`${name} finishes`, () => hasFinished(rig.mapper.named(name))),
  async drain(rig, name) {
    await VERBS.wait(rig, name);
    await rig.dm.suspend(name);
    assert(hasFinished(rig.mapper.named(name)));
  },
  write: (rig, name, offset, hex) => asClient(rig, name, (handle) => handle.write(offset, Buffer.from(hex, 'hex'))),
  zero: (rig, name, offset, length) => asClient(rig, name, (handle) => handle.writeZeroes(offset, length, false)),
};

export const perform = (rig, [verb, ...args]) => VERBS[verb](rig, ...args);

/** Gives the daemon the blank devices d0 to d3. */
export async function addDisks(rig) {
  for (const name of ['d0', 'd1', 'd2', 'd3'])
    await rig.dm.create(name, `0 ${DISK_SECTORS} linear ${rig.disk(DISK_SECTORS)} 0`);
}
