// WWIDs, aliases and arrays that are not spelled as the disks spell them.
import { isFriendlyName } from '../keywords/values.js';
import { arrayOf, isKnownArray, MAX_COMPARED_ENTRIES } from '../settings/arrays.js';
import { BUILT_IN_DEVICES, type Configuration, type Entry, type Value } from '../settings/configuration.js';
import { resolveSettings } from '../settings/resolve.js';
import type { Diagnostic } from '../text/diagnostic.js';
import { regexMatches } from '../text/posix-regex.js';
import { quote } from '../text/syntax.js';
import { warningAt } from './warning.js';

/** An NAA identifier, as an array's console shows it. */
const NAA = /^(?:6[\da-f]{31}|[25][\da-f]{15})$/i;
const NAA_6_WWID_LENGTH = 33;
/** What /dev/disk/by-id, sg_inq and ESXi put before an identifier. */
const LABEL = /^(?:\/dev\/(?:mapper|disk\/by-id)\/)?(?:(?:dm-uuid-)?mpath-|scsi-|naa\.|(?:wwn-)?0x)?/i;

/** `isPart` says that the text need only occur in a WWID. */
function misspelling(text: string, isPart: boolean): { cause: string; meant?: string } | undefined {
  const bare = text.replace(LABEL, '').replace(/(?<=^[\da-f:]*):(?=[\da-f:]*$)/gi, '');
  const lacksType = NAA.test(bare);
  if (!/^(?:[2356][\da-f]{15,}|36[\da-f]{5,}|eui\.[\da-f]{16,}|uuid\.[\da-f-]{36})$/i.test(bare)) return undefined;
  const meant = (lacksType ? '3' : '') + bare.toLowerCase();
  const causes = [
    ...(bare === text ? [] : ['has a label or colons']),
    ...(bare === bare.toLowerCase() ? [] : ['is in upper case']),
    ...(lacksType && !isPart ? ['lacks its leading 3'] : []),
  ];
  if (causes.length > 0)
    return { cause: `this WWID ${causes.join(' and ')}, unlike the one that the disk reports`, meant };
  const surplus = bare.length - NAA_6_WWID_LENGTH;
  if (!bare.startsWith('36') || surplus === 0 || Math.abs(surplus) > 2) return undefined;
  return { cause: `a WWID that begins with 36 has ${NAA_6_WWID_LENGTH} characters, and this has ${bare.length}` };
}

function* wwidMistake(value: Value, isRule: boolean): Generator<Diagnostic> {
  const [, start = '', text = value.text, end = ''] = (isRule && /^(\^?)(.*?)(\.?\*|\$|)$/.exec(value.text)) || [];
  const { cause, meant } = (text.length <= 200 && misspelling(text, isRule && start === '')) || {};
  // A rule may well be for the beginning of a WWID.
  if (cause === undefined || (isRule && meant === undefined && text.length < NAA_6_WWID_LENGTH)) return;
  const fix = meant ? `write ${quote(start + meant + end)}` : 'copy it from "multipath -ll"';
  yield warningAt(value, 'wwid-spelling', cause, `never matches the ${isRule ? 'rule' : 'entry'}`, fix);
}

function* aliasMistakes(configuration: Configuration): Generator<Diagnostic> {
  const { devices, multipaths } = configuration;
  const entries = [...multipaths.values()];
  if (!entries.some((entry) => entry.has('alias'))) return;
  const isFriendly = (entry: Entry): boolean => entry.get('user_friendly_names')?.text === 'yes';
  const named = devices
    .slice(0, MAX_COMPARED_ENTRIES)
    .filter((entry) => isFriendly(entry) || entry.has('alias_prefix'));
  const subjects = [
    {},
    ...named.map(arrayOf),
    ...entries.filter(isFriendly).map((entry) => ({ wwid: entry.get('wwid')!.text })),
  ];
  const friendly = subjects
    .map((subject) => resolveSettings(configuration, subject))
    .filter((settings) => settings.isOn('user_friendly_names') && settings.text('alias') === undefined);
  const prefixes = [...new Set(friendly.map((settings) => settings.text('alias_prefix')!))];
  for (const [wwid, entry] of multipaths) {
    const alias = entry.get('alias');
    if (!alias) continue;
    const { text } = alias;
    const prefix = prefixes.find((each) => isFriendlyName(text, each));
    if (prefix !== undefined) {
      yield warningAt(
        alias,
        'alias-clash',
        `user_friendly_names also gives out the name ${text}`,
        'may have bound that name to another disk, and then cannot give it to both',
        `choose an alias that does not begin with ${quote(prefix)}, or pin the name in the bindings file`,
      );
    } else if (text !== wwid && multipaths.has(text)) {
      yield warningAt(
        alias,
        'alias-clash',
        `${text} is the WWID of another entry`,
        'gives the name to one of the maps only',
        'choose another alias',
      );
    }
  }
}

/** An entry that would be for a known array, but for its letter case. */
function* caseMistake(entry: Entry): Generator<Diagnostic> {
  const fields = ['vendor', 'product'] as const;
  const plain = (text: string): string => text.replace(/^\^|\.\*$|\$$/g, '').toLowerCase();
  const vendor = plain(entry.get('vendor')?.text ?? '');
  if (vendor === '' || !entry.has('product')) return;
  const known = BUILT_IN_DEVICES.filter((each) => plain(each.get('vendor')!.text) === vendor)
    .map(arrayOf)
    .find((array) => regexMatches(entry.get('product')!.text.toLowerCase(), array.product!.toLowerCase()));
  const field = known && fields.find((each) => !regexMatches(entry.get(each)!.text, known[each]!));
  if (!field || isKnownArray(arrayOf(entry))) return;
  yield warningAt(
    entry.get(field)!,
    'never-matches',
    `letter case counts, and this array reports its ${field} as ${quote(known[field]!)}`,
    'never matches the entry',
    `write ${field} ${quote(known[field]!)}`,
  );
}

export function nameMistakes(configuration: Configuration): Diagnostic[] {
  const { multipaths, devices, blacklist, blacklist_exceptions: exceptions } = configuration;
  return [
    ...[...multipaths.values()].flatMap((entry) => [...wwidMistake(entry.get('wwid')!, false)]),
    ...[...blacklist.wwid, ...exceptions.wwid].flatMap((rule) => [...wwidMistake(rule, true)]),
    ...aliasMistakes(configuration),
    ...[...devices, ...exceptions.device].flatMap((entry) => [...caseMistake(entry)]),
  ];
}
