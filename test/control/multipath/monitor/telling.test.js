// What the monitor says, what it calls its maps, and what it asks of an array.
import test from 'ava';
import { Registration } from '../../../../dist/control/multipath/monitor/maps/registration.js';
import { NO_IDENTITY } from '../../../../dist/core/protocols/initiator/connection.js';
import { StackError } from '../../../../dist/core/runtime/errors.js';
import { Rig } from '../../../contract/rig.js';
import { defaults } from '../../../support/site.js';

const MiB = 2 ** 20;
const path = (name, more = '') => `[path.${name}]\nuri = nbd://gateway/${name}\n${more}\n`;
const itemOf = (rig, name) => rig.machine.life.stack.status().items.find((item) => item.name === name);

function rigTest(title, body) {
  test.serial(title, (t) => {
    const rig = new Rig();
    return rig.machine.run(body(t, rig, rig.machine));
  });
}

rigTest('the log names each path that is lost, and status an injected fault', async (t, rig, machine) => {
  machine.addStorage('lun0', MiB, ['sda', 'sdb']);
  machine.ini = path('sda', 'wwid = lun0') + path('sdb', 'wwid = lun0');
  machine.conf = defaults('no_path_retry queue');
  await rig.start();
  const [sda, sdb] = machine.life.stack.monitor.paths.listed;
  const warnings = [];
  rig.mapper.environment.log.warn = (line) => warnings.push(line);
  sda.link.inject({ kind: 'slow', ms: 5 });
  t.like(itemOf(rig, 'sda'), { severity: 'warning', next: 'run "dmstack fault sda clear"' });
  for (const { link } of [sda, sdb]) link.inject({ kind: 'drop' });
  await rig.until('no path is left', () => itemOf(rig, 'lun0').state === 'no path');
  t.regex(itemOf(rig, 'sdb').next, /fault sdb clear/);
  t.regex(warnings.join('\n'), /failing path sda [^]*failing path sdb [^]*no path is left, so requests wait/);
});

rigTest('[full] a name that a volume relies on follows the order of the paths', async (t, rig, machine) => {
  for (const name of ['sda', 'sdb'])
    machine.addStorage(name, 64 * MiB, [name]).gateways[0].identity = { ...NO_IDENTITY, wwid: `disk-${name}` };
  machine.ini = `${path('sda')}${path('sdb')}[volume.one]\ndevice = mpatha\n`;
  machine.conf = defaults('user_friendly_names yes');
  await machine.gateways.sda.kill();
  await rig.start();
  t.regex(itemOf(rig, 'one').cause, /waiting for sda/);
  machine.gateways.sda.revive();
  await rig.until('both have names', () => rig.mapper.named('one') && rig.mapper.named('mpathb'));
  t.is(rig.mapper.named('mpatha').uuid, 'mpath-disk-sda');
});

test('a registration persists unless the array cannot do that', async (t) => {
  const sentAfter = async (...codes) => {
    const sent = [];
    const send = async ({ persists }) => {
      sent.push(Boolean(persists));
      if (codes.length > 0) throw new StackError(codes.shift(), 'refused');
    };
    await new Registration({}, () => undefined).register({ send }, { otherKey: 1n });
    return sent;
  };
  t.deepEqual(await sentAfter(), [true]);
  t.deepEqual(await sentAfter('EINVAL'), [true, false]);
  t.deepEqual(await sentAfter('EIO'), [true, true]);
  t.deepEqual(await sentAfter('EIO', 'EIO', 'EIO'), [true, true, true, false]);
});
