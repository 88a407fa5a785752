// One disk for each kind of array that some configurations tell apart.
import {
  arrayOf,
  DEVICE_FIELDS,
  isKnownArray,
  MAX_COMPARED_ENTRIES,
  nameOfEntry,
  OTHER_ARRAY,
  UNNAMED,
} from '../settings/arrays.js';
import { BUILT_IN_DEVICES, type Configuration, type Entry } from '../settings/configuration.js';
import type { Subject } from '../settings/resolve.js';
import { ConfigError } from '../text/diagnostic.js';
import { parseListPattern, regexMatches } from '../text/posix-regex.js';
import { samplesOf } from '../text/regex-samples.js';

export interface ArrayKind {
  name: string;
  subject: Subject;
  /** `implied` is an array that no single entry stands for: one that two are for, or the rest of a wide one. */
  source: 'other' | 'file' | 'built-in' | 'implied';
}

/** An inverted rule tells the same disks apart as a plain one. */
function asExpressions(listed: Entry): Entry {
  return new Map(
    [...listed].map(([field, value]) => [field, { ...value, text: parseListPattern(value.text).pattern }]),
  );
}

/** Its samples, and longer names where an anchor makes those differ. */
function textsOf(pattern: string, all: ReadonlySet<string>): string[] {
  const samples = samplesOf(pattern).filter(Boolean);
  const before = pattern.startsWith('^') && all.has(pattern.slice(1)) ? samples.map((text) => `x${text}`) : [];
  return [...samples, ...before, ...(pattern.endsWith('$') ? samples.map((text) => `${text}x`) : [])];
}

/** Knows which entries a text of one field fits, with a bit for each entry. */
class Field {
  private readonly entriesByPattern = new Map<string, bigint>();
  private readonly masks = new Map<string, bigint>();

  constructor(
    private readonly name: string,
    entries: readonly Entry[],
  ) {
    entries.forEach((entry, i) => {
      const pattern = entry.get(name)?.text ?? '';
      this.entriesByPattern.set(pattern, (this.entriesByPattern.get(pattern) ?? 0n) | (1n << BigInt(i)));
    });
  }

  maskOf(text: string): bigint {
    let mask = this.masks.get(text);
    if (mask !== undefined) return mask;
    mask = 0n;
    for (const [pattern, entries] of this.entriesByPattern) if (regexMatches(pattern, text)) mask |= entries;
    this.masks.set(text, mask);
    return mask;
  }

  /** One text for each set of entries that a text can fit. */
  distinctTexts(written: readonly Entry[]): string[] {
    const own = new Set(written.flatMap((entry) => entry.get(this.name)?.text ?? []));
    const texts = [UNNAMED, ...[...this.entriesByPattern.keys()].flatMap((pattern) => textsOf(pattern, own))];
    return [...new Map(texts.toReversed().map((text) => [this.maskOf(text), text])).values()].reverse();
  }
}

/** The first is an array that no entry names. Then come those of the files, the built-in ones, and the implied ones. */
export function arrayKindsOf(configurations: readonly Configuration[]): ArrayKind[] {
  const all = configurations.flatMap(({ devices, blacklist, blacklist_exceptions: exceptions }) => [
    ...devices,
    ...[...blacklist.device, ...exceptions.device].map(asExpressions),
  ]);
  const written = [
    ...new Map(
      all.map((entry) => [nameOfEntry(entry) + [...entry.keys()].filter((key) => key === 'vendor').join(), entry]),
    ).values(),
  ];
  if (written.length > MAX_COMPARED_ENTRIES)
    throw new ConfigError(
      `the files have more than ${MAX_COMPARED_ENTRIES} different device entries, which is the limit`,
    );
  const fields = DEVICE_FIELDS.map((name) => new Field(name, [...written, ...BUILT_IN_DEVICES]));
  const [vendors, products, revisions] = fields as [Field, Field, Field];
  const signatureOf = ({ vendor, product, revision }: Subject): bigint =>
    vendors.maskOf(vendor!) & products.maskOf(product!) & revisions.maskOf(revision!);
  const kindOf = (entry: Entry, source: ArrayKind['source']): ArrayKind => ({
    name: nameOfEntry(entry),
    subject: arrayOf(entry),
    source,
  });

  const kinds: ArrayKind[] = [{ name: '', subject: OTHER_ARRAY, source: 'other' }];
  const isSpecific = ({ subject }: ArrayKind): boolean => signatureOf(subject) !== signatureOf(OTHER_ARRAY);
  kinds.push(...written.map((entry) => kindOf(entry, 'file')).filter(isSpecific));
  const seen = new Set(kinds.map(({ subject }) => signatureOf(subject)));
  const isNew = (subject: Subject): boolean => seen.size < seen.add(signatureOf(subject)).size;
  kinds.push(...BUILT_IN_DEVICES.map((entry) => kindOf(entry, 'built-in')).filter(({ subject }) => isNew(subject)));
  const [vendorTexts, productTexts, revisionTexts] = fields.map((field) => field.distinctTexts(written));
  // A known product that any vendor may report is not one that every vendor has.
  const ownProducts = productTexts!.filter((product) => !isKnownArray({ vendor: UNNAMED, product }));
  for (const vendor of vendorTexts!) {
    for (const product of ownProducts) {
      // Most pairs fit no entry, whatever their revision.
      if ((vendors.maskOf(vendor) & products.maskOf(product)) === 0n) continue;
      for (const revision of revisionTexts!) {
        const subject = { vendor, product, revision };
        const name = [vendor, product, ...(revision === UNNAMED ? [] : [revision])].join(',');
        if (isNew(subject)) kinds.push({ name, subject, source: 'implied' });
      }
    }
  }
  return kinds;
}
