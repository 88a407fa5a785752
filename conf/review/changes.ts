// What differs for one disk, and the lines that decide it.
import { KEYWORDS } from '../keywords/keywords.js';
import { type Value, withoutQueueFeature } from '../settings/configuration.js';
import type { Effective, Settings, Verdict } from '../settings/resolve.js';

/** A value, and where it comes from. What is not set has no value, and what is built in has no file. */
export interface Decision {
  value: string | null;
  origin: string | null;
  file: string | null;
  line: number | null;
}

export interface Change {
  /** A keyword of multipath.conf, or else `blacklisted`, `accepted`, `name`, `map`, `queueing` or `path NAME`. */
  keyword: string;
  old: Decision;
  new: Decision;
  /** Set if it differs only on some arrays, of which this is one. */
  onArray?: string;
}

export interface Difference {
  kind: 'file' | 'daemon' | 'other-arrays' | 'array' | 'known-array' | 'protocol' | 'disk' | 'blacklist' | 'map';
  /** `VENDOR,PRODUCT[,REVISION]` for an array, a WWID for a disk, and examples for a part of the blacklist. */
  name: string;
  /** Of a disk that has one. */
  alias?: string;
  changes: Change[];
}

/** Neither Linux nor dmstack acts on the others. */
const HEEDED = KEYWORDS.filter(({ retired, noEffect }) => !(retired && noEffect));

/** The same for every disk. Where the drop-ins lie counts only by what they say. */
export const DAEMON_KEYWORDS = HEEDED.filter(
  ({ scopes, name }) => scopes.join() === 'defaults' && name !== 'config_dir',
).map(({ name }) => name);
export const DISK_KEYWORDS = [
  ...new Set(
    HEEDED.filter(({ scopes }) => scopes.includes('device') || scopes.includes('multipath')).map(({ name }) => name),
  ),
];

export function decisionOf(value: (Value & { origin?: string }) | undefined): Decision {
  return {
    value: value?.text ?? null,
    origin: value?.origin ?? null,
    file: value?.place?.file ?? null,
    line: value?.place?.line ?? null,
  };
}

/** A decision that is no keyword's value, and the line that it follows from. */
export function outcome(text: string, cause?: Value & { origin?: string }): Decision {
  return decisionOf({ place: undefined, ...cause, text });
}

function meaningOf(keyword: string, text: string | undefined): string | undefined {
  // The queue feature shows as no_path_retry.
  if (keyword === 'features') {
    const features = withoutQueueFeature(text ?? '0').split(/ (?=[a-z]+_)/);
    return features.sort().join(' ');
  }
  if (keyword === 'hardware_handler') text ??= '0';
  return ['path_selector', 'hardware_handler', 'prio_args'].includes(keyword)
    ? text?.trim().replace(/\s+/g, ' ')
    : text;
}

export function changeOf(keyword: string, before: Effective | undefined, after: Effective | undefined): Change[] {
  if (before?.text === after?.text || meaningOf(keyword, before?.text) === meaningOf(keyword, after?.text)) return [];
  return [{ keyword, old: decisionOf(before), new: decisionOf(after) }];
}

export function changesBetween(before: Settings, after: Settings, keywords: readonly string[]): Change[] {
  return keywords.flatMap((keyword) => changeOf(keyword, before.values.get(keyword), after.values.get(keyword)));
}

/** The rule that hides a disk, or the exception that keeps it. */
export function ruleOf({ blacklistedBy, exceptions: [exception] }: Verdict): (Value & { origin: string }) | undefined {
  if (blacklistedBy) return { ...blacklistedBy.rule, origin: 'blacklist' };
  return exception && { ...exception.rule, origin: 'blacklist_exceptions' };
}

export function verdictChange(before: Verdict, after: Verdict): Change[] {
  const decide = (verdict: Verdict): Decision => outcome(verdict.blacklistedBy ? 'yes' : 'no', ruleOf(verdict));
  if (Boolean(before.blacklistedBy) === Boolean(after.blacklistedBy)) return [];
  return [{ keyword: 'blacklisted', old: decide(before), new: decide(after) }];
}
