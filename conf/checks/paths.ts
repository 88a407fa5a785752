// What is wrong only in the light of the paths that a host has.
import type { Configuration } from '../settings/configuration.js';
import { judge, resolveSettings, type Settings, type Subject } from '../settings/resolve.js';
import { type Diagnostic, didYouMean } from '../text/diagnostic.js';
import { regexMatches } from '../text/posix-regex.js';
import { warningAt } from './warning.js';

export interface NamedPath extends Subject {
  name: string;
  /** `MAJOR:MINOR`, which only a daemon knows. */
  number?: string;
}

export interface Unmatched {
  keyword: 'path_selector' | 'prio_args';
  cause: string;
  fix: string;
}

/** The path that `pref-path` names, by name or number. */
function preferredPath(settings: Settings): string | undefined {
  const [selector, , path] = settings.text('path_selector')!.trim().split(/\s+/);
  return selector === 'pref-path' ? path : undefined;
}

/** A preference for a path that is none of the map's. A path whose WWID is still unknown may be of any map. */
export function unmatchedPreference(
  settings: Settings,
  mapWwid: string | undefined,
  all: readonly NamedPath[],
): Unmatched | undefined {
  const preferred = preferredPath(settings);
  if (preferred === undefined && settings.text('prio') !== 'weightedpath') return undefined;
  const paths = all.filter(({ wwid }) => wwid === undefined || mapWwid === undefined || wwid === mapWwid);
  const names = paths.map(({ name }) => name);
  const choice = `name one of ${names.slice(0, 8).join(', ')}`;
  const isIt = ({ name, number }: NamedPath): boolean =>
    name === preferred?.replace(/^\/dev\//, '') ||
    (number === undefined ? /^\d+:\d+$/.test(preferred!) : number === preferred);
  if (preferred !== undefined && !paths.some(isIt)) {
    const cause = `pref-path names ${preferred}, which is no path of the map, so its paths take turns`;
    return { keyword: 'path_selector', cause, fix: names.length > 8 ? didYouMean(preferred, names, choice) : choice };
  }
  const [kind, ...pairs] = settings.text('prio_args')!.trim().split(/\s+/);
  const patterns = pairs.filter((_word, i) => i % 2 === 0);
  if (settings.text('prio') !== 'weightedpath' || kind !== 'devname' || patterns.length === 0) return undefined;
  // Weights that many maps share need not name a path of each.
  const weighed = settings.values.get('prio_args')!.origin === 'multipaths' ? paths : all;
  if (patterns.some((pattern) => weighed.some(({ name }) => regexMatches(pattern, name)))) return undefined;
  const cause = `weightedpath's ${patterns.join(', ')} matches no path of the map, so all have the priority 0`;
  return { keyword: 'prio_args', cause, fix: choice };
}

/** `hasMorePaths` says that arrays give further paths, which cannot be known without a daemon. */
export function pathMistakes(
  configuration: Configuration,
  paths: readonly NamedPath[],
  hasMorePaths: boolean,
): Diagnostic[] {
  const found = new Map<unknown, Diagnostic>();
  const visible: NamedPath[] = [];
  for (const path of paths) {
    const { kind, rule } = judge(configuration, path).blacklistedBy ?? {};
    if (!rule) visible.push(path);
    else if (!found.has(rule.place)) {
      const cause = `this ${kind} rule hides the path ${path.name} of stack.ini`;
      const fix = 'unless that is intended, rename the path, or narrow the rule';
      found.set(rule.place, warningAt(rule, 'hides-path', cause, 'leaves such a path out of its map', fix));
    }
  }
  const firsts = new Map(visible.toReversed().map((path) => [path.wwid, path]));
  const unlisted = firsts.has(undefined) ? [...configuration.multipaths.keys()].map((wwid) => ({ wwid })) : [];
  for (const subject of hasMorePaths ? [] : [...firsts.values(), ...unlisted]) {
    const settings = resolveSettings(configuration, subject);
    const unmatched = unmatchedPreference(settings, subject.wwid, visible);
    const value = unmatched && settings.values.get(unmatched.keyword)!;
    if (value)
      found.set(value.place, warningAt(value, 'no-such-path', unmatched.cause, 'prefers no path', unmatched.fix));
  }
  return [...found.values()];
}
