import { type Keyword, keywordsIn, type Scope, SCOPE_NAMES, sectionIn, SECTIONS } from '../keywords/keywords.js';
import { ConfigError, didYouMean } from '../text/diagnostic.js';

/** The settings that tell a section from its siblings. Undefined stands for one that it must lack. */
export type Identity = [keyword: string, value: string | undefined][];

export interface Step {
  name: string;
  identity: Identity;
  /** What else the key may mean, if no section has that identity. */
  otherwise?: Identity[];
}

/** A place in a file: the sections from the top down, and then a word, unless the key is for the whole section. */
export interface Key {
  text: string;
  steps: Step[];
  scope: Scope;
  word: string | undefined;
  /** Undefined also for a word that is misspelt. */
  keyword: Keyword | undefined;
  /** Of the form `line[N]`. */
  line?: number;
}

const FORMS =
  'defaults.KEYWORD, overrides.KEYWORD, overrides.protocol[TYPE].KEYWORD, multipaths[WWID or ALIAS].KEYWORD, ' +
  'devices[VENDOR,PRODUCT].KEYWORD, blacklist.KEYWORD or blacklist.device[VENDOR,PRODUCT]';
const KEY = /^([^.[\]]+)(?:(?:\.(protocol|device|multipath))?\[(.+)\])?(?:\.([^[\]]+))?$/;
/** A comma in a count, in brackets or after a backslash belongs to the expression. */
const SEPARATOR = /\{\d*,\d*\}|\[[^\]]*\]|\\.|(,)/g;

function fieldsOf(selector: string): string[] {
  const commas = [...selector.matchAll(SEPARATOR)].filter((match) => match[1]).map(({ index }) => index);
  return [-1, ...commas].map((comma, i) => selector.slice(comma + 1, commas[i]));
}

function deviceStep(selector: string, isListed: boolean): Step | undefined {
  const [vendor, ...rest] = fieldsOf(selector);
  const identityOf = (product: string, revision?: string): Identity => [
    ['vendor', vendor || undefined],
    ['product', product || undefined],
    ['revision', revision || undefined],
  ];
  const whole = identityOf(rest.join(','));
  if (isListed) return vendor || rest[0] ? { name: 'device', identity: whole } : undefined;
  if (!vendor || !rest[0]) return undefined;
  if (rest.length !== 2) return { name: 'device', identity: whole };
  return { name: 'device', identity: identityOf(rest[0], rest[1]), otherwise: [whole] };
}

function entryStep(scope: Scope, selector: string): Step | undefined {
  if (scope === 'devices' || scope === 'list') return deviceStep(selector, scope === 'list');
  if (scope === 'overrides') return { name: 'protocol', identity: [['type', selector]] };
  if (scope !== 'multipaths') return undefined;
  const name = selector.replace(/^\/dev\/mapper\//, '');
  const lowerCase: Identity[] = /^[\da-f]{16,}$/i.test(name) ? [[['wwid', name.toLowerCase()]]] : [];
  return { name: 'multipath', identity: [['wwid', name]], otherwise: [[['alias', name]], ...lowerCase] };
}

export function notAKey(text: string): ConfigError {
  return new ConfigError(`"${text}" is not a key; write ${FORMS}`);
}

/** Whether the text begins as a key does, and so is not the name of a file. */
export function looksLikeKey(text: string): boolean {
  const [, section = '', , selector] = KEY.exec(text) ?? [];
  return sectionIn('file', section) !== undefined || (section === 'line' && selector !== undefined);
}

export function parseKey(text: string): Key {
  const [, section, child, selector, word] = KEY.exec(text) ?? [];
  if (section === undefined) throw notAKey(text);
  const top = sectionIn('file', section);
  const outside = { text, steps: [], scope: 'file' as const, keyword: undefined };
  if (/^line\[[1-9]\d*\]$/.test(text)) return { ...outside, word: undefined, line: Number(selector) };
  if (!top && text === section) return { ...outside, word: section };
  const entry = top && selector !== undefined ? entryStep(top, selector) : undefined;
  if (!top || (selector !== undefined && (!entry || (child ?? entry.name) !== entry.name))) throw notAKey(text);
  const scope = entry ? sectionIn(top, entry.name)! : top;
  const written = keywordsIn(scope).get(word ?? '');
  const keyword = written && keywordsIn(scope).get(written.sameAs ?? written.name);
  return { text, steps: [{ name: section, identity: [] }, ...(entry ? [entry] : [])], scope, word, keyword };
}

/** For a key whose word is neither a keyword nor in the file. */
export function unknownWord({ text, scope, word }: Key): ConfigError {
  const keywords = keywordsIn(scope);
  if (word === undefined || keywords.size === 0 || Object.hasOwn(SECTIONS[scope] ?? {}, word)) return notAKey(text);
  return new ConfigError(
    `"${word}" is not a keyword of ${SCOPE_NAMES[scope]}; ${didYouMean(word, keywords.keys(), '"dmstack conf keywords" lists them')}`,
  );
}

/** What the key calls a map, if it is in `multipaths[...]`. */
export function mapNamedBy({ steps }: Key): string | undefined {
  return steps[1]?.name === 'multipath' ? steps[1].identity[0]![1] : undefined;
}

export function withWwid(key: Key, wwid: string): Key {
  return { ...key, steps: key.steps.with(1, { name: 'multipath', identity: [['wwid', wwid]] }) };
}
