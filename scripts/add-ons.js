// The optional libraries that node-gyp compiles, and what it needs to do that without a network.
import { spawnSync } from 'node:child_process';
import { existsSync } from 'node:fs';
import { join } from 'node:path';

/** By name: the file that shows whether the library works. */
export const ADD_ONS = {
  lz4: 'lz4/build/Release/lz4.node',
  'unix-dgram': 'unix-dgram',
  'zstd-napi': 'zstd-napi/binding.js',
};

/** Another process tries, since a library that was built for another Node cannot be unloaded. */
export function loads(name, folder) {
  const script = `require(${JSON.stringify(ADD_ONS[name])})`;
  return spawnSync(process.execPath, ['--input-type=commonjs', '-e', script], { cwd: folder }).status === 0;
}

/** The headers that came with the running Node spare node-gyp a download. */
export function buildEnvironment() {
  const prefix = join(process.execPath, '../..');
  const environment = { JOBS: 'max', ...process.env };
  if (!existsSync(join(prefix, 'include/node/node.h'))) return environment;
  // A Node that shares its libuv, as conda's does, keeps uv.h one folder up.
  const CPATH = [process.env.CPATH, join(prefix, 'include')].filter(Boolean).join(':');
  return { npm_config_nodedir: prefix, ...environment, CPATH };
}
