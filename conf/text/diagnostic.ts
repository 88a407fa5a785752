import { distance } from 'fastest-levenshtein';

export interface Place {
  file: string;
  /** Both count from 1. */
  line: number;
  column: number;
  /** The text of the line. */
  source: string;
}

export interface Diagnostic extends Place {
  severity: 'error' | 'warning';
  /** Stable, for programs. */
  code: string;
  cause: string;
  /** What multipath-tools does with it. */
  linux?: string;
  fix: string;
}

/** What Linux does with the few mistakes that keep it from starting. */
export const REFUSES_FILE = 'refuses the whole file';

const MAX_SHOWN_CHARACTERS = 200;

export function clipped(text: string): string {
  return text.length > 2 * MAX_SHOWN_CHARACTERS
    ? `${text.slice(0, MAX_SHOWN_CHARACTERS)}…${text.slice(-MAX_SHOWN_CHARACTERS)}`
    : text;
}

export function formatDiagnostic({ file, line, column, source, severity, cause, linux, fix }: Diagnostic): string {
  const lines = [`${file}:${line}:${column}: ${severity}: ${clipped(cause)}`];
  if (source.trim() !== '') {
    lines.push(`    ${source.slice(0, MAX_SHOWN_CHARACTERS)}`);
    if (column <= MAX_SHOWN_CHARACTERS) lines.push(`    ${source.slice(0, column - 1).replace(/[^\t]/g, ' ')}^`);
  }
  if (linux) lines.push(`  Linux: ${clipped(linux)}`);
  return [...lines, `  Fix: ${clipped(fix)}`].join('\n');
}

/** A file or an edit that is refused. */
export class ConfigError extends Error {
  override readonly name = 'ConfigError';
  readonly code = 'EINVAL';

  static of(diagnostics: readonly Diagnostic[]): ConfigError {
    const more =
      diagnostics.length > 1
        ? `\n(and ${diagnostics.length - 1} more; "dmstack conf check ${diagnostics[1]!.file}" lists them)`
        : '';
    return new ConfigError(formatDiagnostic(diagnostics[0]!) + more);
  }
}

/** The candidate that `word` is most likely a slip for. */
export function closestTo(word: string, candidates: Iterable<string>): string | undefined {
  let best: string | undefined;
  let bestDistance = Math.max(2, Math.floor(word.length / 3)) + 1;
  for (const candidate of word.length > 100 ? [] : candidates) {
    const apart = distance(word.toLowerCase(), candidate.toLowerCase());
    if (apart < bestDistance && apart < candidate.length) {
      best = candidate;
      bestDistance = apart;
    }
  }
  return best;
}

export function didYouMean(word: string, candidates: Iterable<string>, otherwise: string): string {
  const closest = closestTo(word, candidates);
  return closest === undefined ? otherwise : `did you mean "${closest}"?`;
}
