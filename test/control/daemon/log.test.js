import test from 'ava';
import { StatusLog } from '../../../dist/control/daemon/status-log.js';
import { readMultipathConf, readStackIni } from '../../../dist/control/system/site/config-files.js';
import { describeChanges } from '../../../dist/control/system/site/setup-changes.js';
import { StderrLogger } from '../../../dist/control/system/text/logger.js';
import { Outlet } from '../../../dist/control/system/text/outlet.js';
import { statusItem } from '../../../dist/control/system/text/status.js';
import { VirtualClock } from '../../simulation/world.js';

test('each turn of an item is logged once', async (t) => {
  const clock = new VirtualClock();
  const lines = [];
  const log = { warn: (line) => lines.push(`warning: ${line}`), info: (line) => lines.push(line) };
  const healthAlert = (state, cause) => ({ state, cause, next: 'discard' });
  const full = healthAlert('full', 'no room');
  let items = [];
  new StatusLog(() => ({ items }), { clock, log }).start();
  for (const state of [
    'running',
    healthAlert('tight', '91%'),
    healthAlert('tight', '92%'),
    full,
    'running',
    full,
    undefined,
  ]) {
    items = state ? [statusItem('volume', 'data', state)] : [];
    await clock.run(clock.sleep(1500));
  }
  t.deepEqual(lines, [
    'warning: volume data: tight: 91%; discard',
    'warning: volume data: full: no room; discard',
    'volume data: well again: running',
    'warning: volume data: full: no room; discard',
    'volume data: no longer full',
  ]);
});

test('a log that is not read keeps a bounded queue, and then says what it dropped', (t) => {
  const waiting = [];
  let text = '';
  const outlet = new Outlet(() => (bytes, done) => waiting.push({ bytes, done }));
  const log = new StderrLogger(outlet);
  for (let i = 0; i < 2000; i++) log.info(`${i} ${'x'.repeat(1000)}`);
  t.true(outlet.writableLength < 1100 * 1024);
  const read = () => {
    for (const { bytes, done } of waiting) {
      text += bytes;
      done(undefined, bytes.length);
    }
    waiting.length = 0;
  };
  read();
  log.flush();
  read();
  t.is(text.match(/x\n/g).length + Number(/(\d+) lines were dropped/.exec(text)[1]), 2000);
});

test('a reconfigure is told by what it changes, and without secrets', async (t) => {
  const setup = async (ini, conf) => ({
    ...readStackIni('/nowhere/stack.ini', Buffer.from(ini)),
    ...(await readMultipathConf('/nowhere/multipath.conf', Buffer.from(`defaults {\n${conf}\n}\n`))),
  });
  const volume = '[volume.data]\ndevice = lun0\ncompression';
  const old = await setup(
    `[path.a]\nuri = iscsi://u:one@h/t/0\n[path.b]\nuri = b\n${volume} = lz4\n`,
    'failback manual',
  );
  const next = await setup(`\n[path.a]\nuri = iscsi://u:two@h/t/0\n${volume} = off\n`, '\nfailback immediate');
  t.deepEqual(describeChanges(old, next).split(', '), [
    'removed path b',
    'changed uri of path a',
    'changed compression of volume data from "lz4" to "off"',
    'changed failback of defaults from "manual" to "immediate"',
  ]);
});
