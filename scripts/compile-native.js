// Compiles the C files with the system compiler, which needs no download. dmstack also runs without them.
// With no argument it brings dist/native up to date. dmstack names a new folder when it finds none at its first use.
import { spawnSync } from 'node:child_process';
import { closeSync, fsyncSync, mkdirSync, openSync, readdirSync, renameSync, statSync } from 'node:fs';
import { join } from 'node:path';
import { fileURLToPath } from 'node:url';
import headers from 'node-api-headers';

const ROOT = fileURLToPath(new URL('..', import.meta.url));
const wanted = process.argv[2];
const folder = wanted ?? join(ROOT, 'dist/native');

const filesIn = (place, ending) =>
  readdirSync(join(ROOT, place))
    .filter((name) => name.endsWith(ending))
    .map((name) => join(ROOT, place, name));

const SHARED = ['-shared', '-fPIC', '-ldl', '-pthread'];
const ENTER = join(ROOT, 'native/exec/enter.c');
const HEADERS = [...filesIn('native', '.h'), ...filesIn('native/exec', '.h'), ...filesIn('native/restart', '.h')];
/** The addon comes last, so that whoever finds it finds the others too. */
const OUTPUTS = [
  { name: 'dmstack-enter', sources: [ENTER], flags: [] },
  {
    name: 'libdmstack-preload.so',
    sources: filesIn('native/exec', '.c').filter((source) => source !== ENTER),
    flags: SHARED,
  },
  { name: 'libdmstack-signals.so', sources: filesIn('native/restart', '.c'), flags: SHARED },
  { name: 'dmstack.node', sources: filesIn('native', '.c'), flags: ['-I', headers.include_dir, ...SHARED] },
];

/** A running daemon may have the old file mapped, and a loss of power must not leave half of the new one. */
function putInPlace(draft, output) {
  const fd = openSync(draft, 'r');
  fsyncSync(fd);
  closeSync(fd);
  renameSync(draft, output);
}

const [compiler, ...compilerFlags] = (process.env.CC?.trim() || 'cc').split(/\s+/);
mkdirSync(folder, { recursive: true });
for (const [index, { name, sources, flags }] of OUTPUTS.entries()) {
  const output = join(folder, name);
  const builtAt = statSync(output, { throwIfNoEntry: false })?.mtimeMs;
  if ([...sources, ...HEADERS].every((source) => builtAt > statSync(source).mtimeMs)) continue;
  if (wanted) console.error(`dmstack: compiling ${name} (${index + 1} of ${OUTPUTS.length})`);
  const draft = `${output}.${process.pid}.new`;
  const args = [
    ...compilerFlags,
    '-O2',
    ...(wanted ? ['-w'] : ['-Wall', '-Wextra']),
    '-o',
    draft,
    ...sources,
    ...flags,
  ];
  // The compiler's own files need a place that can be written, and /tmp may not be one.
  const env = wanted ? { ...process.env, TMPDIR: folder } : process.env;
  if (spawnSync(compiler, args, { env, stdio: ['ignore', 2, 2] }).status === 0) putInPlace(draft, output);
  else console.error(`Cannot compile ${name} with ${compiler}. "dmstack doctor" tells what that costs.`);
}
