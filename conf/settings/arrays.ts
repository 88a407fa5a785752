// The disks that a device entry is for.
import { regexMatches } from '../text/posix-regex.js';
import { samplesOf } from '../text/regex-samples.js';
import { BUILT_IN_DEVICES, type Entry } from './configuration.js';
import { deviceMatches, type Subject } from './resolve.js';

export const DEVICE_FIELDS = ['vendor', 'product', 'revision'] as const;

/** Entries are compared in pairs, so their number is bounded. Linux's own table has about 130. */
export const MAX_COMPARED_ENTRIES = 1000;

/** Only an expression that matches everything matches this. */
export const UNNAMED = '?';
export const OTHER_ARRAY = { vendor: UNNAMED, product: UNNAMED, revision: UNNAMED } as const;

/** A typical disk of the entry. */
export function arrayOf(entry: Entry): Subject {
  const sample = (field: string): string => samplesOf(entry.get(field)?.text ?? '')[0] || UNNAMED;
  return { vendor: sample('vendor'), product: sample('product'), revision: sample('revision') };
}

/** As in the key `devices[VENDOR,PRODUCT,REVISION]`. */
export function nameOfEntry(entry: Entry): string {
  return DEVICE_FIELDS.flatMap((field) => entry.get(field)?.text ?? []).join(',');
}

export function isKnownArray(subject: Subject): boolean {
  return BUILT_IN_DEVICES.some((entry) => deviceMatches(entry, subject));
}

/** Gives a test of whether another entry is for all the disks of this one. */
export function coverTest(entry: Entry): (other: Entry) => boolean {
  const samples = DEVICE_FIELDS.map((field) => {
    const pattern = entry.get(field)?.text ?? '.*';
    return regexMatches(pattern, UNNAMED) ? [UNNAMED] : samplesOf(pattern);
  });
  return (other) =>
    DEVICE_FIELDS.every((field, i) => {
      const pattern = other.get(field)?.text;
      if (pattern === undefined || pattern === entry.get(field)?.text) return true;
      // An expression with an end leaves out the longer names that one without it matches.
      const isNarrower = pattern.endsWith('$') && !entry.get(field)?.text.endsWith('$');
      return !isNarrower && samples[i]!.length > 0 && samples[i]!.every((sample) => regexMatches(pattern, sample));
    });
}
