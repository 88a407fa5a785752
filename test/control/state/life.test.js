import test from 'ava';
import { Life, stageAfter } from '../../../dist/control/state/life.js';

const arrived = { arrived: 'device' };
const EVENTS = [arrived, 'wanted', 'unwanted', 'dismissed', 'kept', 'removed', 'evicted', 'closed'];

function after(...events) {
  const life = new Life();
  life.move(...events);
  return life.stage.is;
}

test('what a command has removed returns only when it is wanted again', (t) => {
  t.is(after(arrived, 'removed', 'closed'), 'removed');
  t.is(after(arrived, 'dismissed', 'removed', 'closed'), 'removed');
  t.is(after(arrived, 'removed', 'closed', 'wanted'), 'awaited');
  t.is(after(arrived, 'removed', 'wanted', 'closed'), 'awaited');
  t.is(after(arrived, 'dismissed', 'kept'), 'running');
});

test('what another host has taken is awaited, unless nothing describes it', (t) => {
  t.is(after(arrived, 'evicted', 'closed'), 'awaited');
  t.is(after(arrived, 'unwanted', 'evicted', 'closed'), 'gone');
});

test('a device that arrives after it was dropped leaves with its last user', (t) => {
  t.is(after('unwanted', arrived), 'leaving');
  t.is(after('unwanted', arrived, 'kept', 'removed', 'closed'), 'gone');
});

test('no stage lets go of a device before that has closed, and each can end', (t) => {
  const stages = new Map([['{"is":"awaited"}', { is: 'awaited' }]]);
  for (const stage of stages.values()) {
    for (const event of EVENTS) {
      const next = stageAfter(stage, event);
      if (stage.device && event !== 'closed') t.is(next.device, 'device');
      stages.set(JSON.stringify(next), next);
    }
    t.deepEqual(['unwanted', 'removed', 'closed'].reduce(stageAfter, stage), { is: 'gone' });
  }
  t.is(stages.size, 10);
});
