// The lines and words of multipath.conf. Text here is one character per byte, so that any file prints back as it was.

export interface Token {
  /** Without its quotes, decoded as UTF-8. */
  text: string;
  start: number;
  end: number;
  quoting: 'none' | 'closed' | 'unclosed';
}

export interface Line {
  number: number;
  raw: string;
  /** Empty on a last line without one. */
  ending: string;
  tokens: Token[];
  /** Where the comment begins, if there is one. */
  commentAt: number | undefined;
}

// Linux skips bytes outside ASCII as it skips spaces, and stops at a NUL or a carriage return.
// eslint-disable-next-line no-control-regex
const TOKEN = /[ \t\v\f\x80-\xff]*(?:([#!])|([{}])|"((?:[^"\r\x00]|"")*)("?)|([^ \t\v\f\r\x00\x80-\xff#!{}"]+))/y;
/** Linux reads a line in pieces of this size, each as a line of its own. */
export const MAX_LINE_BYTES = 1022;
const MAX_TOKENIZED_BYTES = 16 * 1024;

export function fromBytes(text: string): string {
  return /[\x80-\xff]/.test(text) ? Buffer.from(text, 'latin1').toString() : text;
}

export function toBytes(text: string): string {
  return Buffer.from(text).toString('latin1');
}

function tokenize(raw: string): Pick<Line, 'tokens' | 'commentAt'> {
  const tokens: Token[] = [];
  TOKEN.lastIndex = 0;
  for (let match; (match = TOKEN.exec(raw));) {
    const [, comment, brace, quoted, closingQuote, word] = match;
    const end = TOKEN.lastIndex;
    if (comment) return { tokens, commentAt: end - 1 };
    const plain = brace ?? word;
    if (plain !== undefined) tokens.push({ text: plain, start: end - plain.length, end, quoting: 'none' });
    else {
      const start = end - closingQuote!.length - quoted!.length - 1;
      tokens.push({
        text: fromBytes(quoted!.replaceAll('""', '"')),
        start,
        end,
        quoting: closingQuote ? 'closed' : 'unclosed',
      });
    }
  }
  return { tokens, commentAt: undefined };
}

export function parseLines(bytes: Uint8Array): Line[] {
  const pieces = Buffer.from(bytes)
    .toString('latin1')
    .split(/(\r?\n)/);
  const lines: Line[] = [];
  for (let at = 0; at < pieces.length; at += 2) {
    const raw = pieces[at]!;
    const ending = pieces[at + 1] ?? '';
    if (raw !== '' || ending !== '')
      lines.push({ number: at / 2 + 1, raw, ending, ...tokenize(raw.slice(0, MAX_TOKENIZED_BYTES)) });
  }
  return lines;
}

export function printLines(lines: readonly Pick<Line, 'raw' | 'ending'>[]): Buffer {
  return Buffer.from(lines.map(({ raw, ending }) => raw + ending).join(''), 'latin1');
}

export function quote(value: string): string {
  return `"${value.replaceAll('"', '""')}"`;
}

export function quoteIfNeeded(value: string): string {
  return /^[\w.:/@+=-]+$/.test(value) ? value : quote(value);
}

export function indentOf(line: Pick<Line, 'raw'> | undefined): string {
  return /^(?:\xef\xbb\xbf)?([ \t]*)/.exec(line?.raw ?? '')![1]!;
}
