// Reads a command line as glibc's getopt_long does, because scripts written for Linux's tools rely on its habits.
import { StackError } from '../../../core/runtime/errors.js';

export class OptionError extends StackError {
  constructor(
    program: string,
    readonly problem: string,
  ) {
    super('EINVAL', `${program}: ${problem}`);
  }
}

export interface OptionSpec {
  type: 'boolean' | 'string';
  short?: string;
  /** It has no long form. */
  isShortOnly?: boolean;
}

/** A flag's value is how often it was given. */
export type OptionValues<Known extends Record<string, OptionSpec>> = {
  [Name in keyof Known]?: Known[Name]['type'] extends 'string' ? string : number;
};

/** A long option may be cut short, and a value may begin with "-". */
export function getopt<Known extends Record<string, OptionSpec>>(
  program: string,
  args: readonly string[],
  known: Known,
): { values: OptionValues<Known>; positionals: string[] } {
  const values: Record<string, string | number> = {};
  const rest = [...args];
  const positionals = [] as string[];
  const longNames = Object.keys(known).filter((name) => !known[name]!.isShortOnly);
  const count = (name: string): void => void (values[name] = Number(values[name] ?? 0) + 1);
  const take = (name: string, attached: string | undefined, missing: string): void => {
    const value = attached ?? rest.shift();
    if (value === undefined) throw new OptionError(program, missing);
    values[name] = value;
  };

  function readLong(word: string): void {
    const [given = '', attached] = word.slice(2).split(/=(.*)/s);
    const matches = longNames.includes(given) ? [given] : longNames.filter((name) => name.startsWith(given));
    const [name] = matches;
    if (name === undefined) throw new OptionError(program, `unrecognized option '${word}'`);
    if (matches.length > 1)
      throw new OptionError(program, `option '--${given}' is ambiguous; possibilities: '--${matches.join("' '--")}'`);
    if (known[name]!.type === 'string') return take(name, attached, `option '--${name}' requires an argument`);
    if (attached !== undefined) throw new OptionError(program, `option '--${name}' doesn't allow an argument`);
    count(name);
  }

  function readShort(word: string): void {
    for (let at = 1; at < word.length; at++) {
      const name = Object.keys(known).find((candidate) => known[candidate]!.short === word[at]);
      if (name === undefined) throw new OptionError(program, `invalid option -- '${word[at]}'`);
      if (known[name]!.type === 'string')
        return take(name, word.slice(at + 1) || undefined, `option requires an argument -- '${word[at]}'`);
      count(name);
    }
  }

  for (let word; (word = rest.shift()) !== undefined;) {
    if (word === '--') positionals.push(...rest.splice(0));
    else if (word.startsWith('--')) readLong(word);
    else if (word.startsWith('-') && word !== '-') readShort(word);
    else positionals.push(word);
  }
  return { values: values as OptionValues<Known>, positionals };
}
