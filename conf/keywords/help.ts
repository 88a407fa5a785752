import { type Keyword, KEYWORDS, SCOPE_NAMES } from './keywords.js';

function sections({ scopes }: Keyword): string {
  return scopes.map((scope) => SCOPE_NAMES[scope]).join(', ');
}

function meaning({ help, noEffect, retired }: Keyword): string {
  return `${noEffect ? `No effect here. On Linux: ${help}` : help}${retired ? ` Linux dropped it: ${retired}.` : ''}`;
}

export function describeKeyword(keyword: Keyword): string {
  const fallback = keyword.default === undefined ? [] : [`Default: "${keyword.default}"`];
  return [
    keyword.name,
    meaning(keyword),
    `Takes: ${keyword.type.description}`,
    ...fallback,
    `Sections: ${sections(keyword)}`,
  ].join('\n  ');
}

function entryOf(keyword: Keyword): string {
  const fallback = keyword.default ? `; default \`${keyword.default}\`` : '';
  const text = meaning({ ...keyword, noEffect: undefined }).replaceAll('*', '\\*');
  return `- \`${keyword.name}\` (${keyword.type.description}${fallback}): ${text}`;
}

/** One list for each set of sections, so that no entry has to repeat them. */
function listsBySections(keywords: readonly Keyword[]): string[] {
  return [...new Set(keywords.map(sections))].flatMap((names) => [
    `## In ${names}`,
    keywords
      .filter((keyword) => sections(keyword) === names)
      .map(entryOf)
      .join('\n'),
  ]);
}

function namesOf(keywords: readonly Keyword[]): string {
  return [...new Set(keywords.map(({ name }) => `\`${name}\``))].join(', ');
}

/** The text of docs/keywords.md. */
export function keywordReference(): string {
  const idle = KEYWORDS.filter(({ noEffect }) => noEffect);
  return `${[
    '# multipath.conf keywords',
    'This page is the output of `dmstack conf keywords`. `dmstack conf keywords NAME` describes one keyword, also one that has no effect.',
    ...listsBySections(KEYWORDS.filter(({ noEffect }) => !noEffect)),
    '## Keywords that have no effect',
    `These are about udev or the kernel, and only their values are checked: ${namesOf(idle.filter(({ retired }) => !retired))}.`,
    `Linux ignores these too: ${namesOf(idle.filter(({ retired }) => retired))}.`,
  ].join('\n\n')}\n`;
}
