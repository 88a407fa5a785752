import test from 'ava';
import { pathMistakes } from '../../dist/conf/checks/paths.js';
import { checkConf, configurationOf, explainConf } from '../../dist/conf/multipath-conf.js';
import { dumpConfiguration, printDump } from '../../dist/conf/settings/dump.js';
import { regexMatches } from '../../dist/conf/text/posix-regex.js';
import { samplesOf } from '../../dist/conf/text/regex-samples.js';

/** `;` stands for a line break. */
const text = (short) => `${short.replace(/ *; */g, '\n')}\n`;
const device = (vendor, product, ...lines) =>
  ['device {', `vendor "${vendor}"`, `product "${product}"`, ...lines, '}'].join(';');
const devices = (...entries) => `devices {; ${entries.join(';')}; }`;
const disk = (wwid, ...lines) => `multipaths {; multipath {; ${[`wwid "${wwid}"`, ...lines].join(';')}; }; }`;
const NAA = '600a098038303053453f463045727a51';
const FEATURE = 'features "1 queue_if_no_path"';

const MISTAKES = [
  ['blacklist {; devnode "^sda"; }', 2, 'unanchored', /also sdaa.*"\^sda\$"/],
  ['blacklist {; devnode sdb; }', 2, 'unanchored', /also sdba/],
  ['blacklist {; devnode "^sd[a-b]"; }', 2, 'unanchored', /"\^sd\[a-b\]\$"/],
  ['blacklist {; devnode "^sda[0-9]*"; }', 2, 'unanchored', /also sdaa/],
  ['blacklist {; devnode "^sda.*"; }', 2, 'unanchored', /"\^sda\$"/],
  ['blacklist {; devnode "^(ram|loop|sda)[0-9]*"; }', 2, 'unanchored', /also sdaa/],
  ['blacklist {; devnode "^sda|^sdb$"; }', 2, 'unanchored', /also sdaa/],
  ['blacklist {; devnode "sda*"; }', 2, 'unanchored', /every other SCSI disk/],
  ['blacklist {; devnode "^nvme0n1"; }', 2, 'unanchored', /also nvme0n10/],
  [disk(`3${NAA.toUpperCase()}`), 3, 'wwid-spelling', new RegExp(`upper case.*"3${NAA}"`)],
  [disk(NAA), 3, 'wwid-spelling', new RegExp(`leading 3.*"3${NAA}"`)],
  [disk(`naa.${NAA}`), 3, 'wwid-spelling', new RegExp(`"3${NAA}"`)],
  [disk('0x5000c500a1b2c3d4'), 3, 'wwid-spelling', /"35000c500a1b2c3d4"/],
  [disk(NAA.match(/../g).join(':')), 3, 'wwid-spelling', new RegExp(`"3${NAA}"`)],
  [disk(`3${NAA.slice(0, -1)}`), 3, 'wwid-spelling', /this has 32/],
  [`blacklist {; wwid "^${NAA}$"; }`, 2, 'wwid-spelling', /leading 3/],
  ['blacklist {; wwid .*; }; blacklist_exceptions {; wwid "3600A0980.*"; }', 5, 'wwid-spelling', /"3600a0980\.\*"/],
  [`defaults {; user_friendly_names yes; }; ${disk('w', 'alias mpathb')}`, 7, 'alias-clash', /mpathb/],
  [
    `${disk('w', 'alias sanc')}; ${devices(device('A', 'B', 'user_friendly_names yes', 'alias_prefix san'))}`,
    4,
    'alias-clash',
    /"san"/,
  ],
  ['defaults {; fast_io_fail_tmo 25; dev_loss_tmo 10; }', 3, 'timeout-order', /fast_io_fail_tmo 25, on line 2/],
  [devices(device('PURE', 'FlashArray', 'dev_loss_tmo 8')), 5, 'timeout-order', /10, which is built in/],
  [
    'defaults {; dev_loss_tmo 9; }; overrides {; protocol {; type scsi:iscsi; fast_io_fail_tmo 20; }; }',
    2,
    'timeout-order',
    /line 7/,
  ],
  [devices(device('A', 'B', 'path_grouping_policy multibus', 'prio alua')), 6, 'priorities-unused', /group_by_prio/],
  [`defaults {; path_grouping_policy multibus; }; ${disk('w', 'prio alua')}`, 7, 'priorities-unused', /line 2/],
  [
    devices(device('A', 'B', 'no_path_retry 5'), device('A', '.*', 'no_path_retry 9')),
    5,
    'overridden',
    /line 10.*uses 9/,
  ],
  [`${devices(device('A', 'B', 'failback 5'))}; overrides {; failback 9; }`, 5, 'overridden', /line 9/],
  [`defaults {; no_path_retry fail; }; ${devices(device('A', 'B', FEATURE))}`, 8, 'overridden', /ignores the feature/],
  ['defaults {; failback 5; }; overrides {; failback 9; }', 2, 'overridden', /line 5.*uses 9/],
  [devices(device('A', 'B', FEATURE)), 5, 'endless-queueing', /for ever/],
  ['blacklist {; devnode ".*"; }; blacklist_exceptions {; wwid lun0; }', 5, 'never-matches', /own kind.*line 2/],
  [`blacklist {; ${device('.*', '.*')}; }; ${devices(device('A', 'B'))}`, 9, 'never-matches', /hides this array/],
  [devices(device('NetApp', 'LUN.*')), 3, 'never-matches', /vendor "NETAPP"/],
  [devices(device('PURE', 'flasharray')), 4, 'never-matches', /product "FlashArray"/],
];

for (const [short, line, code, message] of MISTAKES) {
  test(`warns of ${short}`, (t) => {
    const found = checkConf(text(short));
    t.deepEqual(
      found.map((each) => [each.severity, each.line, each.code]),
      [['warning', line, code]],
    );
    t.regex(`${found[0].cause} | ${found[0].linux} | ${found[0].fix}`, message);
  });
}

test('what vendors and distributions write is quiet', (t) => {
  const rules = [
    '^(ram|raw|loop|fd|md|dm-|sr|scd|st)[0-9]*',
    '^hd[a-z]',
    '^sd[a-z]',
    '^sd[a-z][0-9]*',
    '^sda$',
    '^sda[0-9]*$',
    '^sd[a-z]+$',
    '^sda[a-z]?$',
    '^nvme.*',
    '^nvme[0-9]+n[0-9]+',
    'scini*',
    '!^(sd[a-z]|dasd[a-z]|nvme[0-9])',
  ];
  const alua = ['path_grouping_policy group_by_prio', 'prio alua'];
  for (const short of [
    ...rules.map((rule) => `blacklist {; devnode "${rule}"; }`),
    ...[`3${NAA}`, '26353900f02796769', 'eui.0025388b91c1e2f3', 'SAdaptec_Boot_1A2B', '1IET_00010001', 'LUN0'].map(
      (wwid) => disk(wwid),
    ),
    `blacklist {; wwid ${NAA}; wwid "^36001405"; wwid "SAdaptec*"; }`,
    disk('w', 'alias mpatha'),
    `defaults {; user_friendly_names yes; }; ${disk('w', 'alias mpath_data')}`,
    devices(device('NETAPP', 'LUN.*', ...alua, 'features "3 queue_if_no_path pg_init_retries 50"')),
    devices(device('LIO-ORG', 'TCMU device', 'prio alua', 'fast_io_fail_tmo 25', 'no_path_retry queue')),
    devices(device('DGC', '.*', FEATURE, 'no_path_retry 60', 'product_blacklist LUNZ')),
    devices(device('NFINIDAT', 'InfiniBox', ...alua, 'fast_io_fail_tmo 15', 'dev_loss_tmo 15')),
    devices(device('PURE', 'FlashArray', 'path_grouping_policy multibus', 'dev_loss_tmo 60')),
    devices(
      device('A', '.*', 'failback 5'),
      device('A', 'B', 'failback 9'),
      device('A', 'B', 'revision ^1', 'failback 3'),
    ),
    `blacklist {; ${device('.*', '.*')}; }; blacklist_exceptions {; property ID_WWN; ${device('Nimble', 'Server')}; }; ${devices(device('Nimble', 'Server', ...alua))}`,
  ])
    t.deepEqual(checkConf(text(short)), [], short);
});

test('the table of known arrays, written as a file, has no mistake of meaning', (t) => {
  const dump = printDump({ ...dumpConfiguration(configurationOf('')), defaults: {} });
  t.deepEqual(
    checkConf(dump).map(({ source, cause }) => `${source}: ${cause}`),
    [],
  );
});

test('a line that a drop-in overrides is named, with the line that wins', (t) => {
  const of = (value) =>
    text(
      `defaults {; failback ${value}; verbosity 2; }; ${devices(device('A', 'B', `rr_min_io ${value}`))}; ${disk('w', `alias a${value}`)}`,
    );
  const found = checkConf([
    { file: 'main', content: of(1) },
    { file: 'extra', content: of(2) },
  ]);
  t.deepEqual(
    found.map(({ file, line, cause }) => [file, line, /line \d+ of \w+/.exec(cause)[0]]),
    [2, 9, 15].map((line) => ['main', line, `line ${line} of extra`]),
  );
});

test('the old queue feature gives way to no_path_retry from anywhere, unless its entry is merged with another', (t) => {
  const retry = (short, vendor, product) => explainConf(text(short), { vendor, product }).settings.no_path_retry.value;
  const failing = 'defaults {; no_path_retry fail; };';
  t.is(retry(devices(device('A', 'B', FEATURE)), 'A', 'B'), 'queue');
  t.is(retry(failing + devices(device('A', 'B', FEATURE)), 'A', 'B'), 'fail');
  t.is(retry(devices(device('A', '.*', 'no_path_retry 4'), device('A', 'B', FEATURE)), 'A', 'B'), '4');
  t.is(retry(devices(device('3PARdata', 'VV', FEATURE)), '3PARdata', 'VV'), '18');
  t.is(retry(failing + devices(device('A', 'B'), device('A', 'B', FEATURE)), 'A', 'B'), 'queue');
});

test('with the paths of stack.ini, a preference for no path and a hidden path are found', (t) => {
  const paths = [
    { name: 'sda', wwid: 'a' },
    { name: 'sdb', wwid: 'a' },
    { name: 'sdc', wwid: 'c' },
  ];
  const causes = (short, hasArrays = false) =>
    pathMistakes(configurationOf(text(short)), paths, hasArrays)
      .map(({ cause }) => cause)
      .join();
  const prefer = (name) => disk('a', `path_selector "pref-path 1 ${name}"`);
  t.regex(causes(prefer('sdz')), /sdz, which is no path/);
  t.regex(causes(prefer('sdc')), /sdc, which is no path/);
  t.regex(causes(`blacklist {; devnode ^sdb$; }; ${prefer('sdb')}`), /hides the path sdb.*sdb, which is no path/);
  t.regex(causes(disk('a', 'prio weightedpath', 'prio_args "devname sdz 9"')), /sdz matches no path/);
  t.deepEqual([causes(prefer('sdb')), causes(prefer('8:16')), causes(prefer('san-0-1'), true)], ['', '', '']);
});

test('the samples of an expression match it, and cover its choices', (t) => {
  t.deepEqual(samplesOf('^(HP|HPE) [12]0?$').sort(), [
    'HP 1',
    'HP 10',
    'HP 2',
    'HP 20',
    'HPE 1',
    'HPE 10',
    'HPE 2',
    'HPE 20',
  ]);
  for (const pattern of ['a{2,3}b', '[]x]\\.y', '[[:digit:]]+z', 'a)b', '(a|)+', '\\<sd\\w\\>', '(x{200}y{200})?'])
    t.true(regexMatches(pattern, samplesOf(pattern)[0]), pattern);
  t.deepEqual(samplesOf('(a'), []);
});
