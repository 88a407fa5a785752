import { ConfigError } from '../text/diagnostic.js';
import { type Line, printLines } from '../text/syntax.js';
import { type Document, parseDocument, type Section } from './document.js';

function withLineFeeds(bytes: Uint8Array): Uint8Array {
  return Buffer.from(
    Buffer.from(bytes)
      .toString('latin1')
      .replace(/^\xef\xbb\xbf/, '')
      .replace(/\r+\n?/g, '\n'),
    'latin1',
  );
}

function depthsOf({ lines, root }: Document): number[] {
  const depths = lines.map(() => 0);
  const visit = ({ opening, closing, sections }: Section, depth: number): void => {
    depths.fill(depth, opening?.number ?? 0, closing ? closing.number - 1 : lines.length);
    for (const section of sections) visit(section, depth + 1);
  };
  visit(root, 0);
  return depths;
}

function contentOf({ raw, tokens, commentAt }: Line): string {
  const words = tokens.map(({ start, end }) => raw.slice(start, end));
  return [...words, ...(commentAt === undefined ? [] : [raw.slice(commentAt).replace(/[ \t]+$/, '')])].join(' ');
}

/** Indents with tabs, leaves one space between words, and ends each line with a line feed. The meaning stays. */
export function formatFile(file: string, bytes: Uint8Array): Buffer {
  const document = parseDocument(file, withLineFeeds(bytes));
  const fatal = document.diagnostics.filter(({ code }) => ['encoding', 'long-line', 'unclosed'].includes(code));
  if (fatal.length > 0) throw ConfigError.of(fatal);
  const depths = depthsOf(document);
  const texts = document.lines.map((line, i) => contentOf(line) && '\t'.repeat(depths[i]!) + contentOf(line));
  const kept = texts.filter((text, i) => text !== '' || Boolean(texts[i - 1]));
  if (kept.at(-1) === '') kept.pop();
  return printLines(kept.map((raw) => ({ raw, ending: '\n' })));
}
