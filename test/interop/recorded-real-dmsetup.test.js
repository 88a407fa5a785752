import { playScenario, SCENARIOS } from '../support/scenario.js';
import { testWith } from '../support/test-with.js';

for (const scenario of SCENARIOS)
  testWith(['dmsetup'], scenario.name, (t) => playScenario(t, scenario, ['exec', 'dmsetup']));
