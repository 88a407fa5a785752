// Bundles the program's entry point.
import { chmodSync } from 'node:fs';
import { build } from 'esbuild';

const PROGRAM = 'dist/control/cli/dmstack.cjs';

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
