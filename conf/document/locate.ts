// From a key to the sections and lines that it stands for.
import { ConfigError } from '../text/diagnostic.js';
import type { Line } from '../text/syntax.js';
import { type Document, isBrace, type Section, type Setting } from './document.js';
import { type Identity, type Key, type Step, withWwid } from './key.js';

export function writtenIn(section: Section, keyword: string): string | undefined {
  return section.settings.findLast((setting) => setting.keyword.name === keyword)?.text;
}

/** Every chain of sections, from the file down, that follows `steps`. */
export function chainsTo(root: Section, steps: readonly Step[]): Section[][] {
  const isStep = (section: Section, { name, identity }: Step): boolean =>
    section.name === name && identity.every(([keyword, value]) => writtenIn(section, keyword) === value);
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

export function sectionsAt({ root }: Document, steps: readonly Step[]): Section[] {
  return chainsTo(root, steps).map((chain) => chain.at(-1)!);
}

/** Decides which of its meanings the key has in this file. An alias becomes its WWID. */
export function settle(document: Document, key: Key): Key {
  const step = key.steps[1];
  if (!step) return key;
  const stepsWith = (identity: Identity): Step[] => key.steps.with(1, { name: step.name, identity });
  // A revision is read, changed and removed in the entry that has one.
  const anyRevision = key.word === 'revision' && step.identity[2]?.[1] === undefined ? [step.identity.slice(0, 2)] : [];
  for (const steps of [step.identity, ...(step.otherwise ?? []), ...anyRevision].map(stepsWith)) {
    const sections = sectionsAt(document, steps);
    if (sections.length === 0) continue;
    const wwids = new Set(step.name === 'multipath' ? sections.flatMap((each) => writtenIn(each, 'wwid') ?? []) : []);
    if (wwids.size > 1)
      throw new ConfigError(`${key.text}: ${[...wwids].join(' and ')} both have that alias; name one by its WWID`);
    return wwids.size === 1 ? withWwid(key, [...wwids][0]!) : { ...key, steps };
  }
  return key;
}

export function occurrences({ root }: Document, key: Key): { chain: Section[]; setting: Setting }[] {
  return chainsTo(root, key.steps).flatMap((chain) =>
    chain
      .at(-1)!
      .settings.filter(({ keyword }) => keyword === key.keyword)
      .map((setting) => ({ chain, setting })),
  );
}

/** The lines that begin with the key's word, although that is no keyword there. */
export function straysAt(document: Document, key: Key): Line[] {
  const begins = ({ tokens: [first] }: Line): boolean => [first!.text, first!.text.split(/[=:]/)[0]].includes(key.word);
  return sectionsAt(document, key.steps).flatMap(({ strays }) => strays.filter(begins));
}

function depthAdded({ tokens }: Line): number {
  return tokens.filter((token) => isBrace(token, '{')).length - tokens.filter((token) => isBrace(token, '}')).length;
}

/**
 * The line, and the section that it opens. This goes by the braces as they are written, because Linux takes a misspelt
 * or one-line section to end elsewhere.
 */
export function extentOf({ file, lines }: Document, first: Line, isSection = false): Line[] {
  let end = first.number;
  let depth = depthAdded(first);
  let next = end;
  while (lines[next]?.tokens.length === 0) next++;
  if (depth === 0 && first.tokens.length === 1 && isBrace(lines[next]?.tokens[0], '{')) {
    depth = depthAdded(lines[next]!);
    end = next + 1;
  }
  const lacksBrace = isSection && end === first.number && !first.tokens.some((token) => isBrace(token, '{'));
  const isUnsure = depth > 0 && lines.reduce((sum, line) => sum + depthAdded(line), 0) !== 0;
  while (depth > 0 && end < lines.length) depth += depthAdded(lines[end++]!);
  if (lacksBrace || isUnsure || depth > 0) {
    throw new ConfigError(
      `${file}:${first.number}: the file's braces do not pair up, so this section has no sure end; "dmstack conf check" shows where`,
    );
  }
  return lines.slice(first.number - 1, end);
}
