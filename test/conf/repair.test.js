import test from 'ava';
import fc from 'fast-check';
import { checkConf, fixConf } from '../../dist/conf/multipath-conf.js';

const errorsOf = (content) => checkConf(content).filter(({ severity }) => severity === 'error');
const inDefaults = (line) => `defaults {\n  ${line}  # why\n}\n`;

const REPAIRS = [
  ['path_cheker tur', 'path_checker tur'],
  ['Polling_Interval\t5', 'polling_interval\t5'],
  ['failback   "imediate"', 'failback   "immediate"'],
  ['failbak imediate;', 'failback immediate'],
  ['path_grouping_policy multi_bus,', 'path_grouping_policy multibus'],
  ['prio "alua",', 'prio "alua"'],
  ['prio alau', 'prio alua'],
  ['user_friendly_names on', 'user_friendly_names yes'],
  ['user_friendly_names False', 'user_friendly_names no'],
  ['polling_interval = 5', 'polling_interval 5'],
  ['polling_interval=5', 'polling_interval 5'],
  ['polling_interval: 5s', 'polling_interval 5'],
  ['path_selector round-robin 0', 'path_selector "round-robin 0"'],
  ["path_selector 'round_robin 0'", 'path_selector "round-robin 0"'],
  ['path_selector “queue-length 0”', 'path_selector "queue-length 0"'],
  ['path_selector "service-time"', 'path_selector "service-time 0"'],
  ['features "1 pg_init_retries 50"', 'features "2 pg_init_retries 50"'],
];

test('each certain repair is made, and nothing else changes', (t) => {
  for (const [before, after] of REPAIRS) t.is(fixConf(inDefaults(before)).content, inDefaults(after));
});

test('what has two candidates, or none, stays', (t) => {
  for (const line of [
    'rr_min_io_r 5',
    'uuid 5',
    'polling_interval 5m',
    'no_path_retry 30s',
    'failback soon',
    'no_path_retry noqueue',
    'path_cheker sometimes',
    'Prior to the move',
    'alias data',
    'alias_prefix san disks',
    'features "0 queue_if_no_path"',
    'prio_args "a # b',
    'verbosity 9',
    'failback 1\n  failbak 2',
  ])
    t.deepEqual(fixConf(inDefaults(line)), { content: inDefaults(line), repairs: [] });
  for (const content of ['defaults {\n\tfailback 1\n', 'blacklist {\n\tdevnode "^sda"\n}\n', 'device {\n}\n'])
    t.is(fixConf(content).content, content);
});

test('sections are mended, and then the lines in them', (t) => {
  const { content, repairs } = fixConf(
    'Defaults # mine\n{\n  verbosty 2\n}\nblacklist { devnode "*" } # all\ndevices {\n  devcie {\n    vendor "A\n    product B }\n}',
  );
  t.is(
    content,
    'defaults { # mine\n  verbosity 2\n}\nblacklist {\n  devnode ".*"\n} # all\ndevices {\n  device {\n    vendor "A"\n    product B\n  }\n}',
  );
  t.deepEqual(
    repairs.map(({ line }) => line),
    [1, 2, 3, 5, 7, 8, 9],
  );
  t.deepEqual(errorsOf(content), []);
  t.is(fixConf('defaults\n\tverbosity 2\n}\n').content, 'defaults {\n\tverbosity 2\n}\n');
  t.deepEqual(fixConf('devices\ndefaults {\n}\n').repairs, []);
});

test('the mark, the line ends and bytes that are not UTF-8 stay, and UTF-16 is refused', (t) => {
  const file = (head, word) => Buffer.from(`\xef\xbb\xbf${head} {\r\n\t${word} "caf\xe9" # \xa0\xff\n\r\n}`, 'latin1');
  t.deepEqual(fixConf(file('defalts', 'prio_arsg')).content, file('defaults', 'prio_args'));
  t.throws(() => fixConf(Buffer.from(inDefaults('failbak 1'), 'utf16le')), { message: /UTF-16/ });
});

test('in any file, only the lines that are reported change, and a sound one is left alone', (t) => {
  const lines = [
    ...REPAIRS.flat(),
    'defaults {',
    'defaults',
    '{',
    '}',
    'blacklist { wwid a }',
    'devcies {',
    '# é',
    '',
    'x "',
  ];
  const files = fc.array(fc.tuple(fc.constantFrom(...lines), fc.constantFrom('\n', '\r\n')), { maxLength: 12 });
  const property = (pairs) => {
    const before = pairs.flat().join('');
    const { content, repairs } = fixConf(before);
    const replayed = pairs.flatMap(([line, ending], i) => {
      const after = repairs.find((repair) => repair.line === i + 1)?.after;
      return after === '' ? [] : (after ?? line).replaceAll('\n', ending) + ending;
    });
    return (
      content === replayed.join('') &&
      (checkConf(before).length > 0 || content === before) &&
      fixConf(content).content === content
    );
  };
  t.notThrows(() => fc.assert(fc.property(files, property), { seed: 1, numRuns: 400 }));
});
