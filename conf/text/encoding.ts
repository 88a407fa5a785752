export const MAX_FILE_BYTES = 16 * 1024 * 1024;

/** Recognises UTF-16 by its mark, or by the zero in every other byte of ASCII text. */
export function utf16Encoding(bytes: Uint8Array): 'utf-16le' | 'utf-16be' | undefined {
  const [a, b, c, d] = bytes;
  if ((a === 0xff && b === 0xfe) || (a && b === 0 && c && d === 0)) return 'utf-16le';
  if ((a === 0xfe && b === 0xff) || (a === 0 && b && c === 0 && d)) return 'utf-16be';
  return undefined;
}

/** Text as editors save it: UTF-8 or UTF-16, with or without a mark, with any kind of line ending. */
export function decodeLines(bytes: Uint8Array): string[] {
  return new TextDecoder(utf16Encoding(bytes) ?? 'utf-8').decode(bytes).split(/\r\n|\r|\n/);
}
