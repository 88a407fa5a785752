// Lets `npm start` and `npm test` work in a fresh clone: installs when the lockfile changed, then builds.
import { spawnSync } from 'node:child_process';
import { statSync } from 'node:fs';
import { join } from 'node:path';

const changedAt = (file) => statSync(file, { throwIfNoEntry: false })?.mtimeMs ?? 0;

// Headers that came with Node spare node-gyp a download.
const prefix = join(process.execPath, '../..');
if (changedAt(join(prefix, 'include/node/node.h')) > 0) process.env.npm_config_nodedir ??= prefix;

function npm(...args) {
  const { status } = spawnSync('npm', args, { stdio: ['ignore', 2, 2] });
  if (status !== 0) process.exit(status ?? 1);
}

if (changedAt('node_modules/.package-lock.json') + 1000 < changedAt('package-lock.json')) npm('ci', '--include=dev');
npm('run', '--silent', 'build');
