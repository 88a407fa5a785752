import test from 'ava';
import fc from 'fast-check';
import { diffConf, explainConf } from '../../dist/conf/multipath-conf.js';

/** `;` stands for a line break. */
const text = (short) => `${short.replace(/ *; */g, '\n')}\n`;
const device = (vendor, product, ...lines) =>
  ['device {', `vendor "${vendor}"`, `product "${product}"`, ...lines, '}'].join(';');
const devices = (...entries) => `devices {; ${entries.join(';')}; }`;
const disk = (...lines) => `multipaths {; multipath {; ${['wwid w', ...lines].join(';')}; }; }`;
const hide = (rule) => `blacklist {; ${rule}; }`;

function diff(before, after) {
  return diffConf(text(before), text(after)).flatMap(({ kind, name, changes }) =>
    changes.map(
      (change) =>
        `${kind} ${name}: ${change.keyword} ${change.old.value}@${change.old.line} ${change.new.value}@${change.new.line}`,
    ),
  );
}

test('spelling, order and what is built in anyway make no difference', (t) => {
  for (const [before, after] of [
    [
      'defaults {; no_path_retry 0; user_friendly_names 1; }',
      '# new;defaults {; user_friendly_names "yes"; no_path_retry fail; }',
    ],
    ['', 'defaults {; polling_interval 5; path_selector "service-time  0"; }'],
    ['', 'defaults {; udev_dir /dev; pg_timeout none; }'],
    [
      'defaults {; features "4 pg_init_retries 5 pg_init_delay_msecs 9"; }',
      'defaults {; features "4 pg_init_delay_msecs 9 pg_init_retries 5"; }',
    ],
    ['', devices(device('3PARdata', 'VV', 'no_path_retry 18'))],
    [
      devices(device('ACME', 'box', 'features "1 queue_if_no_path"')),
      devices(device('ACME', 'box', 'no_path_retry queue')),
    ],
    [
      devices(device('ACME', 'box', 'failback 1'), device('Other', 'disk', 'failback 2')),
      devices(device('Other', 'disk', 'failback 2'), device('ACME', 'box', 'failback 1')),
    ],
    [hide('devnode "^sd[ab]$"'), hide('devnode "^sdb$"; devnode "^sda$"')],
    ['defaults {; failback 1; }; overrides {; failback 3; }', 'defaults {; failback 2; }; overrides {; failback 3; }'],
  ])
    t.deepEqual(diff(before, after), [], after);
});

test('each difference names whom it is for, and the lines that decide it', (t) => {
  t.deepEqual(diff('', 'defaults {; verbosity 3; no_path_retry 7; }'), [
    'daemon : verbosity 2@null 3@2',
    'other-arrays : no_path_retry null@null 7@3',
  ]);
  t.deepEqual(diff(devices(device('NETAPP', 'LUN', 'no_path_retry 5')), ''), [
    'array NETAPP,LUN: no_path_retry 5@5 queue@null',
  ]);
  t.deepEqual(diff(disk('alias a'), disk('alias b')), ['disk w: alias a@4 b@4']);
  t.deepEqual(diff(disk('alias a'), `${disk('alias a')}; ${hide('wwid ^w$')}`)[0], 'disk w: blacklisted no@null yes@8');
  t.deepEqual(diff(hide('devnode ^sda'), hide('devnode ^sda$')), [
    'blacklist devnode sdaa, sdab, sdac and more: blacklisted yes@2 no@null',
  ]);
  t.deepEqual(diff('', hide(device('ACME', 'box'))), ['array ACME,box: blacklisted no@null yes@4']);
  t.deepEqual(diff('', 'overrides {; protocol {; type scsi:iscsi; dev_loss_tmo 9; }; }'), [
    'protocol scsi:iscsi: dev_loss_tmo null@null 9@4',
  ]);
  t.deepEqual(diff('', hide('wwid "(a"')), ['file : accepted yes@null no@2']);
  t.deepEqual(diff('', hide('property X')), ['blacklist property X: in blacklist no@null yes@2']);
});

test('a difference is found where no entry names it', (t) => {
  const wide = [device('ACME', '.*', 'failback 1'), device('.*', 'box', 'failback 2')];
  t.deepEqual(diff(devices(...wide), devices(...wide.toReversed())), ['array ACME,box: failback 2@10 1@10']);
  t.true(
    diff('defaults {; no_path_retry 4; }', 'overrides {; no_path_retry 4; }').includes(
      'known-array 3PARdata,VV: no_path_retry 18@null 4@2',
    ),
  );
  const netApp = devices(device('NETAPP', 'LUN'));
  t.true(diff(netApp, `${netApp}; overrides {; failback 4; }`).some((told) => told.startsWith('known-array 3PARdata')));
  const [{ changes }] = diffConf(text(disk('failback manual')), text(disk()));
  t.like(changes, [{ keyword: 'failback', new: { value: 'immediate' } }]);
  t.truthy(changes[0].onArray);
});

test('[full] no difference is missed that any disk would see', (t) => {
  const setting = fc.constantFrom('failback 1', 'failback 2', 'no_path_retry 3');
  const entry = fc.tuple(
    fc.constantFrom('A', 'B', '(A|B)', '.*', '^A$'),
    fc.constantFrom('P', 'Q', '[PQ]', '.*'),
    fc.constantFrom('', 'revision 1'),
    setting,
  );
  const disks = ['A', 'B', 'AZ', 'Z'].flatMap((vendor) =>
    ['P', 'Q', 'Z'].flatMap((product) => ['1', '2'].map((revision) => ({ vendor, product, revision }))),
  );
  const valuesOf = (content) =>
    disks
      .map((each) => explainConf(content, each).settings)
      .map((settings) => [settings.failback.value, settings.no_path_retry?.value])
      .join();
  const property = (entries, dropped) => {
    const fileOf = (list) => text(devices(...list.map((fields) => device(...fields))));
    const before = fileOf(entries);
    const after = fileOf(entries.toSpliced(dropped, 1).reverse());
    return valuesOf(before) === valuesOf(after) || diffConf(before, after).length > 0;
  };
  t.notThrows(() =>
    fc.assert(fc.property(fc.array(entry, { minLength: 2, maxLength: 4 }), fc.nat(6), property), {
      seed: 1,
      numRuns: 30,
    }),
  );
});
