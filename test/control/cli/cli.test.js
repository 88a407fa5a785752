import test from 'ava';
import { existsSync } from 'node:fs';
import { Site } from '../../support/site.js';
import { dmstack, MAIN, run, succeed } from '../../support/system.js';

test.serial('[full] every command has help with an example, and exits 1 for an unknown option', async (t) => {
  const site = new Site(t);
  const commands = [...(await site.output('--help')).matchAll(/^ {2}([a-z-]+) /gm)].map((match) => match[1]);
  t.true(commands.length > 20);
  for (const command of commands) {
    const [help, misuse] = await Promise.all([site.output(command, '--help'), site.run([command, '--no-such-option'])]);
    t.regex(help, /^Usage: dmstack .*^Example: .*dmstack /ms, command);
    t.like(misuse, { status: command === 'exec' ? 127 : 1, stdout: '' }, command);
  }
});

test.serial('a mistyped command, subcommand or option gets a suggestion', async (t) => {
  for (const [typed, meant] of [
    ['multipth', 'multipath'],
    ['vdo stat', 'stats'],
    ['thin chekc', 'check'],
    ['conf chek', 'check'],
    ['dmsetup craete', 'create'],
    ['doctor --jsno', '--json'],
  ])
    t.regex((await dmstack(typed.split(' '))).stderr, new RegExp(`did you mean "${meant}"`, 'i'));
});

test.serial('a closed pipe is no error', async (t) => {
  const script = 'set -o pipefail; "$0" conf keywords | true';
  t.like(await run('bash', ['-c', script, MAIN]), { status: 0, stderr: '' });
});

test.serial('[full] bash completes commands, options and names, and never runs a name', async (t) => {
  const site = await new Site(t).start();
  await site.client.create('disk', '0 8 zero');
  await site.client.create('$(:>ran)', '0 8 zero');
  const script = `source <("$0" setup bash); COMP_WORDS=("$0" "$@"); COMP_CWORD=$#; _dmstack "$0" "\${!#}"; echo "\${COMPREPLY[*]}"`;
  const complete = async (...words) =>
    (await succeed(run('bash', ['-c', script, MAIN, '--dir', site.dir, ...words], { cwd: site.dir }))).trim();
  t.is(await complete('multi'), 'multipath multipathd');
  t.is(await complete('vdo', 's'), 'stats scrub');
  t.is(await complete('dmsetup', 'susp'), 'suspend');
  t.is(await complete('top', '--o'), '--once');
  t.is(await complete('dmsetup', 'status', 'd'), 'disk');
  t.is(await complete('mount', '$'), String.raw`\$\(:\>ran\)`);
  t.false(existsSync(site.file('ran')));
});
