// npm drops an optional library in silence if node-gyp cannot download Node's headers. This builds those again, against
// the headers of the running Node, in a folder of their own: npm would remove them from its own.
import { spawnSync } from 'node:child_process';
import { mkdirSync, readFileSync, writeFileSync } from 'node:fs';
import { ADD_ONS, buildEnvironment, loads } from './add-ons.js';

const FOLDER = 'dist/native/add-ons';
const { optionalDependencies: versions } = JSON.parse(readFileSync('package.json', 'utf8'));
const isUnwanted = process.env.npm_config_omit?.includes('optional');
const missing = isUnwanted ? [] : Object.keys(ADD_ONS).filter((name) => !loads(name, '.'));

if (missing.length > 0) {
  console.error(`Compiling ${missing.join(', ')} against the headers of this Node.`);
  mkdirSync(FOLDER, { recursive: true });
  const optionalDependencies = Object.fromEntries(missing.map((name) => [name, versions[name]]));
  writeFileSync(`${FOLDER}/package.json`, JSON.stringify({ private: true, optionalDependencies }));
  const here = ['--global=false', '--location=project', '--prefix=.'];
  const quietly = ['--prefer-offline', '--no-audit', '--no-fund', '--no-package-lock'];
  const options = { cwd: FOLDER, env: buildEnvironment(), stdio: ['ignore', 2, 2] };
  spawnSync('npm', ['install', ...here, ...quietly], options);
  const failed = missing.filter((name) => !loads(name, FOLDER));
  if (failed.length > 0)
    console.error(`Cannot compile ${failed.join(', ')}. "dmstack doctor" tells why, and what that costs.`);
}
