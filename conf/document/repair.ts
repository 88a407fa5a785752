// Repairs of the errors that have only one candidate. A line is repaired wholly or not at all, and no other byte changes.
import { type Keyword, KEYWORDS, keywordsIn, type Scope, sectionIn, SECTIONS } from '../keywords/keywords.js';
import { soleCandidate } from '../text/diagnostic.js';
import {
  fromBytes,
  indentOf,
  type Line,
  MAX_LINE_BYTES,
  parseLines,
  printLines,
  quote,
  type Token,
  toBytes,
} from '../text/syntax.js';
import { type Document, isBrace, parseDocument, requireReadable, type Section, sectionsWithin } from './document.js';

export interface Repair {
  /** In the file as it was. */
  line: number;
  before: string;
  /** Several lines where one was split, and empty where it is gone. */
  after: string;
}

/** A line, with the number of the one that it comes from. */
type Draft = Pick<Line, 'raw' | 'ending' | 'tokens' | 'commentAt'> & { origin: number };

const SECTION_NAMES = Object.values(SECTIONS).flatMap(Object.keys);
const KEYWORD_NAMES = new Set(KEYWORDS.map(({ name }) => name));
const IN_SECONDS = /_(?:interval|tmo|time)$|^checker_timeout$/;
const SETTING = /^([\w-]+)((?:[ \t]|\xc2\xa0)*[=:]?(?:[ \t]|\xc2\xa0)*)(.*?)(?:[ \t]*[,;])?$/s;
const ODDLY_QUOTED = /^(?:'|"|\xe2\x80[\x98\x99\x9c\x9d])([^"']*?)(?:'|"|\xe2\x80[\x98\x99\x9c\x9d])$/s;

function redraft(line: Draft, raw: string, ending = line.ending): Draft {
  const { tokens = [], commentAt } = parseLines(Buffer.from(raw, 'latin1'))[0] ?? {};
  return { origin: line.origin, raw, ending, tokens, commentAt };
}

function spliced(line: Draft, start: number, end: number, text: string): Draft {
  return redraft(line, line.raw.slice(0, start) + text + line.raw.slice(end));
}

function withBrace(line: Draft): Draft {
  const { end } = line.tokens[0]!;
  return spliced(line, end, end, ' {');
}

/** What would each stand on a line: `NAME {`, `KEYWORD VALUE` and `}`. Undefined if the line is anything else. */
function statementsOf(tokens: Token[]): Token[][] | undefined {
  const statements: Token[][] = [];
  for (let at = 0; at < tokens.length; at += statements.at(-1)!.length) {
    const [first, second] = tokens.slice(at, at + 2) as [Token, Token?];
    const isKnown = isBrace(second, '{')
      ? SECTION_NAMES.includes(first.text)
      : KEYWORD_NAMES.has(first.text) && !isBrace(second, '}');
    if (isBrace(first, '}')) statements.push([first]);
    else if (second && isKnown && second.quoting !== 'unclosed') statements.push([first, second]);
    else return undefined;
  }
  return statements;
}

/** Gives each statement of a line with a brace its own line. */
function split(line: Draft, unit: string, ending: string): Draft[] {
  const { tokens, raw } = line;
  const hasBrace = tokens.some((token) => isBrace(token, '{') || isBrace(token, '}'));
  const statements = (hasBrace && statementsOf(tokens)) || [];
  if (statements.length < 2) return [line];
  let indent = indentOf(line);
  return statements.map((statement, i) => {
    const isLast = i === statements.length - 1;
    if (i > 0 && isBrace(statement[0], '}')) indent = indent.slice(0, -unit.length);
    const text = raw.slice(i === 0 ? 0 : statement[0]!.start, isLast ? raw.length : statement.at(-1)!.end);
    const piece = redraft(line, (i === 0 ? '' : indent) + text, isLast ? line.ending : line.ending || ending);
    if (isBrace(statement[1], '{')) indent += unit;
    return piece;
  });
}

/** Moves a "{" that stands alone to the line that names its section. */
function joinBraces(lines: Draft[]): Draft[] {
  const joined: Draft[] = [];
  let named = -1;
  for (const line of lines) {
    const [first, second] = line.tokens;
    if (named >= 0 && isBrace(first, '{') && !second) {
      joined[named] = withBrace(joined[named]!);
      if (line.commentAt !== undefined) joined.push(spliced(line, first!.start, line.commentAt, ''));
    } else joined.push(line);
    if (first) named = !second && soleCandidate(first.text, SECTION_NAMES) !== undefined ? joined.length - 1 : -1;
  }
  return joined;
}

/** It follows the sections as it mends them, since each name decides which may come next. */
function respellSections(lines: Draft[]): Draft[] {
  const open: Scope[] = ['file'];
  return lines.map((line) => {
    const [first, second, third] = line.tokens;
    if (isBrace(first, '}') && open.length > 1) open.pop();
    if (first?.quoting !== 'none') return line;
    const scope = open.at(-1)!;
    const mayBeMisspelt = isBrace(second, '{') && !third && !SECTION_NAMES.includes(first.text);
    const name = (mayBeMisspelt && soleCandidate(first.text, Object.keys(SECTIONS[scope] ?? {}))) || first.text;
    const inner = sectionIn(scope, name);
    if (inner) open.push(inner);
    return name === first.text ? line : spliced(line, first.start, first.end, name);
  });
}

function isValid({ type }: Keyword, text: string): boolean {
  const { value, objection } = type.read(text);
  return value !== undefined && objection?.level !== 'error';
}

/** Takes and gives the bytes of a value, with its quotes. */
function repairValue(keyword: Keyword, written: string): string | undefined {
  const isCounted = ['path_selector', 'selector', 'features', 'hardware_handler'].includes(keyword.name);
  const closed = /^"((?:[^"]|"")*)"$/s.exec(written)?.[1];
  const quoted = closed ?? ODDLY_QUOTED.exec(written)?.[1] ?? /^"([^"#!\x80-\xff]+)$/.exec(written)?.[1];
  if (quoted === undefined && !/^[^"'{}\x80-\xff]+$/.test(written)) return undefined;
  const text = fromBytes(quoted?.replaceAll('""', '"') ?? written);
  const seconds = IN_SECONDS.test(keyword.name) ? /^(\d+) ?(?:s|secs?|seconds?)$/i.exec(text)?.[1] : undefined;
  const meant = seconds ?? (isValid(keyword, text) ? text : keyword.type.repair?.(text));
  if (meant === undefined || !isValid(keyword, meant)) return undefined;
  // More words after one that is bare may be a comment that has lost its "#", unless a count vouches for them.
  if (quoted === undefined && /\s/.test(text) && seconds === undefined && !isCounted) return undefined;
  if (quoted === undefined && !/\s/.test(meant)) return meant;
  return meant === text && quoted !== undefined ? `"${quoted}"` : toBytes(quote(meant));
}

/** `taken` has the keywords that the section sets, of which a misspelt line would be a rival. */
function repairSetting(
  { raw, tokens, commentAt }: Line,
  scope: Scope,
  taken: Set<string> | undefined,
): string | undefined {
  if (raw.length > MAX_LINE_BYTES) return undefined;
  const { start } = tokens[0]!;
  const code = raw.slice(start, commentAt).replace(/[ \t\r]+$/, '');
  const [, word, separator, written] = SETTING.exec(code) ?? [];
  if (!word || !written || (!separator && !written.startsWith('"'))) return undefined;
  const keywords = keywordsIn(scope);
  // A keyword of another section is misplaced, and "uid" is no likelier than "wwid" for "uuid".
  const candidates = [...keywords.keys()].filter((name) => name.length > 3);
  const keyword = keywords.get(KEYWORD_NAMES.has(word) ? word : (soleCandidate(word, candidates) ?? ''));
  const name = keyword?.sameAs ?? keyword?.name;
  const value = keyword && !taken?.has(name!) ? repairValue(keyword, written) : undefined;
  if (value === undefined) return undefined;
  taken?.add(name!);
  const space = separator!.replace(/[=:] ?/, '') || (separator ? ' ' : '');
  return raw.slice(0, start) + keyword!.name + space + value + raw.slice(start + code.length);
}

function repairSettings(document: Document, lines: Draft[]): Draft[] {
  const faults = document.diagnostics.filter(({ severity, code }) => severity === 'error' || code === 'curly-quotes');
  const faulty = new Set(faults.map(({ line }) => line));
  const repaired = [...lines];
  const repair = (line: Line, { scope }: Section, taken?: Set<string>): void => {
    const raw = faulty.has(line.number) ? repairSetting(line, scope, taken) : undefined;
    if (raw !== undefined) repaired[line.number - 1] = redraft(lines[line.number - 1]!, raw);
  };
  // Otherwise a section's bare name may be a comment that has lost its "#".
  const isPaired = !faults.some(({ code }) => code === 'unclosed' || code === 'stray-brace');
  for (const section of sectionsWithin(document.root)) {
    const swallowsSection = section.strays.some(({ tokens }) => isBrace(tokens[1], '{'));
    if (isPaired && !swallowsSection && section.opening?.tokens.length === 1) {
      const at = section.opening.number - 1;
      repaired[at] = withBrace(lines[at]!);
    }
    const taken = section.scope === 'list' ? undefined : new Set(section.settings.map(({ keyword }) => keyword.name));
    for (const { line } of section.settings) repair(line, section);
    for (const line of section.strays) repair(line, section, taken);
  }
  return repaired;
}

function repairsBetween(lines: readonly Line[], drafts: readonly Draft[]): Repair[] {
  const shown = (raw: string): string => fromBytes(raw).replace(/^\ufeff/, '');
  const pieces = lines.map((): string[] => []);
  for (const { origin, raw } of drafts) pieces[origin - 1]!.push(raw);
  return lines.flatMap(({ number, raw }, i) => {
    const after = pieces[i]!.join('\n');
    return after === raw ? [] : { line: number, before: shown(raw), after: shown(after) };
  });
}

export function repairDocument(document: Document): { content: Buffer; repairs: Repair[] } {
  requireReadable(document);
  const unit = document.lines.map((line) => line.tokens.length > 0 && indentOf(line)).find(Boolean) || '\t';
  const ending = document.lines[0]?.ending || '\n';
  const drafts = document.lines.map((line): Draft => ({ ...line, origin: line.number }));
  const sound = respellSections(joinBraces(drafts.flatMap((line) => split(line, unit, ending))));
  const repaired = repairSettings(parseDocument(document.file, printLines(sound)), sound);
  return { content: printLines(repaired), repairs: repairsBetween(document.lines, repaired) };
}
