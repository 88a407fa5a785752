// Compiles the C files with the system compiler, which needs no download. dmstack also runs without them.
import { spawnSync } from 'node:child_process';
import { mkdirSync, readdirSync, renameSync, statSync } from 'node:fs';
import headers from 'node-api-headers';

const SHARED = ['-shared', '-fPIC', '-ldl', '-pthread'];
const OUTPUTS = [
  {
    sources: [
      'addon',
      'engine',
      'ring',
      'watch',
      'map',
      'syscalls',
      'disk',
      'hash',
      'pack',
      'cipher',
      'parity',
      'tags',
      'zones',
      'rbd',
      'ublk',
    ].map((name) => `native/${name}.c`),
    output: 'dist/native/dmstack.node',
    flags: ['-I', headers.include_dir, ...SHARED],
  },
  {
    sources: ['control', 'table-notes', 'nodes', 'stand-ins', 'files', 'programs'].map(
      (name) => `native/exec/${name}.c`,
    ),
    output: 'dist/native/libdmstack-preload.so',
    flags: SHARED,
  },
  { sources: ['native/exec/enter.c'], output: 'dist/native/dmstack-enter', flags: [] },
];

const HEADERS = readdirSync('native', { recursive: true }).flatMap((name) =>
  name.endsWith('.h') ? [`native/${name}`] : [],
);

mkdirSync('dist/native', { recursive: true });
for (const { sources, output, flags } of OUTPUTS) {
  const builtAt = statSync(output, { throwIfNoEntry: false })?.mtimeMs;
  if ([...sources, ...HEADERS].every((source) => builtAt > statSync(source).mtimeMs)) continue;
  const compiler = process.env.CC ?? 'cc';
  const args = ['-O2', '-Wall', '-Wextra', '-o', `${output}.new`, ...sources, ...flags];
  if (spawnSync(compiler, args, { stdio: 'inherit' }).status !== 0) {
    console.error(`Cannot compile ${output} with ${compiler}. "dmstack doctor" tells what that costs.`);
    continue;
  }
  renameSync(`${output}.new`, output); // A running daemon may have the old file mapped.
}
