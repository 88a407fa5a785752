import test from 'ava';
import { parseStack } from '../../dist/conf/stack-ini.js';

const SAMPLE = `; paths
[path.sda]
uri = nbd+unix:///lun0?socket=/srv/a.sock ; the first
wwid = "lun#0"
timeout = 0.5

[multipath]
replay = off
[volume.my.data]
device = mpatha
size = 1.5GiB
deduplication = off
`;
const parse = (bytes) => parseStack('stack.ini', Buffer.from(bytes));
const withoutPlaces = ({ stack }) =>
  JSON.parse(JSON.stringify(stack, (key, value) => (key === 'place' ? undefined : value)));

test('the file reads the same however it was saved', (t) => {
  const expected = {
    paths: [{ name: 'sda', uri: 'nbd+unix:///lun0?socket=/srv/a.sock', wwid: 'lun#0', timeout: 0.5 }],
    volumes: [{ name: 'my.data', device: 'mpatha', size: 1.5 * 2 ** 30, deduplication: false }],
    arrays: [],
    keys: [],
    replayBytes: 0,
    access: {},
    shared: {},
    limits: {},
    metrics: {},
    nbd: {},
  };
  const utf16 = Buffer.from(`\ufeff${SAMPLE}`, 'utf16le');
  const variants = [
    SAMPLE,
    SAMPLE.trim(),
    `\ufeff${SAMPLE}`,
    SAMPLE.replaceAll('\n', '\r\n'),
    SAMPLE.replaceAll('\n', '\r'),
    SAMPLE.replaceAll(' ', '\t'),
  ];
  for (const bytes of variants) {
    t.deepEqual([parse(bytes).diagnostics, withoutPlaces(parse(bytes))], [[], expected]);
  }
  for (const bytes of [utf16, Buffer.from(utf16).swap16(), Buffer.from(`${SAMPLE}; caf\xe9`, 'latin1')])
    t.throws(() => parse(bytes), { code: 'EINVAL', message: /not UTF-8 text/ });
  t.not(parse(utf16.subarray(2)).diagnostics.length, 0);
});

for (const [text, line, message] of [
  ['[paths.sda]', 1, /did you mean "path"/],
  ['[path.../x]', 1, /not a valid name/],
  ['[path.sda', 1, /not a whole section header/],
  ['[path.sda]\nwwid = x', 1, /has no uri/],
  ['size = 1G', 1, /before any section/],
  ['[multipath]\nreplay 1M', 2, /no "="/],
  ['[multipath]\nreply = 1M', 2, /did you mean "replay"/],
  ['[multipath]\n__proto__ = 1', 2, /not a key/],
  ['[multipath]\nreplay = 1M\nreplay = 2M', 3, /also set on line 2/],
  ['[multipath]\n[multipath]', 2, /begins on line 1/],
  ['[volume.v]\ndevice = d\nsize = 5P', 3, /4K to 4P/],
  ['[volume.v]\ndevice = d\ncompression = gzip', 3, /off, lz4, zstd/],
  ['[path.a]\nuri = iscsi://me:se#cret@host/iqn/1', 2, /cut the value short/],
]) {
  test(`refuses ${JSON.stringify(text)}`, (t) => {
    const [first] = parse(text).diagnostics;
    t.is(first.line, line);
    t.regex(`${first.cause} | ${first.fix}`, message);
    t.notRegex(first.source, /cret/);
  });
}

test('a value is the text that was typed', (t) => {
  const serialOf = (written) => parse(`[path.a]\nuri = x\nserial = ${written}`).stack.paths[0].serial;
  for (const text of ['360000000000000000e00000000010001', '1.50', 'null', '[1, 2]', 'a\\tb', 'a\\\\b', 'a\\.b'])
    for (const quote of ['', '"', "'"]) t.is(serialOf(`${quote}${text}${quote} ; a comment`), text);
  t.deepEqual([`'"a"'`, '"a \\"b\\""', 'a\\;b'].map(serialOf), ['"a"', 'a "b"', 'a;b']);
});

test('keys, kinds and our own words work in any letter case, and names keep theirs', (t) => {
  const { stack, diagnostics } = parse('[Export.Data]\nACCESS = Hidden\n[MULTIPATH]\nReplay = OFF');
  t.deepEqual([diagnostics, [...stack.access], stack.replayBytes], [[], [['Data', 'hidden']], 0]);
});

test('no diagnostic repeats a secret', (t) => {
  const lines = [
    'uri = "iscsi://me:a hush@host',
    'uri iscsi://me:hush@host/?a=b',
    'password = hush',
    'command = "hush',
  ];
  for (const line of lines) t.notRegex(JSON.stringify(parse(`[path.a]\n${line}`).diagnostics), /hush/);
});
