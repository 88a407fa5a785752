import test from 'ava';
import { statusOf } from '../../../dist/control/system/text/severity.js';
import { headline, statusItem } from '../../../dist/control/system/text/status.js';

const failure = (state) => ({ state, cause: 'a cause', next: 'a step' });
const warning = (state) => ({ ...failure(state), isWarning: true });

function survey(rows) {
  return statusOf(rows.map(([id, state, ...on]) => statusItem(...id.split(':'), state, { on })));
}

test('a path that its map does without is a warning, and the last one a failure', (t) => {
  const degraded = survey([
    ['map:lun0', warning('degraded'), 'path:sda', 'path:sdb'],
    ['path:sda', failure('down')],
    ['path:sdb', 'active'],
  ]);
  t.like(degraded, { well: false, severity: 'warning' });
  t.is(headline(degraded), 'Needs attention: map lun0 (degraded), path sda (down).');
  const lost = survey([
    ['volume:data', warning('nearly full'), 'map:lun0'],
    ['map:lun0', failure('no path'), 'path:sda'],
    ['path:sda', failure('down')],
  ]);
  t.is(lost.severity, 'failure');
  t.is(headline(lost), 'Not well: map lun0 (no path), path sda (down). Needs attention: volume data (nearly full).');
});

test('a disk is a warning only if all that stands on it does without it', (t) => {
  const mirrored = [
    ['device:md', warning('degraded'), 'device:leg'],
    ['device:leg', 'running', 'file:a'],
    ['file:a', failure('down')],
  ];
  t.is(survey(mirrored).severity, 'warning');
  t.is(survey([...mirrored, ['device:other', warning('nearly full'), 'file:a']]).severity, 'failure');
});

test('a standby and what waits on it are not well, and yet no cause for an alert', (t) => {
  const standby = [
    ['device:top', failure('waiting'), 'device:home'],
    ['device:home', failure('waiting'), 'volume:data'],
    ['volume:data', failure('standby'), 'file:a'],
  ];
  t.like(survey([...standby, ['file:a', 'open']]), { well: false, severity: 'ok' });
  t.is(survey([...standby, ['file:a', failure('down')]]).severity, 'failure');
  t.is(survey([...standby, ['file:a', 'open'], ['device:lone', failure('waiting')]]).severity, 'failure');
});
