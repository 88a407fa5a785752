import test from 'ava';
import { Gate } from '../../../dist/core/mapper/devices/gate.js';

const settle = () => new Promise(setImmediate);
const writeAt = (offset) => ({ kind: 'write', offset, length: 1024, turn: undefined, isOrphan: false });

/** `passed` gets the offset of each write that the gate lets go on. */
function gateWithLog() {
  const gate = new Gate();
  const passed = [];
  const send = (request) => gate.pass(request).then(() => passed.push(request.offset));
  return { gate, passed, send };
}

test('changes that have waited together go on in the order of their arrival where they overlap', async (t) => {
  const { gate, passed, send } = gateWithLog();
  const requests = [512, 0, 256, 8192].map(writeAt);
  gate.setShut(true);
  for (const request of requests) void send(request);
  gate.setShut(false);
  for (const [i, expected] of [[512, 8192], [0], [256]].entries()) {
    await settle();
    t.deepEqual(passed.splice(0), expected);
    gate.leave(requests[i]);
  }
});

test('an orphan is dropped at the gate, and one that is past it holds up its range', async (t) => {
  const { gate, passed, send } = gateWithLog();
  const [waiting, below] = [0, 4096].map(writeAt);
  gate.setShut(true);
  const dropped = t.throwsAsync(send(waiting), { code: 'ESHUTDOWN' });
  for (const request of [waiting, below]) gate.adopt(request);
  gate.setShut(false);
  await dropped;
  gate.leave(waiting);
  for (const offset of [4608, 0]) void send(writeAt(offset));
  await settle();
  t.deepEqual(passed, [0]);
  gate.leave(below);
  await settle();
  t.deepEqual(passed, [0, 4608]);
});
