import { listPatternMatches, regexMatches } from '../text/posix-regex.js';
import {
  BUILT_IN_DEVICES,
  type Configuration,
  effectiveDefaults,
  type Entry,
  hasQueueFeature,
  type List,
  type Value,
} from './configuration.js';

/** What is known of a path. Rules about what is unknown do not match. */
export interface Subject {
  name?: string;
  wwid?: string;
  vendor?: string;
  product?: string;
  revision?: string;
  protocol?: string;
}

export interface Effective extends Value {
  origin: 'multipaths' | 'overrides' | 'devices' | 'built-in devices' | 'defaults' | 'built-in';
}

/** The value of every keyword for one path or map. */
export class Settings {
  constructor(readonly values: ReadonlyMap<string, Effective>) {}

  text(keyword: string): string | undefined {
    return this.values.get(keyword)?.text;
  }

  /** Undefined if it is unset or a word. */
  number(keyword: string): number | undefined {
    const value = Number(this.text(keyword));
    return Number.isNaN(value) ? undefined : value;
  }

  isOn(keyword: string): boolean {
    return this.text(keyword) === 'yes';
  }
}

export const IDENTIFYING = ['vendor', 'product', 'revision', 'product_blacklist', 'wwid', 'type'];

export function deviceMatches(entry: Entry, subject: Subject): boolean {
  return (['vendor', 'product', 'revision'] as const).every((keyword) => {
    const pattern = entry.get(keyword);
    const text = subject[keyword];
    return !pattern || (text === undefined ? keyword === 'revision' : regexMatches(pattern.text, text));
  });
}

/** Linux's precedence: multipaths, overrides, devices (later entries first), defaults, built in. */
export function resolveSettings(configuration: Configuration, subject: Subject): Settings {
  const values = new Map<string, Effective>();
  const layer = (origin: Effective['origin'], entries: readonly (Entry | undefined)[]): void => {
    for (const entry of entries) {
      // The two ways to get a priority compete: the more specific wins.
      if (entry?.get('prio')?.place) values.delete('prio_callout');
      for (const [keyword, value] of entry ?? []) {
        if (!IDENTIFYING.includes(keyword))
          values.set(keyword, { ...value, origin: origin === 'defaults' && !value.place ? 'built-in' : origin });
      }
    }
  };
  layer('defaults', [effectiveDefaults(configuration)]);
  layer(
    'built-in devices',
    BUILT_IN_DEVICES.filter((entry) => deviceMatches(entry, subject)),
  );
  layer(
    'devices',
    configuration.devices.filter((entry) => deviceMatches(entry, subject)),
  );
  layer('overrides', [
    configuration.overrides,
    ...configuration.protocols.filter((entry) => entry.get('type')!.text === subject.protocol),
  ]);
  layer('multipaths', [configuration.multipaths.get(subject.wwid ?? '')]);
  const features = values.get('features')!;
  if (!values.has('no_path_retry') && hasQueueFeature(features))
    values.set('no_path_retry', { ...features, text: 'queue' });
  return new Settings(values);
}

export interface Verdict {
  /** The rule that hides the path. */
  blacklistedBy?: { kind: string; rule: Value };
  /** Exceptions that undo a rule of their own kind. */
  exceptions: { kind: string; rule: Value }[];
}

export const RULE_KINDS = ['devnode', 'device', 'protocol', 'wwid'] as const;
export type RuleKind = (typeof RULE_KINDS)[number];

export function matchingRule(list: List, kind: RuleKind, subject: Subject): Value | undefined {
  const matches = (rule: Value, text: string | undefined): boolean =>
    text !== undefined && listPatternMatches(rule.text, text);
  if (kind !== 'device')
    return list[kind].find((rule) => matches(rule, kind === 'devnode' ? subject.name : subject[kind]));
  const entry = list.device.find((device) =>
    [...device].every(([keyword, rule]) => matches(rule, subject[keyword as 'vendor'])),
  );
  return (
    entry && { text: [...entry.values()].map(({ text }) => text).join(', '), place: [...entry.values()].at(-1)!.place }
  );
}

/** Only the user's rules count: listing a path in stack.ini overrides Linux's built-in blacklist. */
export function judge(configuration: Configuration, subject: Subject): Verdict {
  const exceptions: Verdict['exceptions'] = [];
  for (const kind of RULE_KINDS) {
    const rule = matchingRule(configuration.blacklist, kind, subject);
    const exception = rule && matchingRule(configuration.blacklist_exceptions, kind, subject);
    if (exception) exceptions.push({ kind, rule: exception });
    else if (rule) return { blacklistedBy: { kind, rule }, exceptions };
  }
  return { exceptions };
}
