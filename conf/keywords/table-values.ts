// Values that go into a multipath table line, where a mistake costs Linux the whole map.
import { didYouMean } from '../text/diagnostic.js';
import { countedWords, type Objection } from './values.js';

/** With the number of arguments that each may have. */
const SELECTOR_ARGUMENTS = new Map([
  ['round-robin', 0],
  ['queue-length', 0],
  ['service-time', 0],
  ['historical-service-time', 2],
  ['io-affinity', 0],
  ['pref-path', 1],
]);
const SELECTORS = [...SELECTOR_ARGUMENTS.keys()];
const MAX_BASE_WEIGHT = 1023;
const FEATURE_VALUES: Record<string, ((word: string) => boolean) | undefined> = {
  queue_if_no_path: undefined,
  no_partitions: undefined,
  retain_attached_hw_handler: undefined,
  pg_init_retries: (word) => /^\d+$/.test(word) && Number(word) >= 1 && Number(word) <= 50,
  pg_init_delay_msecs: (word) => /^\d+$/.test(word) && Number(word) <= 60_000,
  queue_mode: (word) => ['bio', 'rq', 'mq'].includes(word),
};
const HANDLERS = ['alua', 'emc', 'rdac', 'hp_sw'];

function noMap(cause: string, fix: string): Objection {
  return { level: 'error', cause, linux: 'the kernel refuses the table, so no map is made', fix };
}

export const pathSelector = countedWords(
  '"round-robin 0", "queue-length 0", "service-time 0", "historical-service-time 0", "io-affinity 0" or "pref-path 1 PATH"',
  1,
  SELECTORS,
  ([name = '', , ...args]) => {
    if (!SELECTORS.includes(name))
      return noMap(`there is no selector "${name}"`, didYouMean(name, SELECTORS, `use one of ${SELECTORS.join(', ')}`));
    if (args.length > SELECTOR_ARGUMENTS.get(name)!)
      return noMap(`${name} has too many arguments`, `write "${name} 0"`);
    if (
      name === 'historical-service-time' &&
      (args.some((word) => !/^\d{1,9}$/.test(word)) || Number(args[0]) > MAX_BASE_WEIGHT)
    )
      return noMap(
        `${name} takes a weight up to ${MAX_BASE_WEIGHT}, and a whole multiplier`,
        `write "${name} 2 972 0"`,
      );
    if (name === 'io-affinity') {
      return {
        level: 'warning',
        cause: "io-affinity works here, where the CPUs are dealt out to a group's paths, but not in Linux's multipathd",
        linux: 'gives every path the same CPU mask, so the kernel refuses a group of two or more',
        fix: 'for Linux, use "service-time 0", or load the table with dmsetup',
      };
    }
    if (name !== 'pref-path') return undefined;
    const linux = 'mainline kernels lack it and refuse the table, so no map is made';
    return {
      level: 'warning',
      cause: 'pref-path works here, but not on mainline Linux',
      linux,
      fix: 'for Linux, use "prio weightedpath" with "group_by_prio"',
    };
  },
);

export const features = countedWords(
  'a count, then any of queue_if_no_path, pg_init_retries N, pg_init_delay_msecs N, queue_mode MODE',
  0,
  Object.keys(FEATURE_VALUES),
  (words) => {
    const names = Object.keys(FEATURE_VALUES);
    for (let at = 1; at < words.length; at++) {
      const name = words[at]!;
      if (!names.includes(name))
        return noMap(`there is no feature "${name}"`, didYouMean(name, names, 'remove it, and lower the count'));
      if (FEATURE_VALUES[name]?.(words[++at] ?? '') === false) {
        return noMap(
          `${name} lacks a valid value`,
          'pg_init_retries takes 1 to 50, pg_init_delay_msecs 0 to 60000, queue_mode bio, rq or mq',
        );
      }
    }
    if (!words.includes('no_partitions')) return undefined;
    return {
      level: 'warning',
      cause: 'no_partitions is retired, and has no effect here',
      linux: 'dropped it',
      fix: 'use "skip_kpartx yes"',
    };
  },
);

export const hardwareHandler = countedWords(
  '"0", "1 alua", "1 emc", "1 rdac" or "1 hp_sw"',
  0,
  HANDLERS,
  ([, name, ...flags]) => {
    if (name === 'emc' && !/^([01] [01])?$/.test(flags.join(' ')))
      return noMap('emc takes no arguments, or two that are 0 or 1', 'write "1 emc"');
    if (name === undefined || HANDLERS.includes(name)) return undefined;
    return noMap(`there is no hardware handler "${name}"`, didYouMean(name, HANDLERS, 'use "1 alua" or "0"'));
  },
);
