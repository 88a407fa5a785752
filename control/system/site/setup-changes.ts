// What differs between two configurations, in words for the log.
import type { Configuration } from '../../../conf/settings/configuration.js';
import type { Setup } from './config-files.js';

const MAX_CHANGES = 50;
/** Any other value may hold a secret, so only its key is told. */
const TOLD_KEYS = [
  'access',
  'compression',
  'deduplication',
  'default_access',
  'size',
  'timeout',
  'wwid',
  'iops',
  'bandwidth',
  'memory',
];
const BARE_WORD = /^[\w +-]{1,40}$/;

type Settings = Map<string, unknown>;

function textOf(value: unknown): string | undefined {
  return JSON.stringify(value, (key, inner: unknown) => {
    if (key === 'place') return undefined;
    return inner instanceof Map ? [...inner] : inner;
  });
}

function settingsOf(section: object): Settings {
  return new Map(Object.entries(section).filter(([key]) => key !== 'place' && key !== 'name'));
}

function sectionsOfStack({ stack }: Setup): [string, Settings][] {
  const named = (kind: string, specs: { name: string }[]): [string, Settings][] =>
    specs.map((spec) => [`${kind} ${spec.name}`, settingsOf(spec)]);
  const exports = [...new Set([...stack.access.keys(), ...(stack.limits?.keys() ?? [])])].map((name) => ({
    name,
    access: stack.access.get(name),
    ...stack.limits?.get(name),
  }));
  return [
    ...named('array', stack.arrays),
    ...named('path', stack.paths),
    ...named('volume', stack.volumes),
    ...named('key', stack.keys),
    ...named('export', exports),
    ['daemon', settingsOf({ memory: stack.memoryBytes })],
    ['nbd', settingsOf(stack.nbd)],
    ['metrics', settingsOf(stack.metrics)],
    ['stack.ini', settingsOf({ replay: stack.replayBytes })],
  ];
}

function sectionsOfConf(configuration: Configuration): [string, Settings][] {
  const { defaults, overrides, multipaths, blacklist, blacklist_exceptions, devices, protocols } = configuration;
  return [
    ['defaults', defaults],
    ['overrides', overrides],
    ...[...multipaths].map(([wwid, entry]): [string, Settings] => [`multipath ${wwid}`, entry]),
    ['multipath.conf', settingsOf({ blacklist, blacklist_exceptions, devices, protocols })],
  ];
}

function shown(key: string, value: unknown): string | undefined {
  if (value === undefined) return 'unset';
  if (TOLD_KEYS.includes(key)) return textOf(value);
  const { text } = value as { text?: string };
  return text !== undefined && key !== 'reservation_key' && BARE_WORD.test(text) ? `"${text}"` : undefined;
}

function changesIn(section: string, before: Settings, after: Settings): string[] {
  const keys = [...new Set([...before.keys(), ...after.keys()])];
  return keys
    .filter((key) => textOf(before.get(key)) !== textOf(after.get(key)))
    .map((key) => {
      const from = shown(key, before.get(key));
      const to = shown(key, after.get(key));
      return `changed ${key} of ${section}${from && to ? ` from ${from} to ${to}` : ''}`;
    });
}

function sectionsOf(setup: Setup): Map<string, Settings> {
  return new Map([...sectionsOfStack(setup), ...sectionsOfConf(setup.configuration)]);
}

export function describeChanges(old: Setup, next: Setup): string {
  const before = sectionsOf(old);
  const after = sectionsOf(next);
  const changes = [...before.keys()].filter((section) => !after.has(section)).map((section) => `removed ${section}`);
  for (const [section, settings] of after) {
    const earlier = before.get(section);
    changes.push(...(earlier ? changesIn(section, earlier, settings) : [`added ${section}`]));
  }
  const untold = changes.splice(MAX_CHANGES).length;
  if (untold > 0) changes.push(`and ${untold} more`);
  return changes.join(', ') || 'nothing has changed in the files';
}
