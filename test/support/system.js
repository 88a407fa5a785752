// Real processes and files. Everything here is cleaned up when its test ends.
import { spawn } from 'node:child_process';
import { closeSync, existsSync, mkdtempSync, openSync, rmSync, truncateSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { fileURLToPath } from 'node:url';

export const MAIN = fileURLToPath(new URL('../../dist/control/cli/dmstack.cjs', import.meta.url));
export const MiB = 2 ** 20;
export { sleep };

process.env.PATH += ':/usr/sbin:/sbin';
// Tests trust only their own authorities, and loading others doubles the time that Node takes to start.
delete process.env.NODE_EXTRA_CA_CERTS;
delete process.env.DMSTACK_DIR;

export function isInstalled(tool) {
  return process.env.PATH.split(':').some((folder) => existsSync(join(folder, tool)));
}

export const hasFuse = (() => {
  try {
    closeSync(openSync('/dev/fuse', 'r+'));
    return true;
  } catch {
    return false;
  }
})();

export function tempFolder(t) {
  const folder = mkdtempSync(join(tmpdir(), 'dms-'));
  t.teardown(() => rmSync(folder, { recursive: true, force: true }));
  return folder;
}

export function blankImage(folder, name, bytes) {
  const file = join(folder, name);
  writeFileSync(file, '');
  truncateSync(file, bytes);
  return file;
}

export function start(command, args, { input, keepsInput, ...options } = {}) {
  const child = spawn(command, args, options);
  const handle = { child, pid: child.pid, stdout: '', stderr: '', running: true };
  for (const stream of ['stdout', 'stderr'])
    child[stream].setEncoding('utf8').on('data', (text) => (handle[stream] += text));
  child.stdin.on('error', () => {});
  if (!keepsInput) child.stdin.end(input);
  handle.done = new Promise((resolve, reject) => {
    child
      .on('error', reject)
      .on('close', (status, signal) => resolve(Object.assign(handle, { status, signal, running: false })));
  });
  handle.kill = (signal = 'SIGKILL') => {
    child.kill(signal);
    return handle.done;
  };
  return handle;
}

export function run(command, args, options) {
  return start(command, args, options).done;
}

export async function succeed(running) {
  const { status, stdout, stderr, child } = await running;
  if (status !== 0) throw new Error(`${child.spawnargs.join(' ')} exited with ${status}:\n${stdout}${stderr}`);
  return stdout;
}

export function dmstack(args, options) {
  return run(process.execPath, [MAIN, ...args], options);
}

/** Resolves with the first truthy result of `probe`. */
export async function eventually(probe, limitMs = 30_000) {
  for (const deadline = Date.now() + limitMs; ; await sleep(15)) {
    const result = await probe();
    if (result) return result;
    if (Date.now() > deadline) throw new Error(`gave up waiting for: ${probe}`);
  }
}

/** A file's tests may start a dozen daemons at once, on two cores that other files use too. */
const LONGEST_START_MS = 120_000;

export async function startUntilReady(t, args, options, main = MAIN) {
  const handle = start(process.execPath, [main, ...args], options);
  t.teardown(() => handle.kill());
  await eventually(() => /^ready$/m.test(handle.stdout) || !handle.running, LONGEST_START_MS);
  if (!handle.running) throw new Error(`dmstack ${args.join(' ')} exited with ${handle.status}: ${handle.stderr}`);
  return handle;
}

export async function startNbdkit(t, socket, args) {
  const pidFile = `${socket}.pid`;
  for (const file of [socket, pidFile]) rmSync(file, { force: true });
  const handle = start('nbdkit', ['--foreground', '--exit-with-parent', '-U', socket, '-P', pidFile, ...args]);
  t.teardown(() => handle.kill());
  await eventually(() => existsSync(pidFile) || !handle.running);
  if (!handle.running) throw new Error(`nbdkit failed: ${handle.stderr}`);
  return handle;
}

/** Gives `body` the `teardown` of a test, for programs that are not tests. */
export async function withTeardown(body) {
  const steps = [];
  try {
    return await body({ teardown: (step) => steps.push(step) });
  } finally {
    for (const step of steps.reverse()) await step();
  }
}
