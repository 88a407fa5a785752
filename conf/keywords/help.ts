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

/** The text of docs/keywords.md. */
export function keywordReference(): string {
  const table = (keywords: Keyword[]): string[] => [
    '| Keyword | Sections | Values | Default | Meaning |',
    '| --- | --- | --- | --- | --- |',
    ...keywords.map((keyword) => {
      const fallback = keyword.default ? `\`${keyword.default}\`` : '';
      return `| \`${keyword.name}\` | ${sections(keyword)} | ${keyword.type.description} | ${fallback} | ${meaning(keyword).replaceAll('*', '\\*')} |`;
    }),
  ];
  return [
    '# multipath.conf keywords',
    '',
    'This page is the output of `dmstack conf keywords`. `dmstack conf keywords NAME` prints one entry.',
    '',
    '## Keywords that take effect',
    '',
    ...table(KEYWORDS.filter(({ noEffect }) => !noEffect)),
    '',
    '## Keywords that are checked and have no effect',
    '',
    ...table(KEYWORDS.filter(({ noEffect }) => noEffect)),
    '',
  ].join('\n');
}
