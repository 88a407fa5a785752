import { type Document, placeOf, type Section } from '../document/document.js';
import { keywordsIn } from '../keywords/keywords.js';
import { KNOWN_ARRAYS } from '../keywords/known-arrays.js';
import type { Place } from '../text/diagnostic.js';

export interface Value {
  text: string;
  /** Undefined for what is built in. */
  place: Place | undefined;
}

/** The settings of one section, by keyword. */
export type Entry = Map<string, Value>;

export interface List {
  devnode: Value[];
  wwid: Value[];
  property: Value[];
  protocol: Value[];
  device: Entry[];
}

/** What a multipath.conf and its drop-ins say, merged as Linux merges them. */
export interface Configuration {
  /** What it was built from, in order. */
  documents: readonly Document[];
  /** Only what the files set. */
  defaults: Entry;
  blacklist: List;
  blacklist_exceptions: List;
  devices: Entry[];
  overrides: Entry;
  protocols: Entry[];
  /** By WWID. */
  multipaths: Map<string, Entry>;
}

export const LIST_KEYWORDS = ['devnode', 'wwid', 'property', 'protocol'] as const;

function builtIn(pairs: string[][]): Entry {
  return new Map(pairs.map(([keyword, text]) => [keyword!, { text: text!, place: undefined }]));
}

export const BUILT_IN_DEVICES: readonly Entry[] = KNOWN_ARRAYS.map(([vendor, product, settings]) =>
  builtIn([['vendor', vendor], ['product', product], ...settings.split(',').map((pair) => pair.split('='))]),
);

export const BUILT_IN_BY_KEY = new Map(BUILT_IN_DEVICES.map((entry) => [deviceKey(entry), entry]));

function emptyList(): List {
  return { devnode: [], wwid: [], property: [], protocol: [], device: [] };
}

export function entryOf(file: string, section: Section, entry: Entry = new Map()): Entry {
  for (const { keyword, value, line } of section.settings) {
    if (value === '0' && keyword.zeroUnsets) entry.delete(keyword.name);
    else if (value !== undefined) entry.set(keyword.name, { text: value, place: placeOf(file, line) });
  }
  return entry;
}

export function buildConfiguration(documents: readonly Document[]): Configuration {
  const configuration: Configuration = {
    documents,
    defaults: new Map(),
    blacklist: emptyList(),
    blacklist_exceptions: emptyList(),
    devices: [],
    overrides: new Map(),
    protocols: [],
    multipaths: new Map(),
  };
  const devices = new Map<string, Entry>();
  for (const { file, root } of documents) {
    for (const section of root.sections) {
      const entries = section.sections.map((child) => entryOf(file, child));
      if (section.scope === 'defaults') entryOf(file, section, configuration.defaults);
      else if (section.scope === 'list') addToList(configuration[section.name as 'blacklist'], file, section, entries);
      else if (section.scope === 'devices') for (const entry of entries) addDevice(devices, entry);
      else if (section.scope === 'multipaths')
        for (const entry of entries) mergeInto(configuration.multipaths, entry.get('wwid')?.text, entry);
      else {
        entryOf(file, section, configuration.overrides);
        configuration.protocols.push(...entries.filter((entry) => entry.has('type')));
      }
    }
  }
  configuration.devices = [...devices.values()];
  for (const device of configuration.devices) {
    const product = device.get('product_blacklist');
    if (product)
      configuration.blacklist.device.push(
        new Map([
          ['vendor', device.get('vendor')!],
          ['product', product],
        ]),
      );
  }
  return configuration;
}

/** Undefined for an entry that Linux drops. */
export function deviceKey(entry: Entry): string | undefined {
  if (!entry.has('vendor') || !entry.has('product')) return undefined;
  return JSON.stringify(['vendor', 'product', 'revision'].map((keyword) => entry.get(keyword)?.text));
}

/** The merged entry takes the place of the later one. */
function mergeInto(entries: Map<string, Entry>, key: string | undefined, entry: Entry): void {
  if (key === undefined) return;
  const earlier = entries.get(key) ?? [];
  entries.delete(key);
  entries.set(key, new Map([...earlier, ...entry]));
}

function addDevice(devices: Map<string, Entry>, entry: Entry): void {
  const key = deviceKey(entry);
  if (key === undefined) return;
  const isMerged = devices.has(key) || BUILT_IN_BY_KEY.has(key);
  mergeInto(devices, key, entry);
  if (isMerged && !BUILT_IN_BY_KEY.get(key)?.has('no_path_retry')) foldQueueFeature(devices.get(key)!);
}

function addToList(list: List, file: string, section: Section, devices: Entry[]): void {
  for (const { keyword, value, line } of section.settings) {
    if (value !== undefined) list[keyword.name as 'wwid'].push({ text: value, place: placeOf(file, line) });
  }
  for (const device of devices) if (device.size > 0) list.device.push(device);
}

export function featureWords(features: string): string[] {
  return features.split(/\s+/).filter(Boolean).slice(1);
}

export function hasQueueFeature(features: Value | undefined): boolean {
  return features !== undefined && featureWords(features.text).includes('queue_if_no_path');
}

export function withoutQueueFeature(features: string): string {
  const others = featureWords(features).filter((word) => word !== 'queue_if_no_path');
  return [others.length, ...others].join(' ');
}

/**
 * The old feature gives way to any `no_path_retry` that reaches a map. Only when Linux merges two entries for the very
 * same disks, and neither has that keyword, does the feature become it.
 */
function foldQueueFeature(device: Entry): void {
  const features = device.get('features');
  if (!features || !hasQueueFeature(features)) return;
  device.set('features', { ...features, text: withoutQueueFeature(features.text) });
  if (!device.has('no_path_retry')) device.set('no_path_retry', { ...features, text: 'queue' });
}

/** The defaults section with everything built in, and the two polling intervals made to agree as Linux does. */
export function effectiveDefaults({ defaults }: Configuration): Entry {
  const entry: Entry = new Map();
  for (const keyword of keywordsIn('defaults').values()) {
    const value =
      defaults.get(keyword.name) ??
      (keyword.default === undefined ? undefined : { text: keyword.default, place: undefined });
    if (value) entry.set(keyword.name, value);
  }
  const interval = defaults.get('polling_interval');
  const longest = defaults.get('max_polling_interval');
  const set = (keyword: string, seconds: number, from: Value | undefined): unknown =>
    entry.set(keyword, { text: String(seconds), place: from?.place });
  const max = Math.max(1, Number(longest?.text));
  const seconds = Math.max(
    1,
    interval ? Number(interval.text) : longest ? Math.floor(max / 4) : Number(entry.get('polling_interval')!.text),
  );
  set('polling_interval', longest ? Math.min(seconds, max) : seconds, interval ?? longest);
  set('max_polling_interval', longest ? max : Math.min(4 * seconds, 2 ** 32 - 1), longest ?? interval);
  return entry;
}
