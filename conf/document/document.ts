import {
  type Keyword,
  KEYWORDS,
  keywordsIn,
  type Scope,
  SCOPE_NAMES,
  sectionIn,
  SECTIONS,
} from '../keywords/keywords.js';
import { closestTo, ConfigError, type Diagnostic, type Place } from '../text/diagnostic.js';
import { fromBytes, type Line, MAX_LINE_BYTES, parseLines, quote, type Token } from '../text/syntax.js';

const MAX_DIAGNOSTICS = 1000;
const REPEATABLE: ReadonlySet<Scope> = new Set(['listed', 'device', 'protocol', 'multipath']);

export interface Setting {
  /** Under its present name. */
  keyword: Keyword;
  line: Line;
  /** As written; undefined if the line has no value. */
  text: string | undefined;
  /** What takes effect; undefined if the line has none. */
  value: string | undefined;
}

export interface Section {
  name: string;
  scope: Scope;
  /** Both are undefined for the file itself, and `closing` also if the brace is missing. */
  opening: Line | undefined;
  closing: Line | undefined;
  settings: Setting[];
  sections: Section[];
  /** The lines whose first word is no keyword here. */
  strays: Line[];
}

/** One multipath.conf. `root` is its structure as Linux sees it, mistakes included; `lines` keeps every byte. */
export interface Document {
  file: string;
  lines: Line[];
  root: Section;
  diagnostics: Diagnostic[];
}

export function placeOf(file: string, line: Line, offset = line.tokens[0]?.start ?? 0): Place {
  const withoutMark = (text: string): string => fromBytes(text).replace(/^\ufeff/, '');
  return {
    file,
    line: line.number,
    column: withoutMark(line.raw.slice(0, offset)).length + 1,
    source: withoutMark(line.raw),
  };
}

export function sectionsWithin(section: Section): Section[] {
  return [section, ...section.sections.flatMap(sectionsWithin)];
}

/** Refuses a file that is not text in lines as Linux reads them, such as one in UTF-16. */
export function requireReadable({ diagnostics }: Pick<Document, 'diagnostics'>): void {
  const fatal = diagnostics.filter(({ code }) => code === 'encoding');
  if (fatal.length > 0) throw ConfigError.of(fatal);
}

export function parseDocument(file: string, bytes: Uint8Array): Document {
  return new Parser(file, bytes).document;
}

export function isBrace(token: Token | undefined, brace: string): boolean {
  return token?.text === brace && token.quoting === 'none';
}

class Parser {
  readonly document: Document;
  private readonly open: Section[];

  constructor(file: string, bytes: Uint8Array) {
    const root: Section = {
      name: '',
      scope: 'file',
      opening: undefined,
      closing: undefined,
      settings: [],
      sections: [],
      strays: [],
    };
    this.document = { file, lines: parseLines(bytes), root, diagnostics: [] };
    this.open = [root];
    for (const line of this.document.lines) this.readLine(line);
    for (const { name, opening } of this.open.slice(1)) {
      this.error(
        opening!,
        undefined,
        'unclosed',
        `the ${name} section is never closed`,
        'reads the rest of the file as part of it',
        'add the missing "}"',
      );
    }
    this.document.diagnostics.sort((one, other) => one.line - other.line);
  }

  private get section(): Section {
    return this.open.at(-1)!;
  }

  private readLine(line: Line): void {
    this.checkBytes(line);
    const [first, second] = line.tokens;
    if (!first) return;
    if (isBrace(first, '}')) return this.close(line);
    if (isBrace(first, '{')) {
      return this.error(
        line,
        first.start,
        'stray-brace',
        'a "{" stands at the start of a line',
        'complains and skips the line',
        'move it to the end of the line that names the section',
      );
    }
    const name = first.quoting === 'none' ? first.text : quote(first.text);
    const scope = sectionIn(this.section.scope, name);
    const keyword = keywordsIn(this.section.scope).get(name);
    if (scope) this.openSection(line, name, scope);
    else if (keyword) this.readSetting(line, keyword);
    else this.unknown(line, name, isBrace(second, '{'));
  }

  private checkBytes(line: Line): void {
    const cut = line.raw.search(/\0|\r(?=[^\r])/);
    if (cut >= 0 && line.raw[cut] === '\r') {
      const fix = 'save the file with LF or CRLF line endings; "dmstack conf fmt --write" does that';
      this.error(
        line,
        cut,
        'encoding',
        'a line ends with a carriage return alone',
        'ignores all up to the next line feed',
        fix,
      );
    } else if (cut >= 0)
      this.error(
        line,
        cut,
        'encoding',
        'the line holds a NUL byte',
        'ignores the rest of the line',
        'remove it, or save the file as UTF-8 if it is UTF-16',
      );
    else if (line.raw.trimEnd().length > MAX_LINE_BYTES + 1) {
      this.error(
        line,
        0,
        'long-line',
        `the line is longer than ${MAX_LINE_BYTES} bytes`,
        'cuts it, and reads the rest as a new line',
        'split it',
      );
    }
    const code = line.raw.slice(0, line.commentAt);
    const curly = code.search(/\xe2\x80[\x98\x99\x9c\x9d]/);
    if (curly >= 0 && !line.tokens.some(({ start, end }) => start < curly && curly < end)) {
      this.warn(
        line,
        curly,
        'curly-quotes',
        'these are typographic quotes',
        'takes them for spaces',
        'use plain " quotes',
      );
    }
  }

  private close(line: Line): void {
    this.rejectExtra(line, 1, 'put it on a line of its own');
    if (this.open.length > 1) this.open.pop()!.closing = line;
    else
      this.error(
        line,
        undefined,
        'stray-brace',
        'this "}" closes no section',
        'complains and skips the line',
        'remove it, or correct the line that should open its section',
      );
  }

  private openSection(line: Line, name: string, scope: Scope): void {
    const brace = line.tokens[1];
    if (isBrace(brace, '{')) {
      const closes = line.tokens.some((token) => isBrace(token, '}'));
      const linux = closes
        ? `ignores the rest of the line, "}" included, so the lines below count as part of ${name}`
        : undefined;
      this.rejectExtra(line, 2, 'put each setting, and the closing "}", on a line of its own', linux);
    } else {
      const linux = 'complains, and opens the section all the same; older releases misread it';
      this.error(
        line,
        brace?.start ?? line.tokens[0]!.end,
        'missing-brace',
        `"${name}" has no "{" on its line`,
        linux,
        `write "${name} {" on one line`,
      );
    }
    const earlier = REPEATABLE.has(scope) ? undefined : this.section.sections.find((section) => section.name === name);
    if (earlier) {
      this.warn(
        line,
        undefined,
        'duplicate',
        `a second ${name} section; the first is on line ${earlier.opening!.number}`,
        'complains, and merges them',
        'join the two',
      );
    }
    const section: Section = { name, scope, opening: line, closing: undefined, settings: [], sections: [], strays: [] };
    this.section.sections.push(section);
    this.open.push(section);
  }

  private readSetting(line: Line, written: Keyword): void {
    const { section } = this;
    const keyword = keywordsIn(section.scope).get(written.sameAs ?? written.name)!;
    const token = line.tokens[1];
    if (written.retired) {
      this.warn(
        line,
        undefined,
        'retired',
        `${written.name} is retired, though it is still accepted here`,
        'dropped it, and ignores the line',
        written.retired,
      );
    }
    const setting: Setting = { keyword, line, text: token?.text, value: undefined };
    const earlier =
      section.scope === 'list' ? undefined : section.settings.findLast((other) => other.keyword === keyword);
    section.settings.push(setting);
    if (!token)
      return this.error(
        line,
        line.tokens[0]!.end,
        'missing-value',
        `${written.name} has no value`,
        'ignores the line',
        `add ${keyword.type.description}`,
      );
    if (earlier)
      this.warn(
        line,
        undefined,
        'duplicate',
        `${keyword.name} is also set on line ${earlier.line.number}`,
        'complains, and uses the later value',
        'remove one of them',
      );
    if (token.quoting === 'unclosed')
      this.error(
        line,
        token.start,
        'unclosed-quote',
        'the quote is not closed',
        `takes the rest of the line as the value: ${quote(token.text)}`,
        'add the closing "',
      );

    const { value, objection } = keyword.type.read(token.text);
    setting.value = value;
    const outcome = value === undefined ? 'ignores the whole line' : `uses ${quote(value)} and ignores the rest`;
    if (line.tokens.length > 2) return this.rejectExtra(line, 2, extraValueFix(line), outcome);
    if (token.quoting === 'none' && /[,;]$|^'.*'$|^=/.test(token.text)) {
      const fix = `write ${written.name} ${token.text.replace(/^['=]|[',;]$/g, '')}`;
      return this.error(
        line,
        token.start,
        'punctuation',
        `the punctuation in ${token.text} counts as part of the value`,
        value === undefined ? outcome : `uses ${quote(value)}`,
        fix,
      );
    }
    if (objection) {
      const { level, cause, linux, fix } = objection;
      const code = level === 'error' ? 'invalid-value' : 'risky-value';
      this.add(line, token.start, {
        severity: level,
        code,
        cause: `${written.name}: ${cause}`,
        linux,
        fix,
      });
    }
  }

  private unknown(line: Line, name: string, opensSection: boolean): void {
    const { scope, name: sectionName, opening, strays } = this.section;
    strays.push(line);
    const linux =
      opensSection && scope !== 'file'
        ? `ignores the line, and takes the next "}" as the end of ${sectionName}`
        : opensSection
          ? 'ignores the line, and every setting of the section'
          : 'ignores the line';
    const report = (cause: string, fix: string): void =>
      this.error(line, undefined, 'unknown-keyword', cause, linux, fix);
    const homes = KEYWORDS.filter((keyword) => keyword.name === name).flatMap(({ scopes }) => scopes);
    const parents = (Object.keys(SECTIONS) as Scope[]).filter((parent) => sectionIn(parent, name));
    const where = scope === 'file' ? 'outside a section' : `in ${sectionName}`;
    if (this.open.some((section) => parents.includes(section.scope))) {
      return report(
        `${name} begins inside ${sectionName}`,
        `close the ${sectionName} section of line ${opening!.number} with "}" first`,
      );
    }
    if (homes.length + parents.length > 0) {
      return report(
        `${name} is not allowed ${where}`,
        `move it to ${[...homes, ...parents].map((home) => SCOPE_NAMES[home]).join(', or ')}`,
      );
    }
    const nearby = [...keywordsIn(scope).keys(), ...Object.keys(SECTIONS[scope] ?? {})];
    const [before] = name.split(/[=:]/);
    if (before !== name && nearby.includes(before!))
      return report(`"${name}" is not a keyword`, 'put a space, not "=" or ":", between keyword and value');
    const meant = closestTo(name, nearby) ?? KEYWORDS.find((keyword) => keyword.name === name.toLowerCase())?.name;
    const hint = meant?.toLowerCase() === name.toLowerCase() ? ' Keywords are lower case.' : '';
    report(
      `"${name}" is not a keyword ${where}`,
      meant ? `did you mean "${meant}"?${hint}` : 'if it is a comment, start it with "#"; otherwise remove it',
    );
  }

  private rejectExtra(line: Line, expected: number, fix: string, linux = 'ignores the rest of the line'): void {
    const extra = line.tokens[expected];
    if (extra)
      this.error(
        line,
        extra.start,
        'extra-data',
        `unexpected "${extra.text}" after ${line.tokens[expected - 1]!.text}`,
        linux,
        fix,
      );
  }

  private error(line: Line, offset: number | undefined, code: string, cause: string, linux: string, fix: string): void {
    this.add(line, offset, { severity: 'error', code, cause, linux, fix });
  }

  private warn(line: Line, offset: number | undefined, code: string, cause: string, linux: string, fix: string): void {
    this.add(line, offset, { severity: 'warning', code, cause, linux, fix });
  }

  private add(line: Line, offset: number | undefined, finding: Omit<Diagnostic, keyof Place>): void {
    const { diagnostics, file } = this.document;
    const limit = finding.severity === 'error' ? 2 * MAX_DIAGNOSTICS : MAX_DIAGNOSTICS;
    if (diagnostics.length < limit) diagnostics.push({ ...placeOf(file, line, offset), ...finding });
  }
}

function extraValueFix({ tokens }: Line): string {
  const [keyword, ...words] = tokens.map(({ text }) => text);
  if (words[0] === '=' || words[0] === ':') return `remove the "${words[0]}"`;
  if (/^[,;]/.test(words[1]!)) return `remove the "${words[1]![0]}"`;
  if (isBrace(tokens.at(-1), '}') && tokens.length === 3) return 'put the "}" on a line of its own';
  return `quote a value of several words, or start a comment with "#": ${keyword} ${quote(words.join(' ').replace(/^'|'$/g, ''))}`;
}
