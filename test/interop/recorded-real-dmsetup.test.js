import { playScenario, SCENARIOS } from '../support/scenario.js';
import { run } from '../support/system.js';
import { testWith } from '../support/test-with.js';

/** It takes the environment of `dmstack exec` once, which saves starting Node for each step. */
async function realDmsetup(site) {
  const env = JSON.parse(await site.output('exec', process.execPath, '-p', 'JSON.stringify(process.env)'));
  if (!env.LD_PRELOAD?.includes('libdmstack-preload')) throw new Error('this dmsetup would talk to the kernel');
  return (args, options) => run('dmsetup', args, { ...options, env });
}

for (const scenario of SCENARIOS) testWith(['dmsetup'], scenario.name, (t) => playScenario(t, scenario, realDmsetup));
