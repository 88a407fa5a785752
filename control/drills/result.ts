import { COUNTS, type Metric } from './scenario.js';

export const BUCKET_MS = 100;

export interface Setting {
  keyword: string;
  value: string;
  /** `FILE:LINE`, or the kind of built-in value. */
  source: string;
}

/** A time in which one group took the requests. `paths` is empty if none was left. */
export interface GroupSpan {
  fromMs: number;
  toMs: number;
  paths: string[];
  priority: number;
  reason: string;
  decidedBy: Setting[];
}

export interface Measure {
  /** Milliseconds or a count. Null if it never happened. */
  value: number | null;
  /** Null if none was set. */
  limit: number | null;
  held: boolean;
  /** The setting that decided it, and where that comes from; null if none did. */
  governedBy: Setting | null;
}

export interface ScenarioResult {
  name: string;
  passed: boolean;
  seconds: number;
  requests: number;
  /** `faults` is there if the scenario injects errors, or limits it. */
  measures: Partial<Record<Metric, Measure>>;
  groups: GroupSpan[];
  /** Steps that never came true, and settings that the drill could not honour. */
  notes: string[];
  events: { ms: number; text: string; kind: 'step' | 'path' | 'array' }[];
  /** One value for each 100 ms. */
  timeline: { bytesByPath: Record<string, number[]>; worstLatencyMs: number[] };
}

export interface DrillReport {
  passed: boolean;
  configuration: string;
  paths: number;
  identity: { wwid: string; vendor: string; product: string };
  seed: number;
  /** The states of the scripted array's controllers; null on gateways. */
  array: readonly string[] | null;
  volume: boolean;
  scenarios: ScenarioResult[];
  /** With `--compare`, the other file's report. `passed` then speaks of both. */
  compared?: DrillReport;
}

const LABELS: Record<Metric, string> = {
  detect: 'time to detect',
  stall: 'longest stall',
  failed: 'failed I/Os',
  wrong: 'wrong reads',
  lost: 'lost blocks',
  failback: 'time to fail back',
  faults: 'path failures',
};

function formatValue(metric: Metric, value: number | null): string {
  if (value === null) return metric === 'detect' ? 'no path failed' : 'never';
  return COUNTS.includes(metric) ? String(value) : `${value} ms`;
}

function settingText({ keyword, value, source }: Setting): string {
  return `${keyword} ${value} (${source})`;
}

/** One row for each span: its time, paths, priority, reason and settings. */
export function groupRowsOf({ groups }: ScenarioResult): string[][] {
  return groups.map(({ fromMs, toMs, paths, priority, reason, decidedBy }) => [
    `${(fromMs / 1000).toFixed(1)}-${(toMs / 1000).toFixed(1)} s`,
    paths.join(' ') || 'none',
    paths.length > 0 ? `prio ${priority}` : '',
    reason,
    decidedBy.map(settingText).join(', '),
  ]);
}

/** One row for each measure: its label, value, limit and setting. */
export function rowsOf({ measures }: ScenarioResult): { cells: string[]; held: boolean }[] {
  return (Object.entries(measures) as [Metric, Measure][]).map(([metric, { value, limit, held, governedBy: by }]) => ({
    held,
    cells: [
      LABELS[metric],
      formatValue(metric, value),
      limit === null ? '' : `${held ? 'within' : 'OVER'} ${formatValue(metric, limit)}`,
      by ? settingText(by) : '',
    ],
  }));
}
