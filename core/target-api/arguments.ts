import { isPowerOfTwo } from '../block/block-device.js';
import { invalid } from '../runtime/errors.js';

/** Splits a table line or message as Linux does: at white space, with `\` protecting the next character. */
export function splitWords(text: string): string[] {
  return (text.match(/(?:\\[^]|[^ \t\n\r\f\v])+/g) ?? []).map((word) => word.replace(/\\([^])/g, '$1'));
}

export function escapeWord(word: string): string {
  return word.replace(/[\\ \t\n\r\f\v]/g, '\\$&');
}

/** Reads the words of a table line or message. `what` names the word in errors. */
export class Arguments {
  private position = 0;

  constructor(private readonly words: readonly string[]) {}

  get remaining(): number {
    return this.words.length - this.position;
  }

  /** The next word, which stays unread. */
  peek(): string | undefined {
    return this.words[this.position];
  }

  word(what: string): string {
    const word = this.words[this.position];
    if (word === undefined) throw invalid(`the ${what} is missing`);
    this.position++;
    return word;
  }

  integer(what: string, min = 0, max = Number.MAX_SAFE_INTEGER): number {
    const word = this.word(what);
    const value = /^\d+$/.test(word) ? Number(word) : NaN;
    if (value >= min && value <= max) return value;
    const range = max === Number.MAX_SAFE_INTEGER ? `of at least ${min}` : `from ${min} to ${max}`;
    throw invalid(`the ${what} is "${word}"; it must be a whole number ${range}`);
  }

  /** For numbers that may be past 2^53. */
  unsigned64(what: string): bigint {
    const word = this.word(what);
    if (/^\d{1,20}$/.test(word) && BigInt(word) < 2n ** 64n) return BigInt(word);
    throw invalid(`the ${what} is "${word}"; it must be a whole number below 2^64`);
  }

  powerOfTwo(what: string, min: number, max: number): number {
    const value = this.integer(what, min, max);
    if (!isPowerOfTwo(value)) throw invalid(`the ${what} is ${value}; it must be a power of two`);
    return value;
  }

  /** The counted options that may end a line. */
  options(max: number): Arguments {
    const options = this.remaining > 0 ? this.group('optional arguments', max) : this;
    this.finish();
    return options;
  }

  /** Matches without regard to case. `absent` are those that Linux has and we lack. */
  choice<Choice extends string>(what: string, choices: readonly Choice[], absent: readonly string[] = []): Choice {
    const word = this.word(what);
    if (absent.includes(word.toLowerCase())) throw invalid(`the ${what} ${word} is not implemented; leave it out`);
    const choice = choices.find((candidate) => candidate.toLowerCase() === word.toLowerCase());
    if (choice === undefined) throw invalid(`the ${what} "${word}" is not known; use one of: ${choices.join(', ')}`);
    return choice;
  }

  /** A count, then that many words. */
  group(what: string, max: number): Arguments {
    return this.take(what, this.integer(`number of ${what}`, 0, max));
  }

  take(what: string, count: number): Arguments {
    if (count > this.remaining) throw invalid(`expected ${count} ${what}, but only ${this.remaining} words are left`);
    return new Arguments(this.words.slice(this.position, (this.position += count)));
  }

  rest(): string[] {
    return this.words.slice(this.position, (this.position = this.words.length));
  }

  finish(): void {
    if (this.remaining > 0) throw invalid(`"${this.words[this.position]}" is one argument too many; remove it`);
  }
}

/** Words as Linux prints them for some targets: each followed by a space. */
export function spaced(words: readonly (string | number)[]): string {
  return words.map((word) => `${word} `).join('');
}
