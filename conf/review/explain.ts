// Each value that one disk gets, with its line.
import { type Configuration, type Entry } from '../settings/configuration.js';
import { deviceMatches, IDENTIFYING, judge, resolveSettings, type Subject, type Verdict } from '../settings/resolve.js';
import { type Decision, decisionOf } from './changes.js';

export type Rule = Omit<Decision, 'origin'> & { kind: string };

export interface Explanation {
  blacklisted: boolean;
  blacklistedBy: Rule | null;
  exceptions: Rule[];
  /** By keyword. What the files set comes first, then what is built in for the array, and then the built-in defaults. */
  settings: Record<string, Decision>;
  /** What the files set for this disk in vain, because another value goes first. */
  overridden: (Decision & { keyword: string })[];
}

function describeRule({ kind, rule }: Verdict['exceptions'][0]): Rule {
  const { value, file, line } = decisionOf(rule);
  return { kind, value, file, line };
}

export function explain(configuration: Configuration, subject: Subject): Explanation {
  const { blacklistedBy, exceptions } = judge(configuration, subject);
  const { values } = resolveSettings(configuration, subject);
  const rank = ({ file, origin }: Decision): number => (file !== null ? 0 : origin === 'built-in devices' ? 1 : 2);
  const settings = [...values].map(([keyword, value]) => [keyword, decisionOf(value)] as const);
  const { defaults, devices, overrides } = configuration;
  const layers: [string, Entry][] = [
    ['defaults', defaults],
    ...devices.filter((entry) => deviceMatches(entry, subject)).map((entry): [string, Entry] => ['devices', entry]),
    ['overrides', overrides],
  ];
  return {
    blacklisted: blacklistedBy !== undefined,
    blacklistedBy: blacklistedBy ? describeRule(blacklistedBy) : null,
    exceptions: exceptions.map(describeRule),
    settings: Object.fromEntries(settings.sort(([, one], [, other]) => rank(one) - rank(other))),
    overridden: layers.flatMap(([origin, entry]) =>
      [...entry]
        .filter(([keyword, { text }]) => !IDENTIFYING.includes(keyword) && values.get(keyword)?.text !== text)
        .map(([keyword, value]) => ({ keyword, ...decisionOf({ ...value, origin }) })),
    ),
  };
}
