// Our dmsetup runs in this process, against a real daemon: a process for each step would take minutes.
import test from 'ava';
import { AsyncLocalStorage } from 'node:async_hooks';
import { Readable } from 'node:stream';
import { run } from '../../../dist/control/cli/tools/dmsetup/main.js';
import { playScenario, SCENARIOS } from '../../support/scenario.js';
import { testWith } from '../../support/test-with.js';

// Steps overlap, so each call has streams of its own.
const calls = new AsyncLocalStorage();
for (const name of ['stdout', 'stderr']) {
  const write = process[name].write.bind(process[name]);
  process[name].write = (text, ...rest) => {
    const call = calls.getStore();
    if (!call) return write(text, ...rest);
    call[name] += text;
    return true;
  };
}
Object.defineProperty(process, 'stdin', { get: () => Readable.from([Buffer.from(calls.getStore()?.input ?? '')]) });

const dmsetupOf =
  (site) =>
  async (args, { input }) => {
    const call = { input, stdout: '', stderr: '' };
    const status = await calls.run(call, () => run(args, site.dir));
    return { ...call, status: status ?? 0 };
  };

for (const scenario of SCENARIOS) {
  const title = `${scenario.name}: ${scenario.about}`;
  const play = (t) => playScenario(t, scenario, dmsetupOf);
  if (scenario.images) testWith(['xz'], title, play);
  else test.serial(title, play);
}
