import { keywordsIn, type Scope } from '../keywords/keywords.js';
import { quote } from '../text/syntax.js';
import {
  BUILT_IN_DEVICES,
  type Configuration,
  effectiveDefaults,
  type Entry,
  type List,
  LIST_KEYWORDS,
} from './configuration.js';

type Strings = Record<string, string>;

/** Sections by name; what may repeat is an array. Values are spelled as Linux prints them. */
export interface Dump {
  defaults: Strings;
  blacklist: Record<string, string[] | Strings[]>;
  blacklist_exceptions: Record<string, string[] | Strings[]>;
  devices: Strings[];
  overrides: Record<string, string | Strings[]>;
  multipaths: Strings[];
  /** The known arrays, which apply before `devices`. */
  builtin_devices: Strings[];
}

export function dumpEntry(entry: Entry, scope: Scope): Strings {
  const present = [...keywordsIn(scope).keys()].filter((keyword) => entry.has(keyword));
  return Object.fromEntries(present.map((keyword) => [keyword, entry.get(keyword)!.text]));
}

function dumpList(list: List): Dump['blacklist'] {
  const rules = LIST_KEYWORDS.map((keyword) => [keyword, list[keyword].map(({ text }) => text)] as const);
  return { ...Object.fromEntries(rules), device: list.device.map((entry) => dumpEntry(entry, 'listed')) };
}

export function dumpConfiguration(configuration: Configuration): Dump {
  const { devices, overrides, protocols, multipaths } = configuration;
  const exceptions = dumpList(configuration.blacklist_exceptions);
  const protocol = protocols.map((entry) => dumpEntry(entry, 'protocol'));
  return {
    defaults: dumpEntry(effectiveDefaults(configuration), 'defaults'),
    blacklist: dumpList(configuration.blacklist),
    blacklist_exceptions: exceptions,
    devices: devices.map((entry) => dumpEntry(entry, 'device')),
    overrides: { ...dumpEntry(overrides, 'overrides'), ...(protocol.length > 0 && { protocol }) },
    multipaths: [...multipaths.keys()].sort().map((wwid) => dumpEntry(multipaths.get(wwid)!, 'multipath')),
    builtin_devices: BUILT_IN_DEVICES.map((entry) => dumpEntry(entry, 'device')),
  };
}

const NUMERIC =
  /_(interval|tmo|timeout|tries|retries|retry|delay|checks|threshold|rate|time|deadline|fds|kb|io|rq)$|^(verbosity|failback|mode|uid|gid)$/;

function printSection(name: string, body: Record<string, string | string[] | Strings[]>, indent = ''): string {
  const lines = Object.entries(body).flatMap(([keyword, values]) =>
    [values].flat().map((value) => {
      if (typeof value !== 'string') return printSection(keyword, value, `${indent}\t`);
      const bare = keyword === 'reservation_key' || (NUMERIC.test(keyword) && /^(-?\d+|off)$/.test(value));
      return `${indent}\t${keyword} ${bare ? value : quote(value)}\n`;
    }),
  );
  return `${indent}${name} {\n${lines.join('')}${indent}}\n`;
}

/** As a multipath.conf, in the manner of `multipath -t`. */
export function printDump({
  defaults,
  blacklist,
  blacklist_exceptions,
  devices,
  overrides,
  multipaths,
  builtin_devices,
}: Dump): string {
  return [
    printSection('defaults', defaults),
    printSection('blacklist', blacklist),
    printSection('blacklist_exceptions', blacklist_exceptions),
    printSection('devices', { device: [...builtin_devices, ...devices] }),
    printSection('overrides', overrides),
    multipaths.length > 0 ? printSection('multipaths', { multipath: multipaths }) : '',
  ].join('');
}
