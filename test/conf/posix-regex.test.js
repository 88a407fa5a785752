import test from 'ava';
import { spawnSync } from 'node:child_process';
import { listPatternMatches, regexMatches, regexProblem } from '../../dist/conf/text/posix-regex.js';

const TEXTS = ['', 'sda', 'sda1', 'sd\\', 'aaa', 'a]b', 'a-b', 'a)', 'd', '7', 'A b', 'hda', 'a.b', '(x)'];
const PATTERNS = String.raw`^sd[a-z]$ sd[[:alpha:]][[:digit:]]+ [\] []a]b [^]a] a[x-]b ^a{2,}$ ^a{,2}$ ^a+?$ ^a**$ (s|h)d a\.b \(x\) ^(|a)$ \w\s\w \<b [[:upper:][:digit:]] [[.-.]]`;

test('expressions match as grep -E does', (t) => {
  for (const pattern of PATTERNS.split(' ')) {
    const { stdout } = spawnSync('grep', ['-E', '--', pattern], {
      input: `${TEXTS.join('\n')}\n`,
      encoding: 'utf8',
      env: { ...process.env, LC_ALL: 'C' },
    });
    t.deepEqual(
      TEXTS.filter((text) => regexMatches(pattern, text)),
      stdout.split('\n').slice(0, -1),
      pattern,
    );
  }
});

test('what glibc refuses is refused', (t) => {
  for (const pattern of ['*a', 'a{', '(a', '[a', '[[:nope:]]', '(?i)a', 'a\\', '[z-a]', 'a{2,1}'])
    t.truthy(regexProblem(pattern), pattern);
});

test('a blacklist may invert, and no expression takes exponential time', (t) => {
  t.deepEqual(
    [
      listPatternMatches('!^sd', 'sda'),
      listPatternMatches('!^sd', 'vda'),
      listPatternMatches('\\!a', '!a'),
      listPatternMatches('*', ''),
    ],
    [false, true, true, true],
  );
  t.false(regexMatches('^(a+)+$', `${'a'.repeat(5000)}b`));
});

test('the edges of words, bytes, brackets and counts are as in glibc', (t) => {
  const matching = (pattern) => ['a', 'a b', 'é', '\v'].filter((text) => regexMatches(pattern, text));
  t.deepEqual(['a\\<', '\\>b', '\\<b\\>', '^..$', '^\\s$', '^a{1,2000}$'].map(matching), [
    [],
    [],
    ['a b'],
    ['é'],
    ['\v'],
    ['a'],
  ]);
  for (const pattern of ['\\<*', '[[:word:]]', '[a-c-e]', '[[:alpha:]-z]', '[[:a]', 'a{40000}'])
    t.truthy(regexProblem(pattern), pattern);
});
