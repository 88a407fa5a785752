// Compiles the C files with the system compiler, which needs no download, and bundles the program.
import { spawnSync } from 'node:child_process';
import { chmodSync, mkdirSync, renameSync, statSync } from 'node:fs';
import { build } from 'esbuild';
import headers from 'node-api-headers';

const PROGRAM = 'dist/control/cli/dmstack.cjs';
const LIBRARIES = [
  {
    sources: ['addon', 'syscalls', 'hash', 'pack', 'cipher'].map((name) => `native/${name}.c`),
    output: 'dist/native/dmstack.node',
    flags: ['-I', headers.include_dir, '-ldl'],
  },
  { sources: ['native/preload.c'], output: 'dist/native/libdmstack-preload.so', flags: ['-ldl', '-pthread'] },
];

mkdirSync('dist/native', { recursive: true });
for (const { sources, output, flags } of LIBRARIES) {
  const builtAt = statSync(output, { throwIfNoEntry: false })?.mtimeMs;
  if ([...sources, 'native/addon.h'].every((source) => builtAt > statSync(source).mtimeMs)) continue;
  const compiler = process.env.CC ?? 'cc';
  const args = ['-O2', '-Wall', '-Wextra', '-shared', '-fPIC', '-o', `${output}.new`, ...sources, ...flags];
  if (spawnSync(compiler, args, { stdio: 'inherit' }).status !== 0) {
    console.error(`Cannot compile ${output} with ${compiler}. Install a C toolchain (Debian: build-essential).`);
    process.exit(1);
  }
  renameSync(`${output}.new`, output); // A running daemon may have the old file mapped.
}
// Scripts call dmsetup in loops, and loading its modules one by one would take most of each call.
const onlyDmsetup = {
  name: 'only-dmsetup',
  setup: (bundler) =>
    bundler.onResolve({ filter: /^\./ }, ({ kind, path }) =>
      kind === 'dynamic-import' && !path.includes('dmsetup') ? { path, external: true } : undefined,
    ),
};
await build({
  entryPoints: ['dist/control/cli/main.js'],
  outfile: PROGRAM,
  bundle: true,
  platform: 'node',
  format: 'cjs',
  plugins: [onlyDmsetup],
});
chmodSync(PROGRAM, 0o755);
