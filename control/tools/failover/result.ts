import type { Metric } from './scenario.js';

export const BUCKET_MS = 100;

export interface Measure {
  /** Milliseconds or a count. Null if it never happened. */
  value: number | null;
  /** Null if none was set. */
  limit: number | null;
  held: boolean;
  /** The setting that decided it, and where that comes from; null if none did. */
  governedBy: { keyword: string; value: string; source: string } | null;
}

export interface ScenarioResult {
  name: string;
  passed: boolean;
  seconds: number;
  requests: number;
  measures: Record<Metric, Measure>;
  /** Steps that never came true, and settings that the drill could not honour. */
  notes: string[];
  events: { ms: number; text: string; kind: 'step' | 'path' }[];
  /** One value for each 100 ms. */
  timeline: { bytesByPath: Record<string, number[]>; worstLatencyMs: number[] };
}

export interface DrillReport {
  passed: boolean;
  configuration: string;
  paths: number;
  identity: { wwid: string; vendor: string; product: string };
  seed: number;
  scenarios: ScenarioResult[];
}

export const LABELS: Record<Metric, string> = {
  detect: 'time to detect',
  stall: 'longest stall',
  failed: 'failed I/Os',
  wrong: 'wrong reads',
  lost: 'lost blocks',
  failback: 'time to fail back',
};

export function formatValue(metric: Metric, value: number | null): string {
  if (value === null) return metric === 'detect' ? 'no path failed' : 'never';
  return ['failed', 'wrong', 'lost'].includes(metric) ? String(value) : `${value} ms`;
}

/** One row for each measure: its label, value, limit and setting. */
export function rowsOf({ measures }: ScenarioResult): { cells: string[]; held: boolean }[] {
  return (Object.entries(measures) as [Metric, Measure][]).map(([metric, { value, limit, held, governedBy: by }]) => ({
    held,
    cells: [
      LABELS[metric],
      formatValue(metric, value),
      limit === null ? '' : `${held ? 'within' : 'OVER'} ${formatValue(metric, limit)}`,
      by ? `${by.keyword} ${by.value} (${by.source})` : '',
    ],
  }));
}
