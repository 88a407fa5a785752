// Texts that an expression matches. They stand in for the disks that a rule is about, which a file does not list.
import { regexMatches, regexProblem } from './posix-regex.js';

const MAX_SAMPLES = 128;
const MAX_SAMPLE_LENGTH = 255;
const CHARACTERS = [...'abcdefghijklmnopqrstuvwxyz0123456789ABCDEFGHIJKLMNOPQRSTUVWXYZ _-.:/'];
const ATOM = /^(?:\[\^?\]?(?:\[[:.=].*?[:.=]\]|[^\]])*\]|\\?.)/s;
const REPETITION = /^(?:[*+?]|\{(\d*)(,?)(\d*)\})/;
const COUNTS: Record<string, number[] | undefined> = { '*': [0, 1, 2], '+': [1, 2], '?': [0, 1] };

function bounded(samples: string[]): string[] {
  return [...new Set(samples.map((sample) => sample.slice(0, MAX_SAMPLE_LENGTH)))].slice(0, MAX_SAMPLES);
}

/** Each head and each tail once, and then as many other pairs as there is room for. */
function joined(heads: string[], tails: string[]): string[] {
  const once = [...heads.map((head) => head + tails[0]), ...tails.map((tail) => heads[0] + tail)];
  const hasRoom = heads.length * tails.length <= MAX_SAMPLES;
  return bounded(hasRoom ? [...once, ...heads.flatMap((head) => tails.map((tail) => head + tail))] : once);
}

function countsOf([mark, least, comma, most]: RegExpExecArray): number[] {
  const counts = COUNTS[mark] ?? [Number(least), comma ? Number(most || Number(least) + 1) : Number(least)];
  return counts.map((count) => Math.min(count, MAX_SAMPLE_LENGTH));
}

function membersOf(atom: string): string[] {
  if (/^(?:[$^]|\\[bB<>`'])$/.test(atom)) return [''];
  if (atom === '.') return ['x', '0'];
  if (!/^(?:\[|\\[wWsS])/.test(atom)) return [atom.at(-1)!];
  const members = CHARACTERS.filter((character) => regexMatches(atom, character));
  return members.length > 0 ? members : [''];
}

class Sampler {
  constructor(private rest: string) {}

  /** Reads up to the end of the expression, or of the group that it is in. */
  alternatives(isGroup: boolean): string[] {
    const branches = [['']];
    while (this.rest !== '') {
      const atom = this.take(ATOM)![0];
      if (atom === ')' && isGroup) break;
      if (atom === '|') branches.push(['']);
      else
        branches.push(joined(branches.pop()!, this.repeated(atom === '(' ? this.alternatives(true) : membersOf(atom))));
    }
    return bounded([...branches.map(([first]) => first!), ...branches.flat()]);
  }

  private repeated(samples: string[]): string[] {
    const repetition = this.take(REPETITION);
    if (!repetition) return samples;
    return this.repeated(bounded(countsOf(repetition).flatMap((count) => samples.map((text) => text.repeat(count)))));
  }

  private take(pattern: RegExp): RegExpExecArray | null {
    const match = pattern.exec(this.rest);
    this.rest = this.rest.slice(match?.[0].length ?? 0);
    return match;
  }
}

/** The plainest comes first. An invalid expression has none. */
export function samplesOf(pattern: string): string[] {
  if (/^[\w ,:/-]*$/.test(pattern)) return [pattern];
  if (regexProblem(pattern)) return [];
  return new Sampler(pattern).alternatives(false).filter((sample) => regexMatches(pattern, sample));
}
