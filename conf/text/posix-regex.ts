import { RE2JS } from 're2js';

const MAX_PATTERN_LENGTH = 1024;
const MAX_CACHED = 4096;
const GNU_ESCAPES: Record<string, string | undefined> = {
  ...{ w: '\\w', W: '\\W', s: '\\s', S: '\\S', b: '\\b', B: '\\B' },
  ...{ '<': '\\b', '>': '\\b', '`': '^', "'": '$' },
};
const BRACKET = /^\[(\^?)(\]?(?:\[:[^\]]*:\]|\[\.[^]\.\]|\[=[^]=\]|[^\]])*)\]/;
const BRACKET_ITEM = /\[:[^\]]*:\]|\[[.=]([^])[.=]\]|[^]/gu;

function literal(character: string): string {
  return /\w/.test(character) ? character : `\\x{${character.codePointAt(0)!.toString(16)}}`;
}

/** In POSIX a backslash inside brackets is an ordinary character. */
function translateBracket(negation: string, items: string): string {
  const translated = items.replace(BRACKET_ITEM, (item, named?: string) =>
    item === '-' || item.startsWith('[:') ? item : literal(named ?? item),
  );
  return `[${negation}${translated}]`;
}

/** Rewrites a POSIX extended expression, as glibc reads it, for RE2. */
function translate(pattern: string): string {
  let output = '';
  /** Where the thing that a repetition would apply to begins. */
  let atomStart: number | undefined;
  const groups: number[] = [];
  for (let rest = pattern, taken: string; rest !== ''; rest = rest.slice(taken.length)) {
    const start = output.length;
    taken = String.fromCodePoint(rest.codePointAt(0)!);
    if ('*+?{'.includes(taken)) {
      if (taken === '{') taken = /^\{(?:\d+|\d*,\d*)\}/.exec(rest)?.[0] ?? fail('"{" starts no count such as {2,5}');
      if (atomStart === undefined) fail(`"${taken}" follows nothing that it could repeat`);
      output = `${output.slice(0, atomStart)}(?:${output.slice(atomStart)})${taken.replace('{,', '{0,')}`;
      continue;
    }
    atomStart = '(|^$'.includes(taken) ? undefined : start;
    if (taken === '[') {
      const bracket = BRACKET.exec(rest);
      if (!bracket?.[2]) fail('a "[" is not closed');
      taken = bracket[0];
      output += translateBracket(bracket[1]!, bracket[2]);
    } else if (taken === '\\') {
      const escaped = [...rest.slice(1, 3)][0] ?? fail('it ends with a backslash');
      if (/[1-9]/.test(escaped)) fail('back-references are not supported');
      taken += escaped;
      output += GNU_ESCAPES[escaped] ?? literal(escaped);
    } else if (taken === ')' && groups.length > 0) {
      atomStart = groups.pop();
      output += ')';
    } else {
      if (taken === '(') groups.push(start);
      output += taken === '(' ? '(?:' : '.|^$'.includes(taken) ? taken : literal(taken);
    }
  }
  return groups.length > 0 ? fail('a "(" is not closed') : output;
}

function fail(reason: string): never {
  throw new SyntaxError(reason);
}

const compiled = new Map<string, RE2JS | string>();

function compile(pattern: string): RE2JS | string {
  let result = compiled.get(pattern);
  if (result !== undefined) return result;
  try {
    if (pattern.length > MAX_PATTERN_LENGTH) fail(`it is longer than ${MAX_PATTERN_LENGTH} characters`);
    result = RE2JS.compile(translate(pattern));
  } catch (error) {
    result = (error as Error).message.replace(/^error parsing regexp: |: `.*/gs, '');
  }
  if (compiled.size >= MAX_CACHED) compiled.clear();
  compiled.set(pattern, result);
  return result;
}

/** Why the pattern is not a valid expression, if it is not. */
export function regexProblem(pattern: string): string | undefined {
  const result = compile(pattern);
  return typeof result === 'string' ? result : undefined;
}

/** Searches anywhere in the text, in linear time. An invalid pattern matches nothing. */
export function regexMatches(pattern: string, text: string): boolean {
  const result = compile(pattern);
  return typeof result !== 'string' && result.matcher(text).find();
}

/** In a blacklist a leading `!` inverts the match, and the retired `*` means everything. */
export function parseListPattern(text: string): { pattern: string; inverted: boolean } {
  if (text === '*') return { pattern: '.*', inverted: false };
  return { pattern: text.replace(/^!|^\\(?=!)/, ''), inverted: text.startsWith('!') };
}

export function listPatternMatches(listPattern: string, text: string): boolean {
  const { pattern, inverted } = parseListPattern(listPattern);
  return regexMatches(pattern, text) !== inverted;
}
