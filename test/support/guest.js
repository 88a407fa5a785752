// Debian's Linux under QEMU.
import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { createInterface } from 'node:readline';
import { fileURLToPath } from 'node:url';
import { freePort } from './ports.js';
import { start, succeed } from './system.js';

const here = (name) => fileURLToPath(new URL(name, import.meta.url));
export const GUEST_TOOLS = ['qemu-system-x86_64', 'cpio', 'depmod', 'xz', 'apt-get'];

const CACHE = here('../../node_modules/.cache/linux-guest');

/** Resolves with what the script of `rigs/` printed. The guest sees `share` at /share. */
export function runInGuest(t, script, share, qemuArguments = []) {
  const guest = start(here('../rigs/linux-guest'), [
    '--share',
    share,
    '--memory',
    '1024',
    CACHE,
    here(`../rigs/${script}`),
    ...qemuArguments,
  ]);
  t.teardown(() => guest.kill('SIGTERM'));
  return succeed(guest.done);
}

/** An array with two ports. `tell` runs a line in its script, and resolves with what that printed. */
async function startArray(t, script) {
  const ports = [await freePort(), await freePort()];
  const forwards = ports.flatMap((port) => ['--forward', String(port)]);
  const args = [...forwards, CACHE, here(`../rigs/${script}`)];
  const guest = spawn(here('../rigs/linux-guest'), args, { stdio: ['pipe', 'pipe', 'inherit'] });
  const ended = once(guest, 'exit');
  t.teardown(() => {
    guest.kill();
    return ended;
  });
  const lines = createInterface({ input: guest.stdout })[Symbol.asyncIterator]();
  async function readUntil(last) {
    for (const printed = []; ;) {
      const { value, done } = await lines.next();
      if (done || /^done [1-9]/.test(value)) throw new Error(`the guest failed: ${printed.join('\n')}`);
      if (value === last) return printed.join('\n');
      printed.push(value);
    }
  }
  await readUntil('ready');
  const tell = (line) => {
    guest.stdin.write(`${line}\n`);
    return readUntil('done 0');
  };
  return { ports, tell };
}

export async function startLio(t) {
  const { ports, tell } = await startArray(t, 'iscsi-array.sh');
  return { ports, tell, uris: ports.map((port) => `iscsi://127.0.0.1:${port}/iqn.2026-01.invalid.test:array/0`) };
}

export function startNvmet(t) {
  return startArray(t, 'nvme-array.sh');
}
