// What differs in effect between two configurations, whatever their order, spelling and comments.
import { OTHER_ARRAY, UNNAMED } from '../settings/arrays.js';
import type { Configuration, Entry, Value } from '../settings/configuration.js';
import { type Effective, judge, resolveSettings, type Settings, type Subject } from '../settings/resolve.js';
import { REFUSES_FILE } from '../text/diagnostic.js';
import { parseListPattern } from '../text/posix-regex.js';
import { samplesOf } from '../text/regex-samples.js';
import { type ArrayKind, arrayKindsOf } from './array-kinds.js';
import {
  type Change,
  changeOf,
  changesBetween,
  DAEMON_KEYWORDS,
  type Difference,
  DISK_KEYWORDS,
  outcome,
  verdictChange,
} from './changes.js';

const LETTERS = [...'abcdefghijklmnopqrstuvwxyz'];
const SCSI_DISKS = ['', ...LETTERS].flatMap((first) => LETTERS.map((letter) => `sd${first}${letter}`));
const MAX_EXAMPLES = 3;
/** Of the rules that both files have, so many are sampled, for what a changed rule does to their disks. */
const MAX_UNCHANGED_RULES = 200;

type Pair<Item> = readonly [before: Item, after: Item];
type Compared = ArrayKind & { settings: Pair<Settings> };

function both<Item, Result>([before, after]: Pair<Item>, work: (item: Item) => Result): Pair<Result> {
  return [work(before), work(after)];
}

function verdictChangeFor(files: Pair<Configuration>, subject: Subject): Change[] {
  return verdictChange(...both(files, (file) => judge(file, subject)));
}

function acceptance(files: Pair<Configuration>): Change[] {
  const [before, after] = both(files, ({ documents }) => {
    const place = documents.flatMap(({ diagnostics }) => diagnostics).find(({ linux }) => linux === REFUSES_FILE);
    return outcome(place ? 'no' : 'yes', { text: '', place });
  });
  return before.value === after.value ? [] : [{ keyword: 'accepted', old: before, new: after }];
}

/** An array that the files do not name is listed only if it has a change that has not been told for it. */
function arrayDifferences(files: Pair<Configuration>, arrays: readonly Compared[]): Difference[] {
  const kinds = { other: 'other-arrays', file: 'array', 'built-in': 'known-array', implied: 'array' } as const;
  const differences: Difference[] = [];
  const told = new Map<string, ArrayKind['source']>();
  for (const { name, subject, source, settings } of arrays) {
    const changes = [...verdictChangeFor(files, subject), ...changesBetween(...settings, DISK_KEYWORDS)];
    const isNews = (change: Change): boolean => {
      const toldFor = told.get(JSON.stringify(change));
      if (toldFor === undefined || toldFor === 'other' || source === 'implied') return toldFor === undefined;
      // What an entry decides has been told for all its arrays.
      const isOfEntry = change.keyword === 'blacklisted' || [change.old.origin, change.new.origin].includes('devices');
      return toldFor !== 'file' || !isOfEntry;
    };
    if (source === 'file' || changes.some(isNews)) differences.push({ kind: kinds[source], name, changes });
    for (const key of changes.map((change) => JSON.stringify(change))) if (!told.has(key)) told.set(key, source);
  }
  return differences;
}

/** A keyword that only one side's entry sets may agree with the defaults, and still differ from what an array has. */
function changesOnSomeArray(
  entries: Pair<Entry | undefined>,
  origin: Effective['origin'],
  arrays: readonly Compared[],
): Change[] {
  const oneSided = DISK_KEYWORDS.filter(
    (keyword) => Boolean(entries[0]?.has(keyword)) !== Boolean(entries[1]?.has(keyword)),
  );
  return oneSided.flatMap((keyword) => {
    for (const { name, settings } of arrays) {
      const valueAt = (side: 0 | 1): Effective | undefined => {
        const own = entries[side]?.get(keyword);
        return own ? { ...own, origin } : settings[side].values.get(keyword);
      };
      const [change] = keyword === 'wwid' ? [] : changeOf(keyword, valueAt(0), valueAt(1));
      if (change) return [{ ...change, onArray: name }];
    }
    return [];
  });
}

function entryChanges(
  files: Pair<Configuration>,
  subject: Subject,
  entries: Pair<Entry | undefined>,
  arrays: readonly Compared[],
): Change[] {
  const settings = both(files, (file) => resolveSettings(file, { ...OTHER_ARRAY, ...subject }));
  const changes = [...verdictChangeFor(files, subject), ...changesBetween(...settings, DISK_KEYWORDS)];
  const conditional = changesOnSomeArray(entries, subject.wwid === undefined ? 'overrides' : 'multipaths', arrays);
  return [...changes, ...conditional.filter(({ keyword }) => !changes.some((change) => change.keyword === keyword))];
}

function protocolDifferences(files: Pair<Configuration>, arrays: readonly Compared[]): Difference[] {
  const typeOf = (entry: Entry): string => entry.get('type')!.text;
  return [...new Set(files.flatMap(({ protocols }) => protocols.map(typeOf)))].map((protocol) => {
    const merged = ({ protocols }: Configuration): Entry =>
      new Map(protocols.filter((entry) => typeOf(entry) === protocol).flatMap((entry) => [...entry]));
    return {
      kind: 'protocol',
      name: protocol,
      changes: entryChanges(files, { protocol }, both(files, merged), arrays),
    };
  });
}

function diskDifferences(files: Pair<Configuration>, arrays: readonly Compared[]): Difference[] {
  return [...new Set(files.flatMap(({ multipaths }) => [...multipaths.keys()]))].map((wwid) => {
    const entries = both(files, ({ multipaths }) => multipaths.get(wwid));
    const alias = (entries[0]?.get('alias') ?? entries[1]?.get('alias'))?.text;
    return {
      kind: 'disk',
      name: wwid,
      ...(alias && { alias }),
      changes: entryChanges(files, { wwid }, entries, arrays),
    };
  });
}

/** The names that one kind of rule now hides or shows, with examples for each pair of deciding lines. */
function ruleDifferences(files: Pair<Configuration>, kind: 'devnode' | 'wwid' | 'protocol'): Difference[] {
  const [before, after] = both(files, ({ blacklist, blacklist_exceptions: exceptions }) => {
    return new Set([
      ...blacklist[kind].map(({ text }) => `-${text}`),
      ...exceptions[kind].map(({ text }) => `+${text}`),
    ]);
  });
  const changed = [...before, ...after].filter((rule) => before.has(rule) !== after.has(rule));
  if (changed.length === 0) return [];
  const rules = [...changed, ...[...before].filter((rule) => after.has(rule)).slice(0, MAX_UNCHANGED_RULES)];
  const samples = rules.flatMap((rule) => samplesOf(parseListPattern(rule.slice(1)).pattern)).filter(Boolean);
  const likely = new Set([...(kind === 'devnode' ? SCSI_DISKS : []), ...samples]);
  const longer = [UNNAMED, ...samples.flatMap((sample) => [`${sample}0`, `x${sample}`])];
  const groups = new Map<string, { changes: Change[]; names: string[] }>();
  for (const name of new Set([...likely, ...longer])) {
    const changes = verdictChangeFor(files, { [kind === 'devnode' ? 'name' : kind]: name });
    const key = JSON.stringify(changes);
    if (changes.length === 0) continue;
    if (!groups.has(key)) groups.set(key, { changes, names: [name] });
    else if (likely.has(name)) groups.get(key)!.names.push(name);
  }
  return [...groups.values()].map(({ changes, names }) => {
    const examples = names[0] === UNNAMED ? 'of any other name' : names.slice(0, MAX_EXAMPLES).join(', ');
    return { kind: 'blacklist', name: `${kind} ${examples}${names.length > MAX_EXAMPLES ? ' and more' : ''}`, changes };
  });
}

/** Only udev knows a disk's properties, so these rules are compared as they are written. */
function propertyDifferences(files: Pair<Configuration>): Difference[] {
  return (['blacklist', 'blacklist_exceptions'] as const).flatMap((origin) =>
    [...new Set(files.flatMap((file) => file[origin].property.map(({ text }) => text)))].map((pattern): Difference => {
      const ruleIn = (file: Configuration): Value | undefined =>
        file[origin].property.find(({ text }) => text === pattern);
      const [before, after] = both(both(files, ruleIn), (rule) =>
        outcome(rule ? 'yes' : 'no', rule && { ...rule, origin }),
      );
      const changes = before.value === after.value ? [] : [{ keyword: `in ${origin}`, old: before, new: after }];
      return { kind: 'blacklist', name: `property ${pattern}`, changes };
    }),
  );
}

export function differencesBetween(before: Configuration, after: Configuration): Difference[] {
  const files = [before, after] as const;
  const arrays = arrayKindsOf(files).map((kind) => ({
    ...kind,
    settings: both(files, (file) => resolveSettings(file, kind.subject)),
  }));
  const differences: Difference[] = [
    { kind: 'file', name: '', changes: acceptance(files) },
    { kind: 'daemon', name: '', changes: changesBetween(...arrays[0]!.settings, DAEMON_KEYWORDS) },
    ...arrayDifferences(files, arrays),
    ...protocolDifferences(files, arrays),
    ...diskDifferences(files, arrays),
    ...(['devnode', 'wwid', 'protocol'] as const).flatMap((kind) => ruleDifferences(files, kind)),
    ...propertyDifferences(files),
  ];
  return differences.filter(({ changes }) => changes.length > 0);
}
