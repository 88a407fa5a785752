// Edits that change only the bytes they must.
import { type Keyword, keywordsIn, sectionIn } from '../keywords/keywords.js';
import { ConfigError } from '../text/diagnostic.js';
import { type Line, MAX_LINE_BYTES, printLines, quote, quoteIfNeeded, toBytes } from '../text/syntax.js';
import { type Document, parseDocument, type Section, type Setting } from './document.js';
import type { Key, Step } from './key.js';

/** Marks a section that `set` made, so that `unset` can take it away again and leave the user's own empty ones. */
const MADE_BY_SET = ' # added by dmstack';

type Text = Pick<Line, 'raw' | 'ending'>;

function isStep(section: Section, { name, identity }: Step): boolean {
  const valueOf = (keyword: string): string | undefined =>
    section.settings.findLast((setting) => setting.keyword.name === keyword)?.text;
  return section.name === name && identity.every(([keyword, value]) => valueOf(keyword) === value);
}

/** Every chain of sections, from the file down, that follows `steps`. */
function chainsTo(root: Section, steps: readonly Step[]): Section[][] {
  return steps.reduce<Section[][]>(
    (chains, step) =>
      chains.flatMap((chain) =>
        chain
          .at(-1)!
          .sections.filter((section) => isStep(section, step))
          .map((section) => [...chain, section]),
      ),
    [[root]],
  );
}

function occurrences({ root }: Document, key: Key): { chain: Section[]; setting: Setting }[] {
  return chainsTo(root, key.steps).flatMap((chain) =>
    chain
      .at(-1)!
      .settings.filter(({ keyword }) => keyword === key.keyword)
      .map((setting) => ({ chain, setting })),
  );
}

function requireReadable({ diagnostics }: Document): void {
  const fatal = diagnostics.filter(({ code }) => code === 'encoding');
  if (fatal.length > 0) throw ConfigError.of(fatal);
}

/** As written: the value that takes effect, or every rule of a blacklist. Empty if the file does not set it. */
export function getValues(document: Document, key: Key): string[] {
  requireReadable(document);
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

/** Sets a value, or adds a rule to a blacklist. */
export function setValue(document: Document, key: Key, value: string): Buffer {
  requireReadable(document);
  requireValid(key.keyword, value);
  const lines: Text[] = [...document.lines];
  const found = occurrences(document, key).map(({ setting }) => setting);
  const existing = key.scope === 'list' ? found.find(({ text }) => text === value) : found.at(-1);
  if (existing) lines[existing.line.number - 1] = withValue(existing.line, value);
  else insertSetting(document, key, value, lines);
  const edited = printLines(lines);
  const renamesItself = key.steps.some(({ identity }) => identity.some(([keyword]) => keyword === key.keyword.name));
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

function indentOf(line: Line | undefined): string {
  return /^[ \t]*/.exec(line?.raw ?? '')![0];
}

function childIndent(section: Section): string | undefined {
  const child = section.settings.at(-1)?.line ?? section.sections.at(-1)?.opening;
  return child && indentOf(child);
}

function insertSetting(document: Document, key: Key, value: string, lines: Text[]): void {
  const { root } = document;
  let depth = key.steps.length;
  while (chainsTo(root, key.steps.slice(0, depth)).length === 0) depth--;
  const parent = chainsTo(root, key.steps.slice(0, depth)).at(-1)!.at(-1)!;
  const isOpenEnded = (section: Section | undefined): boolean => section !== undefined && section.closing === undefined;
  if (isOpenEnded(parent === root ? root.sections.at(-1) : parent)) throw brokenStructure(document);

  const unit = root.sections.map(childIndent).find(Boolean) ?? '\t';
  const block = (steps: Step[], scope: Section['scope'], indent: string): string[] => {
    const [step, ...deeper] = steps;
    if (!step) return [`${indent}${key.keyword.name} ${quoteIfNeeded(value)}`];
    const inner = sectionIn(scope, step.name)!;
    for (const [keyword, text] of step.identity) requireValid(keywordsIn(inner).get(keyword)!, text);
    const identity = step.identity
      .filter(([keyword]) => keyword !== key.keyword.name)
      .map(([keyword, text]) => `${indent}${unit}${keyword} ${quoteIfNeeded(text)}`);
    return [`${indent}${step.name} {${MADE_BY_SET}`, ...identity, ...block(deeper, inner, indent + unit), `${indent}}`];
  };
  const indent = parent === root ? '' : (childIndent(parent) ?? indentOf(parent.opening) + unit);
  const ending = document.lines[0]?.ending || '\n';
  const added = block(key.steps.slice(depth), parent.scope, indent).map((text) => ({ raw: toBytes(text), ending }));
  if (parent !== root) return void lines.splice(parent.closing!.number - 1, 0, ...added);
  // A file without a final newline stays without one.
  if (lines.at(-1)?.ending === '') {
    lines[lines.length - 1] = { raw: lines.at(-1)!.raw, ending };
    added.at(-1)!.ending = '';
  }
  lines.push(...added);
}

/** Removes a setting. Of a blacklist it removes the rule `value`, or else the last. */
export function unsetValue(document: Document, key: Key, value?: string): Buffer {
  requireReadable(document);
  const found = occurrences(document, key).filter(({ setting }) => value === undefined || setting.text === value);
  const doomed = new Set<number>();
  for (const { chain, setting } of key.scope === 'list' && value === undefined ? found.slice(-1) : found) {
    doomed.add(setting.line.number);
    for (let depth = chain.length - 1; depth > 0; depth--)
      dropIfOursAndEmpty(chain[depth]!, key.steps[depth - 1]!, doomed);
  }
  const lines: Text[] = document.lines.filter(({ number }) => !doomed.has(number));
  const last = document.lines.at(-1);
  if (last?.ending === '' && doomed.has(last.number) && lines.length > 0)
    lines.push({ raw: lines.pop()!.raw, ending: '' });
  return printLines(lines);
}

function dropIfOursAndEmpty({ opening, closing, settings }: Section, step: Step, doomed: Set<number>): void {
  if (!opening?.raw.endsWith(MADE_BY_SET) || !closing || closing.commentAt !== undefined) return;
  const identity = settings
    .filter(({ keyword }) => step.identity.some(([name]) => name === keyword.name))
    .map(({ line }) => line.number);
  const inner = Array.from({ length: closing.number - opening.number - 1 }, (_, i) => opening.number + 1 + i);
  if (!inner.every((number) => doomed.has(number) || identity.includes(number))) return;
  for (const number of [opening.number, ...inner, closing.number]) doomed.add(number);
}
