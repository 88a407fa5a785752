// Lets `npm start` and `npm test` work in a fresh clone: installs when the lockfile or Node changed, then builds.
import { statSync } from 'node:fs';
import { join } from 'node:path';
import { npm } from './npm.js';

const changedAt = (file) => statSync(file, { throwIfNoEntry: false })?.mtimeMs ?? 0;

// Headers that came with Node spare node-gyp a download.
const prefix = join(process.execPath, '../..');
if (changedAt(join(prefix, 'include/node/node.h')) > 0) {
  process.env.npm_config_nodedir ??= prefix;
  // A Node that shares its libuv, as conda's does, keeps uv.h one folder up.
  process.env.CPATH = [process.env.CPATH, join(prefix, 'include')].filter(Boolean).join(':');
}

const lockfileChanged = changedAt('node_modules/.package-lock.json') + 1000 < changedAt('package-lock.json');
const nodeChanged = await import('unix-dgram').then(
  () => false,
  (error) => error.message.includes('NODE_MODULE_VERSION'),
);
if (lockfileChanged || nodeChanged) npm('ci', '--include=dev');
npm('run', '--silent', 'build');
