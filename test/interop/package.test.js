import { cpSync, mkdirSync, readdirSync, readFileSync, symlinkSync, writeFileSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { fileURLToPath } from 'node:url';
import { openNbd, readBytes, Site } from '../support/site.js';
import { MiB, run, succeed, tempFolder } from '../support/system.js';
import { fullTest as test } from '../support/test-with.js';

const ROOT = fileURLToPath(new URL('../..', import.meta.url));
const manifest = JSON.parse(readFileSync(join(ROOT, 'package.json'), 'utf8'));

/** What npm would pack. A copy without scripts is asked, since `prepare` would rebuild under the other tests. */
async function packedFiles(t) {
  const copy = tempFolder(t);
  for (const name of readdirSync(ROOT).filter((name) => !['.git', 'node_modules'].includes(name)))
    cpSync(join(ROOT, name), join(copy, name), { recursive: true });
  await succeed(run('npm', ['pkg', 'delete', 'scripts'], { cwd: copy }));
  const { stdout } = await run('npm', ['pack', '--dry-run', '--json'], { cwd: copy });
  return Object.values(JSON.parse(stdout))[0].files.map(({ path }) => path);
}

test('the package holds no tests, and runs without a compiler on what a full installation wrote', async (t) => {
  const files = await packedFiles(t);
  t.deepEqual(
    files.filter((file) => /^(test|bench)\/|\.(node|so)$/.test(file)),
    [],
  );
  const installed = tempFolder(t);
  for (const file of files) cpSync(join(ROOT, file), join(installed, file));
  for (const name of Object.keys(manifest.dependencies)) {
    const link = join(installed, 'node_modules', name);
    mkdirSync(dirname(link), { recursive: true });
    symlinkSync(join(ROOT, 'node_modules', name), link);
  }

  const site = new Site(t);
  const plain = (...args) => run('node', [join(installed, manifest.bin.dmstack), '--dir', site.dir, ...args]);
  const [first, second] = ['written by one ', 'and by the other '].map((text) => Buffer.alloc(MiB, text));
  async function withVolume(dmstack, use) {
    await succeed(dmstack('daemon', '--detach'));
    const volume = await openNbd(t, site.uri('data'));
    await use(volume);
    await volume.close();
    await succeed(dmstack('stop'));
  }
  const full = (...args) => site.run(args);
  t.teardown(() => full('stop'));
  site.configure(`[volume.data]\ndevice = ${site.image('disk', 128 * MiB)}\ncompression = zstd\n`, '');

  await withVolume(full, (volume) => volume.write(0, first));
  await withVolume(plain, async (volume) => {
    t.true((await readBytes(volume, 0, MiB)).equals(first));
    await volume.write(MiB, second);
    t.is((await plain('daemon')).status, 1, 'the folder is locked');
    t.regex(await succeed(plain('doctor')), /native addon is missing.*unix-dgram is missing.*zstd-napi is missing/s);
  });
  await withVolume(full, async (volume) => t.true((await readBytes(volume, MiB, MiB)).equals(second)));

  t.regex(await succeed(plain('doctor')), /unix-dgram is missing.*(the tools are here|Node's headers are not in)/);
  const doctor = [join(installed, manifest.bin.dmstack), '--dir', site.dir, 'doctor'];
  const { stdout } = await run(process.execPath, doctor, { env: { ...process.env, CXX: 'no-c++' } });
  t.regex(stdout, /unix-dgram is missing.*this machine lacks no-c\+\+/);
  writeFileSync(
    join(installed, 'node_modules/unix-dgram.js'),
    "throw new Error('was compiled against a different Node.js version using\\nNODE_MODULE_VERSION 108.')",
  );
  t.regex(await succeed(plain('doctor')), /unix-dgram is missing.*compiled for another version of Node/);
});
