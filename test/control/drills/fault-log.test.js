import test from 'ava';
import { leadOf } from '../../../dist/control/drills/comparison.js';
import { FaultLog } from '../../../dist/control/drills/fault-log.js';

const BOTH = ['sda', 'sdb'];

/** Each function takes the time at which it happens. */
function logOf(queueMs) {
  let now = 0;
  const log = new FaultLog(BOTH, queueMs, () => now);
  const at = (ms) => {
    now = ms;
    return log;
  };
  const step = (ms, action, names) => {
    at(ms).begin({ action }, names);
    log.end({ action }, names);
  };
  const isExcused = (ms, tookMs = 0) => {
    const before = log.excused;
    at(ms).noteRequest(tookMs, false);
    return log.excused > before;
  };
  return { log, at, step, isExcused };
}

test('a failure is asked for only from the end of queueing until a repaired path serves', (t) => {
  const { at, step, isExcused } = logOf(1000);
  step(0, 'kill', ['sda']);
  t.false(isExcused(2000));
  step(3000, 'freeze', ['sdb']);
  t.deepEqual([isExcused(3999), isExcused(4000)], [false, true]);
  at(4100).noteServing('sdb');
  step(5000, 'restart', ['sda']);
  t.true(isExcused(5100));
  at(5200).noteServing('sda');
  t.deepEqual([isExcused(5300, 200), isExcused(5300, 50)], [true, false]);
  step(6000, 'kill', ['sda']);
  t.deepEqual([isExcused(6500), isExcused(7000)], [false, true]);
});

test('a file that queues for ever asks for no failure', (t) => {
  const { step, isExcused } = logOf(Infinity);
  step(0, 'kill', BOTH);
  t.false(isExcused(1e9));
});

test('throughput counts the successes while any fault lasts', (t) => {
  const { log, at, step } = logOf(0);
  at(0).noteRequest(0, true);
  t.is(log.throughput, null);
  step(1000, 'slow', ['sda']);
  step(1100, 'kill', ['sdb']);
  step(1200, 'clear', BOTH);
  for (const hasSucceeded of [true, true, true, false]) at(1300).noteRequest(0, hasSucceeded);
  step(1500, 'restart', ['sdb']);
  at(1600).noteRequest(0, true);
  step(2000, 'errors', ['sda']);
  at(3000).endAll();
  t.is(log.throughput, 2);
});

test('a comparison names a file only for a clear lead', (t) => {
  const lead = (...rates) =>
    leadOf(
      ['a', 'b'],
      rates.map((value) => ({ passed: value !== 300, measures: { throughput: { value } } })),
    );
  t.regex(lead(100, 400), /^b has 4.0 times/);
  t.regex(lead(300, 100), /^a has 3.0 times.*but it does not pass/);
  t.regex(lead(400, 0), /^a alone/);
  for (const rates of [
    [100, 140],
    [0, 0],
    [null, null],
  ])
    t.regex(lead(...rates), /^Neither/);
});
