import { complain, printJson } from '../terminal/io.js';
import { flag, QUIET_OPTION } from './options.js';

export const CHECK_OPTIONS = {
  ...QUIET_OPTION,
  json: flag,
  'super-block-only': flag,
  'ignore-non-fatal-errors': flag,
} as const;

export interface Findings {
  /** The first few of `count`. */
  problems: string[];
  count: number;
  passed: boolean;
  /** What to do if it has not. */
  advice: string;
  /** More fields for `--json`. */
  details: object;
}

/** Returns the exit code. */
export function report(
  { problems, count, passed, advice, details }: Findings,
  values: { json?: boolean | undefined; quiet?: boolean | undefined },
): number {
  if (values.json) printJson({ passed, ...details, problems });
  if (values.json || values.quiet) return Number(!passed);
  const unlisted = count > problems.length ? [`and ${count - problems.length} more`] : [];
  for (const line of [...problems, ...unlisted, ...(passed ? [] : [advice])]) complain(`${line}\n`);
  return Number(!passed);
}
