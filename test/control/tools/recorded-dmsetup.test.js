import test from 'ava';
import { playScenario, SCENARIOS } from '../../support/scenario.js';

for (const scenario of SCENARIOS)
  test.serial(`${scenario.name}: ${scenario.about}`, (t) =>
    playScenario(t, scenario, (site) => (args, options) => site.run(['dmsetup', ...args], options)),
  );
