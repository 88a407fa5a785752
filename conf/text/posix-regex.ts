import { RE2JS } from 're2js';

const MAX_PATTERN_LENGTH = 1024;
const MAX_CACHED = 4096;
/** The largest count of glibc, and of RE2. No name is long enough to tell them apart. */
const MAX_COUNT = 32_767;
const MAX_RE2_COUNT = 1000;
const GNU_CLASSES: Record<string, string | undefined> = { w: '\\w', W: '\\W', s: '[[:space:]]', S: '[^[:space:]]' };
const GNU_ANCHORS: Record<string, string | undefined> = {
  b: '\\b',
  B: '\\B',
  '<': '\\b(?<!\\w)',
  '>': '\\b(?<=\\w)',
  '`': '^',
  "'": '$',
};
const CLASSES = 'alnum alpha blank cntrl digit graph lower print punct space upper xdigit'.split(' ');

/** multipath-tools runs in the C locale, where each byte is a character. */
function asBytes(text: string): string {
  return text.replace(/\P{ASCII}/gu, (character) => String.fromCharCode(...new TextEncoder().encode(character)));
}

function literal(character: string): string {
  return /\w/.test(character) ? character : `\\x{${character.charCodeAt(0).toString(16)}}`;
}

/** The first member of a bracket. Only one that has a `character` may bound a range. */
function readMember(text: string): { taken: string; output: string; character?: string } {
  if (text === '') fail('a "[" is not closed');
  if (!/^\[[:.=]/.test(text)) return { taken: text[0]!, output: literal(text[0]!), character: text[0]! };
  const [taken, mark, name = ''] = /^\[([:.=])(.*?)\1\]/s.exec(text) ?? fail('a "[" is not closed');
  if (mark === ':') return CLASSES.includes(name) ? { taken, output: taken } : fail(`there is no class ${taken}`);
  if (name.length !== 1) fail(`${taken} is not one character`);
  return mark === '.' ? { taken, output: literal(name), character: name } : { taken, output: literal(name) };
}

/** `text` begins with the bracket. In POSIX a backslash inside it is an ordinary character. */
function translateBracket(text: string): { taken: string; output: string } {
  let output = text.startsWith('[^') ? '[^' : '[';
  let at = output.length;
  for (const first = at; at === first || text[at] !== ']';) {
    if (at > first && /^-[^\]]/.test(text.slice(at))) fail('a "-" that bounds no range must come first or last');
    const low = readMember(text.slice(at));
    at += low.taken.length;
    output += low.output;
    if (low.character === undefined || !/^-[^\]]/.test(text.slice(at))) continue;
    const high = readMember(text.slice(at + 1));
    if (high.character === undefined || high.character < low.character) fail('a range has no valid end');
    at += 1 + high.taken.length;
    output += `-${high.output}`;
  }
  return { taken: text.slice(0, at + 1), output: `${output}]` };
}

function translateCount(count: string): string {
  const [least = 0, most] = count.match(/(?<=[{,])\d*(?=,)|\d+/g)!.map(Number);
  if (Math.max(least, most ?? 0) > MAX_COUNT) fail(`a count is at most ${MAX_COUNT}`);
  if (most !== undefined && most < least) fail(`the count ${count} goes backward`);
  const upper = most === undefined || most > MAX_RE2_COUNT ? '' : most;
  return `{${Math.min(least, MAX_RE2_COUNT)}${count.includes(',') ? `,${upper}` : ''}}`;
}

/** Rewrites a POSIX extended expression, as glibc reads it, for RE2. */
function translate(pattern: string): string {
  let output = '';
  /** Where the thing that a repetition would apply to begins. */
  let atomStart: number | undefined;
  const groups: number[] = [];
  for (let rest = pattern, taken: string; rest !== ''; rest = rest.slice(taken.length)) {
    const start = output.length;
    taken = rest[0]!;
    if ('*+?{'.includes(taken)) {
      if (taken === '{') taken = /^\{(?:\d+|\d*,\d*)\}/.exec(rest)?.[0] ?? fail('"{" starts no count such as {2,5}');
      if (atomStart === undefined) fail(`"${taken}" follows nothing that it could repeat`);
      const repetition = taken.length > 1 ? translateCount(taken) : taken;
      output = `${output.slice(0, atomStart)}(?:${output.slice(atomStart)})${repetition}`;
      continue;
    }
    atomStart = '(|^$'.includes(taken) ? undefined : start;
    if (taken === '[') {
      const bracket = translateBracket(rest);
      taken = bracket.taken;
      output += bracket.output;
    } else if (taken === '\\') {
      const escaped = rest[1] ?? fail('it ends with a backslash');
      if (/[1-9]/.test(escaped)) fail('back-references are not supported');
      taken += escaped;
      if (GNU_ANCHORS[escaped]) atomStart = undefined;
      output += GNU_ANCHORS[escaped] ?? GNU_CLASSES[escaped] ?? literal(escaped);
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
    result = RE2JS.compile(translate(asBytes(pattern)), RE2JS.DOTALL | RE2JS.LOOKBEHINDS);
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
  return typeof result !== 'string' && result.matcher(asBytes(text)).find();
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
