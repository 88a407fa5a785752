// Bundles the program, because loading its modules one by one would take longer than most commands do.
import { existsSync, mkdirSync, readdirSync, readFileSync, renameSync, rmSync, writeFileSync } from 'node:fs';
import { basename, join, relative } from 'node:path';
import { build } from 'esbuild';

const PROGRAM = 'dist/control/cli/dmstack.cjs';
const COMMANDS = 'dist/control/bundled';
const entryPoints = {};

// Scripts call dmsetup in loops, so it goes into the program's own file. The other commands are loaded when they are named.
const onlyDmsetup = {
  name: 'only-dmsetup',
  setup: (bundler) =>
    bundler.onResolve({ filter: /^\./ }, ({ kind, path, resolveDir }) => {
      if (kind !== 'dynamic-import' || path.includes('dmsetup')) return undefined;
      const source = join(resolveDir, path);
      const name = relative('dist/control', source).replace(/\.js$/, '').replaceAll('/', '-');
      entryPoints[name] = source;
      return { path: `../bundled/${name}.js`, external: true };
    }),
};

// A module finds the addon and the helper programs from the place where it lies unbundled.
const ownPlaces = {
  name: 'own-places',
  setup: (bundler) =>
    bundler.onLoad({ filter: /\.js$/ }, ({ path }) => {
      const place = `new URL(${JSON.stringify(relative(COMMANDS, path))}, import.meta.url).href`;
      return { contents: readFileSync(path, 'utf8').replaceAll('import.meta.url', place) };
    }),
};

/** A command that is starting must never find half a file. Resolves with the names of the files. */
async function bundle(options) {
  const { outputFiles } = await build({ bundle: true, platform: 'node', write: false, ...options });
  for (const { path, text } of outputFiles) {
    if (existsSync(path) && readFileSync(path, 'utf8') === text) continue;
    writeFileSync(`${path}.new`, text, { mode: text.startsWith('#!') ? 0o755 : 0o644 });
    renameSync(`${path}.new`, path);
  }
  return outputFiles.map(({ path }) => basename(path));
}

mkdirSync(COMMANDS, { recursive: true });
await bundle({ entryPoints: ['dist/control/cli/main.js'], outfile: PROGRAM, format: 'cjs', plugins: [onlyDmsetup] });
const current = await bundle({
  entryPoints,
  outdir: COMMANDS,
  format: 'esm',
  packages: 'external',
  splitting: true,
  plugins: [ownPlaces],
});
for (const name of readdirSync(COMMANDS)) if (!current.includes(name)) rmSync(join(COMMANDS, name));
