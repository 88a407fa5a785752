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

function isSwapOf(word: string, other: string): boolean {
  const at = [...word].findIndex((character, i) => character !== other[i]);
  return at >= 0 && word.slice(0, at) + word[at + 1] + word[at] + word.slice(at + 2) === other;
}

/** The only candidate that `word` can be a slip for. A short word is a slip away from too much: "on" from "no". */
export function soleCandidate(word: string, candidates: readonly string[]): string | undefined {
  const typed = word.toLowerCase();
  const same = candidates.find((candidate) => candidate.toLowerCase() === typed);
  if (same !== undefined || typed.length < 3 || typed.length > 100) return same;
  const slips = typed.length > 5 ? 2 : 1;
  const near = candidates.filter(
    (candidate) => candidate.length >= 3 && (distance(typed, candidate) <= slips || isSwapOf(typed, candidate)),
  );
  // "noqueue" is close to "queue" only in its letters.
  return near.length === 1 && typed.replace(/^(?:no|un)/, '') !== near[0] ? near[0] : undefined;
}

/** `line 7`, with the file if that is not the one of `from`. */
export function lineSeenFrom(from: Place, { file, line }: Place): string {
  return file === from.file ? `line ${line}` : `line ${line} of ${file}`;
}
