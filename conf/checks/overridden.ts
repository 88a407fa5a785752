// Lines that never take effect, because a later entry, a drop-in or the overrides section sets another value.
import { coverTest, MAX_COMPARED_ENTRIES } from '../settings/arrays.js';
import {
  BUILT_IN_BY_KEY,
  type Configuration,
  deviceKey,
  type Entry,
  entryOf,
  type Value,
} from '../settings/configuration.js';
import { IDENTIFYING } from '../settings/resolve.js';
import { type Diagnostic, lineSeenFrom } from '../text/diagnostic.js';
import { quoteIfNeeded } from '../text/syntax.js';
import { warningAt } from './warning.js';

type Winner = (keyword: string) => Value | undefined;

function* losersIn(entry: Entry, winnerOf: Winner, overrides: Entry): Generator<Diagnostic> {
  // A file that was made from "multipath -t" repeats what is built in.
  const builtIn = BUILT_IN_BY_KEY.get(deviceKey(entry));
  for (const [keyword, value] of entry) {
    const winner = IDENTIFYING.includes(keyword) ? undefined : winnerOf(keyword);
    // The queue feature is taken out of a merged entry's own line.
    const isItself = winner?.place?.line === value.place!.line && winner.place.file === value.place!.file;
    if (!winner || isItself || winner.text === value.text) continue;
    if (winner === overrides.get(keyword) && builtIn?.get(keyword)?.text === value.text) continue;
    yield warningAt(
      value,
      'overridden',
      `${keyword} ${quoteIfNeeded(value.text)} never takes effect, since ${lineSeenFrom(value.place!, winner.place!)} overrides it`,
      `uses ${quoteIfNeeded(winner.text)}`,
      'change the value there, or remove one of the two lines',
    );
  }
}

function lastOf(entries: readonly Entry[]): Winner {
  return (keyword) => entries.findLast((entry) => entry.has(keyword))?.get(keyword);
}

export function overriddenLines(configuration: Configuration): Diagnostic[] {
  const { documents, defaults, overrides, devices, protocols, multipaths } = configuration;
  const positions = new Map(devices.map((entry, position) => [deviceKey(entry), position]));
  const rivalsOfDevice = (entry: Entry): Entry[] => {
    const position = positions.get(deviceKey(entry));
    if (position === undefined) return [];
    const later = devices.length > MAX_COMPARED_ENTRIES ? [] : devices.slice(position + 1);
    return [devices[position]!, ...(later.length > 0 ? later.filter(coverTest(entry)) : []), overrides];
  };
  const rivalsOf: Record<string, ((entry: Entry) => Entry[]) | undefined> = {
    defaults: () => [defaults, overrides],
    overrides: () => [overrides],
    device: rivalsOfDevice,
    protocol: (entry) => protocols.filter((other) => other.get('type')!.text === entry.get('type')?.text),
    multipath: (entry) => [multipaths.get(entry.get('wwid')?.text ?? '') ?? entry],
  };
  return documents.flatMap(({ file, root }) =>
    root.sections
      .flatMap((section) => [section, ...section.sections])
      .flatMap((section) => {
        const entry = entryOf(file, section);
        return [...losersIn(entry, lastOf(rivalsOf[section.scope]?.(entry) ?? []), overrides)];
      }),
  );
}
