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
  const fallback = keyword.default ? ` The default is \`${keyword.default}\`.` : '';
  const text = meaning({ ...keyword, noEffect: undefined }).replaceAll('*', '\\*');
  return `- \`${keyword.name}\`: ${text}\n  It takes ${keyword.type.description}.${fallback}\n  Sections: ${sections(keyword)}.`;
}

/** The text of docs/keywords.md. */
export function keywordReference(): string {
  const isObsolete = ({ noEffect, retired }: Keyword): boolean => Boolean(noEffect && retired);
  const list = (isListed: (keyword: Keyword) => unknown): string => KEYWORDS.filter(isListed).map(entryOf).join('\n');
  return `${[
    '# multipath.conf keywords',
    'This page is the output of `dmstack conf keywords`. `dmstack conf keywords NAME` prints one entry.',
    '## Keywords that take effect',
    list(({ noEffect }) => !noEffect),
    '## Keywords that have no effect',
    'These are about udev or the kernel. Their values are checked, and each entry says what it does on Linux.',
    list((keyword) => keyword.noEffect && !isObsolete(keyword)),
    '## Keywords that Linux ignores too',
    list(isObsolete),
  ].join('\n\n')}\n`;
}
