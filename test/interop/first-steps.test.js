// What a new user types: the commands that the demo suggests, and an upgrade under a running script.
import { chmodSync, cpSync, renameSync, symlinkSync } from 'node:fs';
import { join } from 'node:path';
import { ROOT } from '../support/manual.js';
import { nodeTest, Shell, USER } from '../support/shell.js';
import { Site } from '../support/site.js';
import { dmstack, eventually, run, start, succeed, tempFolder } from '../support/system.js';
import { fullTest as test, testWith } from '../support/test-with.js';

test('what the demo suggests under npm works in another terminal and another folder', async (t) => {
  const site = new Site(t);
  t.teardown(() => site.run(['stop']));
  const env = { ...process.env, npm_command: 'start' };
  const greeting = await succeed(dmstack(['--dir', site.dir, 'up', '--detach'], { env }));
  t.notRegex(greeting, /npx/);
  const type = (pattern) => succeed(run('sh', ['-c', pattern.exec(greeting)[1]], { cwd: tempFolder(t) }));
  t.regex(await type(/See what it saved: (.*)/), /^data +16G/m);
  await type(/"(.*)" stops everything/);
  t.regex((await site.run(['status'])).stderr, /no daemon/);
});

test('the demo comes back in a session that has another runtime folder, or none', async (t) => {
  const HOME = tempFolder(t);
  const home = { ...process.env, HOME, XDG_CONFIG_HOME: '', XDG_STATE_HOME: '', XDG_DATA_HOME: '' };
  t.teardown(() => dmstack(['stop'], { env: home }));
  for (const XDG_RUNTIME_DIR of [tempFolder(t), '', tempFolder(t)]) {
    const env = { ...home, XDG_RUNTIME_DIR };
    t.regex(await succeed(dmstack(['up', '--detach'], { env })), /sda .* active ready.*sdb .* active ready/s);
    await succeed(dmstack(['stop'], { env }));
  }
});

/** A package manager moves the old release away, and the new one has no native parts until they are compiled. */
async function outlivesItsPackage(t, variables) {
  const site = await new Shell(t).begin();
  const folder = tempFolder(t);
  const installed = join(folder, 'dmstack');
  chmodSync(folder, 0o755);
  for (const name of ['dist', 'native', 'package.json'])
    cpSync(join(ROOT, name), join(installed, name), { recursive: true });
  symlinkSync(join(ROOT, 'node_modules'), join(installed, 'node_modules'));

  // Without the library, dmsetup would ask the kernel.
  const script = 'echo started; read -r _; grep -q libdmstack-preload /proc/self/maps && dmsetup ls';
  const program = [join(installed, 'dist/control/cli/dmstack.cjs'), 'exec', 'sh', '-c', script];
  const env = { ...site.options.env, ...variables };
  const shell = start(process.execPath, program, { ...site.options, env, keepsInput: true });
  t.teardown(() => shell.kill('SIGTERM'));
  await eventually(() => shell.stdout || !shell.running);
  renameSync(installed, join(folder, 'former'));
  shell.child.stdin.end('\n');
  t.regex(await succeed(shell.done), /^d3\s+\(253:3\)$/m);
  t.is(shell.stderr, '');
}

const userTest =
  (USER.uid ?? process.getuid()) === 0 ? (_, title, body) => test.skip(`${title}: skipped, as root`, body) : nodeTest;

userTest(['dmsetup'], 'a script under exec goes on while the package is replaced', (t) => outlivesItsPackage(t, {}));

testWith(['dmsetup'], 'a script under exec goes on through that also where nothing can be mounted', (t) =>
  outlivesItsPackage(t, { DMSTACK_EXEC: 'plain' }),
);

nodeTest(['dmsetup'], 'an exec under another loads one library, and not two', async (t) => {
  const site = await new Shell(t).begin();
  const preloaded = await site.script(`dmstack exec sh -c 'dmsetup ls > /dev/null && echo "$LD_PRELOAD"'`);
  t.is(preloaded.match(/libdmstack-preload/g).length, 1);
});
