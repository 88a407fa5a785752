// Turns the source into JavaScript in a tenth of tsc's time. It checks no types, and writes no declarations.
import { readdirSync, readFileSync } from 'node:fs';
import { build } from 'esbuild';

const { include, compilerOptions } = JSON.parse(readFileSync('tsconfig.json', 'utf8'));
const sourcesIn = (folder) =>
  readdirSync(folder, { recursive: true }).flatMap((name) => (name.endsWith('.ts') ? [`${folder}/${name}`] : []));
await build({
  entryPoints: include.flatMap(sourcesIn),
  outbase: '.',
  outdir: compilerOptions.outDir,
  target: compilerOptions.target,
});
