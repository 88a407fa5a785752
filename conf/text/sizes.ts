const UNITS = 'KMGTP';

/** Bytes, or a number with K, M, G, T or P, which are powers of 1024 however they are spelled. */
export function parseSize(text: string): number | undefined {
  const match = /^(\d+(?:\.\d+)?) ?(?:([KMGTP])(?:i?B)?|B)?$/i.exec(text);
  if (!match) return undefined;
  const bytes = Math.floor(Number(match[1]) * 1024 ** (match[2] ? UNITS.indexOf(match[2].toUpperCase()) + 1 : 0));
  return Number.isSafeInteger(bytes) ? bytes : undefined;
}

/** As multipath prints sizes: `64M`, `1.5G`. */
export function formatSize(bytes: number): string {
  let value = bytes / 1024;
  let unit = 0;
  for (; value >= 1024 && unit < UNITS.length - 1; unit++) value /= 1024;
  return `${value.toFixed(value < 10 ? 1 : 0)}${UNITS[unit]}`;
}
