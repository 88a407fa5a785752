// Edits that change only the bytes they must.
import { type Keyword, keywordsIn, sectionIn } from '../keywords/keywords.js';
import { isFriendlyName } from '../keywords/values.js';
import { ConfigError, soleCandidate } from '../text/diagnostic.js';
import {
  fromBytes,
  indentOf,
  type Line,
  MAX_LINE_BYTES,
  printLines,
  quote,
  quoteIfNeeded,
  toBytes,
} from '../text/syntax.js';
import { type Document, isBrace, parseDocument, requireReadable, type Section, sectionsWithin } from './document.js';
import { type Key, mapNamedBy, type Step, unknownWord } from './key.js';
import { chainsTo, extentOf, occurrences, sectionsAt, settle, straysAt, writtenIn } from './locate.js';

/** Marks a section that `set` made, so that `unset` can take it away again and leave the user's own empty ones. */
const MADE_BY_SET = ' # added by dmstack';
const BYTE_ORDER_MARK = '\xef\xbb\xbf';

type Text = Pick<Line, 'raw' | 'ending'>;

/** The lines of each thing that a key without a keyword stands for: a section, a misspelt line, or a line by its number. */
function blocksAt(document: Document, key: Key, value?: string): Line[][] {
  if (key.line !== undefined) {
    const line = document.lines[key.line - 1];
    if (!line) throw new ConfigError(`${document.file} has only ${document.lines.length} lines`);
    const isSection = sectionsWithin(document.root).some(({ opening }) => opening === line);
    return [isBrace(line.tokens[0], '{') ? [line] : extentOf(document, line, isSection)];
  }
  if (key.word === undefined)
    return sectionsAt(document, key.steps).map(({ opening }) => extentOf(document, opening!, true));
  const strays = straysAt(document, key);
  if (strays.length === 0) throw unknownWord(key);
  return strays
    .filter(({ tokens }) => value === undefined || tokens[1]?.text === value)
    .map((line) => extentOf(document, line));
}

/** As written: the value that takes effect, every rule of a blacklist, or the text of a section. Empty if the file lacks it. */
export function getValues(document: Document, written: Key): string[] {
  requireReadable(document);
  const key = settle(document, written);
  if (!key.keyword) {
    const textOf = ({ raw }: Line): string => fromBytes(raw.replace(BYTE_ORDER_MARK, ''));
    const isSetting = (lines: Line[]): boolean => key.word !== undefined && lines.length === 1;
    return blocksAt(document, key).map(
      (lines) => (isSetting(lines) && lines[0]!.tokens[1]?.text) || lines.map(textOf).join('\n'),
    );
  }
  const texts = occurrences(document, key).flatMap(({ setting }) =>
    setting.value === undefined ? [] : [setting.text!],
  );
  return key.scope === 'list' ? texts : texts.slice(-1);
}

function requireValid(keyword: Keyword, value: string): void {
  // eslint-disable-next-line no-control-regex
  if (/[\x00-\x08\x0a-\x1f\x7f]/.test(value))
    throw new ConfigError(`${keyword.name}: a value cannot hold a line break or a control character`);
  if (toBytes(quote(value)).length > MAX_LINE_BYTES - 100)
    throw new ConfigError(`${keyword.name}: the value is too long for a line of multipath.conf`);
  if (value.startsWith('"'))
    throw new ConfigError(`${keyword.name}: give the value without its quotes; they are added where needed`);
  const { objection } = keyword.type.read(value);
  if (objection?.level === 'error') throw new ConfigError(`${keyword.name}: ${objection.cause}; ${objection.fix}`);
}

/** A new entry for a map's name, in place of its WWID, would silently be for no disk. */
function requireWwid(document: Document, key: Key): void {
  const name = mapNamedBy(key);
  if (name === undefined || key.word === 'wwid' || sectionsAt(document, key.steps).length > 0) return;
  const entries = sectionsAt(document, [key.steps[0]!, { name: 'multipath', identity: [] }]);
  const aliases = entries.flatMap((entry) => writtenIn(entry, 'alias') ?? []);
  const meant = name.length < 16 ? soleCandidate(name, aliases) : undefined;
  const prefixes = sectionsWithin(document.root).flatMap((section) => writtenIn(section, 'alias_prefix') ?? []);
  const isMapName =
    ['mpath', ...prefixes].some((prefix) => isFriendlyName(name, prefix)) || /^(?:dm-\d+$|\/dev\/)/.test(name);
  if (meant === undefined && !isMapName) return;
  const fix = meant === undefined ? 'give the WWID that "dmstack multipath -ll" shows' : `did you mean "${meant}"?`;
  throw new ConfigError(
    `no map is known by the name ${name}; ${fix}\nIf it is a WWID, first set multipaths[${name}].wwid to ${name}.`,
  );
}

/** Adds an entry that has nothing but its identity, such as a device of the blacklist. */
function addEntry(document: Document, key: Key): Buffer {
  const [keyword, value] = key.steps[1]!.identity.findLast(([, text]) => text !== undefined)!;
  return setValue(document, { ...key, word: keyword, keyword: keywordsIn(key.scope).get(keyword) }, value);
}

/** Sets a value, or adds a rule to a blacklist. A blacklist's device needs no value. */
export function setValue(document: Document, written: Key, value: string | undefined): Buffer {
  requireReadable(document);
  const key = settle(document, written);
  const { keyword } = key;
  if (key.scope === 'listed' && key.word === undefined && value === undefined) return addEntry(document, key);
  if (!keyword) throw unknownWord(key);
  if (value === undefined) throw new ConfigError(`${key.text} needs a value: ${keyword.type.description}`);
  requireValid(keyword, value);
  requireWwid(document, key);
  const lines: Text[] = [...document.lines];
  const found = occurrences(document, key).map(({ setting }) => setting);
  const existing = key.scope === 'list' ? found.find(({ text }) => text === value) : found.at(-1);
  if (existing) lines[existing.line.number - 1] = withValue(existing.line, value);
  else insertSetting(document, key, value, lines);
  const edited = printLines(lines);
  const renamesItself =
    ['vendor', 'product', 'revision', 'type'].includes(keyword.name) || key.steps[1]?.identity[0]![0] === keyword.name;
  if (!renamesItself && !getValues(parseDocument(document.file, edited), key).includes(value))
    throw brokenStructure(document);
  return edited;
}

function brokenStructure({ diagnostics }: Document): ConfigError {
  return ConfigError.of([...diagnostics.filter(({ code }) => code === 'unclosed'), ...diagnostics]);
}

function withValue({ raw, ending, tokens }: Line, value: string): Text {
  const [keyword, old] = tokens;
  if (tokens.length === 2 && old!.text === value && old!.quoting !== 'unclosed') return { raw, ending };
  const text = toBytes(old && old.quoting !== 'none' ? quote(value) : quoteIfNeeded(value));
  const before = old ? raw.slice(0, old.start) : raw.slice(0, keyword!.end);
  return {
    raw: `${before}${before.length === keyword!.end ? ' ' : ''}${text}${raw.slice(tokens.at(-1)!.end)}`,
    ending,
  };
}

function childIndent(section: Section): string | undefined {
  const child = section.settings.at(-1)?.line ?? section.sections.at(-1)?.opening;
  return child && indentOf(child);
}

/** Later entries win, so a new one for a whole array goes before those for its revisions. */
function firstRevisionOf({ root }: Document, { steps: [top, entry], scope }: Key): Section[] | undefined {
  if (scope !== 'device' || entry!.identity[2]?.[1] !== undefined) return undefined;
  return chainsTo(root, [top!, { name: 'device', identity: entry!.identity.slice(0, 2) }])[0];
}

/** The comment above a section stays with it. */
function firstLineOf({ lines }: Document, { opening }: Section): number {
  let number = opening!.number;
  while (lines[number - 2]!.tokens.length === 0 && lines[number - 2]!.commentAt !== undefined) number--;
  return number;
}

function insertSetting(document: Document, key: Key, value: string, lines: Text[]): void {
  const { root } = document;
  const { name } = key.keyword!;
  let depth = key.steps.length;
  while (chainsTo(root, key.steps.slice(0, depth)).length === 0) depth--;
  const [, above, successor] = (depth === 1 && firstRevisionOf(document, key)) || [];
  const parent = above ?? sectionsAt(document, key.steps.slice(0, depth)).at(-1)!;
  const isOpenEnded = (section: Section | undefined): boolean => section !== undefined && section.closing === undefined;
  if (isOpenEnded(parent === root ? root.sections.at(-1) : parent)) throw brokenStructure(document);

  const unit = root.sections.map(childIndent).find(Boolean) ?? '\t';
  const block = (steps: Step[], scope: Section['scope'], indent: string): string[] => {
    const [step, ...deeper] = steps;
    if (!step) return [`${indent}${name} ${quoteIfNeeded(value)}`];
    const inner = sectionIn(scope, step.name)!;
    const identity = step.identity.flatMap(([keyword, text]) => {
      if (text === undefined || keyword === name) return [];
      requireValid(keywordsIn(inner).get(keyword)!, text);
      return [`${indent}${unit}${keyword} ${quoteIfNeeded(text)}`];
    });
    return [`${indent}${step.name} {${MADE_BY_SET}`, ...identity, ...block(deeper, inner, indent + unit), `${indent}}`];
  };
  const indent = parent === root ? '' : (childIndent(parent) ?? indentOf(parent.opening) + unit);
  const ending = (parent.opening ?? document.lines[0])?.ending || '\n';
  const added = block(key.steps.slice(depth), parent.scope, indent).map((text) => ({ raw: toBytes(text), ending }));
  const before = successor ? firstLineOf(document, successor) : parent.closing?.number;
  if (before !== undefined) return void lines.splice(before - 1, 0, ...added);
  // A file without a final newline stays without one.
  if (lines.at(-1)?.ending === '') {
    lines[lines.length - 1] = { raw: lines.at(-1)!.raw, ending };
    added.at(-1)!.ending = '';
  }
  lines.push(...added);
}

/** Removes a setting, a misspelt line or a whole section. Of a blacklist it removes the rule `value`, or else the last. */
export function unsetValue(document: Document, written: Key, value?: string): Buffer {
  requireReadable(document);
  const key = settle(document, written);
  if (key.word === undefined && value !== undefined)
    throw new ConfigError(`${key.text} is removed as a whole, so it takes no value`);
  const doomed = new Set(
    key.keyword ? [] : blocksAt(document, key, value).flatMap((lines) => lines.map(({ number }) => number)),
  );
  const found = occurrences(document, key).filter(({ setting }) => value === undefined || setting.text === value);
  const settings = key.scope === 'list' && value === undefined ? found.slice(-1) : found;
  for (const { setting } of settings) doomed.add(setting.line.number);
  // Such as `failback=5`, which sets nothing, and is what the user wants gone.
  if (key.keyword && value === undefined && (key.scope !== 'list' || found.length === 0))
    for (const { number } of straysAt(document, key)) doomed.add(number);
  const chains = key.keyword
    ? settings.map(({ chain }) => chain)
    : doomed.size > 0
      ? chainsTo(document.root, key.steps)
      : [];
  for (const chain of chains) {
    for (let depth = chain.length - 1; depth > 0; depth--)
      dropIfOursAndEmpty(chain[depth]!, key.steps[depth - 1]!, doomed);
  }
  return printWithout(document, doomed);
}

/** The byte order mark stays, and so does the lack of a final newline. */
function printWithout({ lines }: Document, doomed: ReadonlySet<number>): Buffer {
  const kept: Text[] = lines.filter(({ number }) => !doomed.has(number));
  const last = lines.at(-1);
  if (last?.ending === '' && doomed.has(last.number) && kept.length > 0)
    kept.push({ raw: kept.pop()!.raw, ending: '' });
  if (doomed.has(1) && lines[0]!.raw.startsWith(BYTE_ORDER_MARK)) kept.unshift({ raw: BYTE_ORDER_MARK, ending: '' });
  return printLines(kept);
}

function dropIfOursAndEmpty({ opening, closing, settings, scope }: Section, step: Step, doomed: Set<number>): void {
  if (!opening?.raw.endsWith(MADE_BY_SET) || !closing || closing.commentAt !== undefined) return;
  // A device of the blacklist is a rule for as long as it has a line.
  const identity = (scope === 'listed' ? [] : settings)
    .filter(({ keyword }) => step.identity.some(([name]) => name === keyword.name))
    .map(({ line }) => line.number);
  const inner = Array.from({ length: closing.number - opening.number - 1 }, (_, i) => opening.number + 1 + i);
  if (!inner.every((number) => doomed.has(number) || identity.includes(number))) return;
  for (const number of [opening.number, ...inner, closing.number]) doomed.add(number);
}
