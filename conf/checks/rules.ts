// Rules of the blacklist that take more, or give back less, than their author meant.
import { arrayOf, MAX_COMPARED_ENTRIES, OTHER_ARRAY, UNNAMED } from '../settings/arrays.js';
import type { Configuration, List, Value } from '../settings/configuration.js';
import { judge, matchingRule, RULE_KINDS, type RuleKind } from '../settings/resolve.js';
import { type Diagnostic, lineSeenFrom } from '../text/diagnostic.js';
import { parseListPattern, regexMatches } from '../text/posix-regex.js';
import { samplesOf } from '../text/regex-samples.js';
import { quote } from '../text/syntax.js';
import { warningAt } from './warning.js';

const FIRST_DISKS = [...'abcdefghijklmnopqrstuvwxyz'].map((letter) => `sd${letter}`);

/** A disk that the expression picks out, and another whose name only begins like it. */
function overreachOf(pattern: string): [meant: string, other: string] | undefined {
  const matches = (name: string): boolean => regexMatches(pattern, name);
  if (!/sd|nvme/.test(pattern)) return undefined;
  const samples = samplesOf(pattern);
  for (const name of samples) {
    const isScsi = /^sd[a-z]{1,2}$/.test(name);
    const isOneDisk = isScsi ? !FIRST_DISKS.every(matches) : /^nvme\d+n[1-9]\d*$/.test(name) && !matches('nvme987n6');
    const other = name + (isScsi ? 'a' : '0');
    const isSpelledOut = samples.includes(other) && !pattern.includes('.');
    if (isOneDisk && matches(other) && !isSpelledOut) return [name, other];
  }
  return undefined;
}

function* unanchored(rule: Value): Generator<Diagnostic> {
  const { pattern, inverted } = parseListPattern(rule.text);
  const [starred] = /\bsd[a-z](?=\*)/.exec(pattern) ?? [];
  const isGlob = starred !== undefined && FIRST_DISKS.every((name) => regexMatches(pattern, name));
  const [meant, other] = isGlob ? [starred, 'every other SCSI disk'] : (overreachOf(pattern) ?? []);
  if (meant === undefined) return;
  const body = pattern.replace(/^\^|\.?\*?\$$|\.\*$/g, '');
  const isPlain = !isGlob && !inverted && !/[|*]/.test(body);
  yield warningAt(
    rule,
    'unanchored',
    `${quote(rule.text)} matches ${meant}, and also ${other}`,
    isGlob
      ? 'reads "*" as any number of the letter before it, or none'
      : 'applies the rule to each name that begins so',
    `end the name with "$", as in ${quote(`^${isPlain ? body : meant}$`)}; better, name the disk by its wwid, which does not change at a boot`,
  );
}

function rulesOf(list: List, kind: RuleKind): Value[] {
  return kind === 'device' ? list.device.map((entry) => [...entry.values()][0]!) : list[kind];
}

/** A rule that hides every SCSI disk, and that no exception of its kind undoes. */
function totalBan({ blacklist, blacklist_exceptions: exceptions }: Configuration): [RuleKind, Value] | undefined {
  const disks = [
    { ...OTHER_ARRAY, name: 'sda', wwid: UNNAMED, protocol: 'scsi:fcp' },
    { ...OTHER_ARRAY, name: 'sdz', wwid: '36', protocol: 'scsi:iscsi' },
  ];
  for (const kind of RULE_KINDS.filter((each) => exceptions[each].length === 0)) {
    const rules = disks.map((disk) => matchingRule(blacklist, kind, disk));
    if (rules.every((rule) => rule && !parseListPattern(rule.text).inverted)) return [kind, rules[0]!];
  }
  return undefined;
}

function* uselessExceptions(configuration: Configuration): Generator<Diagnostic> {
  const exceptions = RULE_KINDS.flatMap((kind) => rulesOf(configuration.blacklist_exceptions, kind));
  const [kind, ban] = (exceptions.length > 0 && totalBan(configuration)) || [];
  if (!ban) return;
  for (const exception of exceptions) {
    yield warningAt(
      exception,
      'never-matches',
      `an exception undoes only rules of its own kind, and the ${kind} rule on ${lineSeenFrom(exception.place!, ban.place!)} hides every disk`,
      'keeps the disk blacklisted',
      `blacklist by the same kind as the exception, or make this a ${kind} exception`,
    );
  }
}

function* hiddenArrays(configuration: Configuration): Generator<Diagnostic> {
  const { devices, blacklist, blacklist_exceptions: exceptions } = configuration;
  // A rule for one array is deliberate. One for all is meant to be undone for each array that has an entry.
  const ban = matchingRule(blacklist, 'device', OTHER_ARRAY);
  if (!ban) return;
  for (const entry of devices.slice(0, MAX_COMPARED_ENTRIES)) {
    const array = arrayOf(entry);
    const mayBeExcepted = exceptions.device.some((exception) =>
      samplesOf(exception.get('vendor')?.text ?? '').some((vendor) => regexMatches(entry.get('vendor')!.text, vendor)),
    );
    if (array.vendor === UNNAMED || mayBeExcepted || !judge(configuration, array).blacklistedBy) continue;
    const vendor = entry.get('vendor')!;
    yield warningAt(
      vendor,
      'never-matches',
      `the blacklist hides this array, on ${lineSeenFrom(vendor.place!, ban.place!)}`,
      'makes no maps for its disks',
      'add a device with this vendor and product to blacklist_exceptions',
    );
  }
}

export function ruleMistakes(configuration: Configuration): Diagnostic[] {
  const devnodes = [...configuration.blacklist.devnode, ...configuration.blacklist_exceptions.devnode];
  return [
    ...devnodes.flatMap((rule) => [...unanchored(rule)]),
    ...uselessExceptions(configuration),
    ...hiddenArrays(configuration),
  ];
}
