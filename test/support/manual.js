// The `sh` blocks of the manual, run as a reader who pastes them would.
import { existsSync, mkdirSync, readFileSync, symlinkSync } from 'node:fs';
import { join } from 'node:path';
import { fileURLToPath } from 'node:url';
import { dmstack, MAIN, run, tempFolder } from './system.js';

export const ROOT = fileURLToPath(new URL('../..', import.meta.url));
export const read = (page) => readFileSync(join(ROOT, page), 'utf8');
export const blocksOf = (page) => [...read(page).matchAll(/^```sh\n(.*?)^```/gms)].map((match) => match[1]);

/** The folders that `text` gives to DMSTACK_DIR. */
export const sitesOf = (text) => [...text.matchAll(/DMSTACK_DIR=\$PWD\/(\S+)/g)].map(([, name]) => name);

/** `sites` are the folders of the daemons that the blocks may leave running. */
export async function paste(t, blocks, { env: more, sites = sitesOf(blocks.join('')) } = {}) {
  const cwd = tempFolder(t);
  mkdirSync(join(cwd, 'bin'));
  symlinkSync(MAIN, join(cwd, 'bin/dmstack'));
  t.teardown(async () => {
    for (const point of ['files', 'device'].map((name) => join(cwd, name)).filter(existsSync))
      await run('fusermount3', ['-uz', point]);
    for (const site of sites.map((name) => join(cwd, name)).filter(existsSync)) await dmstack(['--dir', site, 'stop']);
  });
  const env = { ...process.env, ...more, PATH: `${cwd}/bin:${process.env.PATH}` };
  const { status, stdout, stderr } = await run('bash', ['-euxo', 'pipefail', '-c', blocks.join('\n')], { cwd, env });
  t.is(status, 0, `${stdout.slice(-1000)}\n${stderr.slice(-2000)}`);
  return stdout;
}
