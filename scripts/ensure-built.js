// Lets `npm start` and `npm test` work in a fresh clone: installs when the lockfile changed, then builds.
import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { statSync } from 'node:fs';
import { text } from 'node:stream/consumers';

const changedAt = (file) => statSync(file, { throwIfNoEntry: false })?.mtimeMs ?? 0;
const mustInstall = changedAt('node_modules/.package-lock.json') + 1000 < changedAt('package-lock.json');

/** Resolves with whether the commands succeeded. What they print is shown if they do not. */
async function step(title, ...commands) {
  if (mustInstall) console.error(`dmstack: ${title}...`);
  for (const [program, ...args] of commands) {
    const child = spawn(program, args, { stdio: ['ignore', 'pipe', 'pipe'] });
    const [output, errors, [status]] = await Promise.all([text(child.stdout), text(child.stderr), once(child, 'exit')]);
    if (status !== 0 || program === process.execPath) process.stderr.write(output + errors);
    if (status !== 0) return false;
  }
  if (mustInstall) console.error(`dmstack: ${title}: done after ${Math.round(process.uptime())} s`);
  return true;
}

const node = (...args) => [process.execPath, ...args];
const install = ['npm', 'ci', '--include=dev', '--ignore-scripts', '--no-audit', '--no-fund'];
if (mustInstall && !(await step('installing the libraries', install))) process.exit(1);
// Once tsc has run here it is quick too, and it leaves alone the files that have not changed.
const isQuick = process.argv.includes('--quick') && changedAt('dist/.tsbuildinfo') === 0;
const compile = isQuick ? node('scripts/transpile.js') : node('node_modules/typescript/bin/tsc', '--noCheck');
// Side by side. dmstack runs without any but the first, and "npm run build" checks the types.
const [isBuilt] = await Promise.all([
  step('compiling TypeScript', compile, node('scripts/bundle.js')),
  step('compiling the native addon', node('scripts/compile-native.js')),
]);
if (!isBuilt) process.exit(1);
