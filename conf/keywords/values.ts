// The kinds of value that keywords take, read as multipath-tools reads them.
import { didYouMean, REFUSES_FILE, soleCandidate } from '../text/diagnostic.js';
import { parseListPattern, regexProblem } from '../text/posix-regex.js';

export interface Objection {
  level: 'error' | 'warning';
  cause: string;
  linux: string;
  fix: string;
}

export interface Reading {
  /** What takes effect, spelled as Linux prints it; undefined if the line has none. */
  value: string | undefined;
  objection?: Objection;
}

export interface ValueType {
  /** For help and errors. */
  description: string;
  read(text: string): Reading;
  /** What a text that is not valid must have meant, if there is only one candidate. */
  repair?(text: string): string | undefined;
}

export const INT_MAX = 2 ** 31 - 1;
const IGNORES_LINE = 'ignores the line, and uses the value that it would have without it';

const SWITCH_WORDS = new Map([
  ...['yes', 'true', 'on', 'enable', 'enabled'].map((word) => [word, 'yes'] as const),
  ...['no', 'false', 'off', 'disable', 'disabled'].map((word) => [word, 'no'] as const),
]);

function rejected(cause: string, fix: string, linux = IGNORES_LINE): Reading {
  return { value: undefined, objection: { level: 'error', cause, linux, fix } };
}

function notOneOf(text: string, words: string[], description: string): Reading {
  const number = /^\d+/.exec(text)?.[0];
  const fallback =
    number && description.includes('number') ? `write "${number}" alone, without a unit` : `use ${description}`;
  return rejected(`"${text}" is not a valid value; it takes ${description}`, didYouMean(text, words, fallback));
}

function listed(words: readonly string[]): string {
  return words.length === 1 ? words[0]! : `${words.slice(0, -1).join(', ')} or ${words.at(-1)}`;
}

export const anyText: ValueType = { description: 'text', read: (value) => ({ value }) };

/** `spellings` maps other accepted words to the listed ones. */
export function oneOf(words: string[], spellings: Record<string, string> = {}): ValueType {
  const description = listed(words);
  return {
    description,
    read(text) {
      if (Object.hasOwn(spellings, text)) return { value: spellings[text] };
      return words.includes(text) ? { value: text } : notOneOf(text, words, description);
    },
    repair: (text) => soleCandidate(text, words) ?? SWITCH_WORDS.get(text.toLowerCase()),
  };
}

export const yesNo = oneOf(['yes', 'no'], { 1: 'yes', 0: 'no' });

/** A whole number, or one of `words`. `zero` is what 0 stands for. */
export function integer(min: number, max: number, words: string[] = [], zero?: string): ValueType {
  const range = max < INT_MAX ? ` from ${min} to ${max}` : min > 0 ? ` from ${min}` : '';
  const description = listed([...words, `a number${range}`]);
  return {
    description,
    repair: (text) => soleCandidate(text, words),
    read(text) {
      if (words.includes(text)) return { value: text };
      if (text === '0' && zero) return { value: zero };
      if (!/^\s*[+-]?\d+\s*$/.test(text)) return notOneOf(text, words, description);
      const value = String(Math.min(max, Math.max(min, Number(text))));
      if (Number(value) === Number(text)) return { value };
      return {
        value,
        objection: {
          level: 'error',
          cause: `${text} is out of range`,
          linux: `uses ${value} instead`,
          fix: `use ${description}`,
        },
      };
    },
  };
}

export const pollingInterval: ValueType = {
  description: 'a number of seconds',
  read(text) {
    if (/^\s*\d+\s*$/.test(text) && Number(text) < 2 ** 32) return { value: String(Number(text)) };
    const { objection } = notOneOf(text, [], this.description);
    return {
      value: undefined,
      objection: { ...objection!, linux: 'sets the interval to 4294967294 seconds, so paths are never checked again' },
    };
  },
};

export const maxPollingInterval: ValueType = {
  description: 'a number of seconds',
  read: (text) =>
    pollingInterval.read(text).value ? pollingInterval.read(text) : notOneOf(text, [], pollingInterval.description),
};

export const lossTimeout: ValueType = {
  description: 'infinity or a number of seconds',
  repair: (text) => soleCandidate(text, ['infinity']),
  read(text) {
    const digits = /^\s*\+?(\d+)/.exec(text);
    if (text === 'infinity') return { value: text };
    if (!digits) return notOneOf(text, ['infinity'], this.description);
    const value = Number(digits[1]) >= 2 ** 32 - 1 ? 'infinity' : String(Number(digits[1]));
    if (digits[0] === text.trimEnd()) return { value };
    return {
      value,
      objection: { ...notOneOf(text, [], this.description).objection!, linux: `reads it as ${value} seconds` },
    };
  },
};

export const absolutePath: ValueType = {
  description: 'an absolute file name',
  read: (value) =>
    value.startsWith('/') ? { value } : rejected(`"${value}" is not an absolute name`, 'start it with "/"'),
};

export const nameWithoutSlash: ValueType = {
  description: 'text without "/"',
  read: (value) => (value.includes('/') ? rejected(`"${value}" holds a "/"`, 'remove the "/"') : { value }),
};

/** Whether `user_friendly_names` gives out this name. Three letters name 18,278 maps. */
export function isFriendlyName(name: string, prefix: string): boolean {
  return name.startsWith(prefix) && /^[a-z]{1,3}$/.test(name.slice(prefix.length));
}

export const octalMode: ValueType = {
  description: 'an octal mode up to 0777',
  read: (text) =>
    /^0*[0-7]{1,3}$/.test(text)
      ? { value: `0${parseInt(text, 8).toString(8)}` }
      : notOneOf(text, [], octalMode.description),
};

/** Linux prints these in octal. */
export const ownerId: ValueType = {
  description: 'a name or a number',
  read: (text) => ({ value: /^\d+$/.test(text) ? `0${Number(text).toString(8)}` : text }),
};

export const reservationKey: ValueType = {
  description: 'file, or a 64-bit number with an optional ":aptpl"',
  read(text) {
    const [, digits, flag = ''] = /^(0[xX][\da-fA-F]{1,16}|\d{1,20})(:aptpl)?$/.exec(text) ?? [];
    if (digits) return { value: `0x${BigInt(digits).toString(16)}${flag}` };
    return text === 'file'
      ? { value: text }
      : rejected(`"${text}" is not a reservation key`, `use ${this.description}`, REFUSES_FILE);
  },
};

function regex(linuxOnError: string, inList: boolean): ValueType {
  return {
    description: inList ? 'a regular expression; a leading "!" inverts it' : 'a regular expression',
    repair: (text) => (text === '*' ? '.*' : undefined),
    read(value) {
      const warn = (cause: string, linux: string, fix: string): Reading => ({
        value,
        objection: { level: 'warning', cause, linux, fix },
      });
      // We still run such a file, as Linux once did.
      if (value === '*' && inList) {
        const cause = '"*" is a retired way to match everything';
        const linux = `dropped it, and ${linuxOnError}`;
        return { value, objection: { level: 'error', cause, linux, fix: 'write ".*"' } };
      }
      const problem = regexProblem(inList ? parseListPattern(value).pattern : value);
      if (problem) {
        const fix = value.startsWith('*')
          ? `did you mean ".${value}"?`
          : 'correct it; put "\\" before a character that is meant literally';
        return rejected(`"${value}" is not a valid regular expression: ${problem}`, fix, linuxOnError);
      }
      if (/(?<!\\)\\d/.test(value))
        return warn('"\\d" is not a digit in POSIX expressions', 'matches the letter "d"', 'write "[[:digit:]]"');
      return { value };
    },
  };
}

export const listPattern = regex(REFUSES_FILE, true);
export const devicePattern = regex('never matches the entry', false);

/** Linux takes any name while reading, and fails when it comes to use an unknown one. */
export function pluginName(what: string, names: string[]): ValueType {
  const description = listed(names);
  return {
    description,
    repair: (text) => soleCandidate(text, names),
    read(value) {
      if (names.includes(value)) return { value };
      const fix = didYouMean(value, names, `use ${description}`);
      return {
        value,
        objection: {
          level: 'error',
          cause: `there is no ${what} "${value}"`,
          linux: `cannot load it, so paths get no ${what}`,
          fix,
        },
      };
    },
  };
}

/** Words of which the one at `countAt` counts those after it. */
export function countedWords(
  description: string,
  countAt: number,
  vocabulary: readonly string[],
  inspect: (words: string[]) => Objection | undefined,
): ValueType {
  return {
    description,
    repair(text) {
      const words = text.split(/\s+/).filter(Boolean);
      const [count] = /^\d+$/.test(words[countAt] ?? '') ? words.splice(countAt, 1) : [];
      const following = words.length - countAt;
      // With a count of 0 the words may be the mistake, and without any words one may be missing.
      if (following < 0 || (count !== undefined && (Number(count) === 0) !== (following === 0))) return undefined;
      const spelled = words.map((word) => soleCandidate(word, vocabulary) ?? word);
      return spelled.toSpliced(countAt, 0, String(following)).join(' ');
    },
    read(value) {
      const words = value.split(/\s+/).filter(Boolean);
      const following = words.length - countAt - 1;
      if (/^\d+$/.test(words[countAt] ?? '')) {
        if (Number(words[countAt]) === following) return { value, objection: inspect(words) };
        return rejected(
          `the count is ${words[countAt]}, but ${following} words follow it`,
          `write "${words.with(countAt, String(following)).join(' ')}"`,
        );
      }
      return rejected(
        'the value lacks its count of arguments',
        `write "${words.toSpliced(countAt, 0, String(Math.max(0, following + 1))).join(' ')}"`,
      );
    },
  };
}
