// Compiles the C files with the system compiler, which needs no download, and bundles the program.
import { spawnSync } from 'node:child_process';
import { chmodSync, mkdirSync, renameSync, statSync } from 'node:fs';
import { build } from 'esbuild';
import headers from 'node-api-headers';

const PROGRAM = 'dist/control/cli/dmstack.cjs';
const LIBRARIES = [
  { source: 'native/syscalls.c', output: 'dist/native/syscalls.node', flags: ['-I', headers.include_dir] },
  { source: 'native/preload.c', output: 'dist/native/libdmstack-preload.so', flags: ['-ldl', '-pthread'] },
];

mkdirSync('dist/native', { recursive: true });
for (const { source, output, flags } of LIBRARIES) {
  if (statSync(output, { throwIfNoEntry: false })?.mtimeMs > statSync(source).mtimeMs) continue;
  const compiler = process.env.CC ?? 'cc';
  const args = ['-O2', '-Wall', '-Wextra', '-shared', '-fPIC', '-o', `${output}.new`, source, ...flags];
  if (spawnSync(compiler, args, { stdio: 'inherit' }).status !== 0) {
    console.error(`Cannot compile ${source} with ${compiler}. Install a C toolchain (Debian: build-essential).`);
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
