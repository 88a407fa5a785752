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
  /** Milliseconds, a count, or requests a second. Null if it never happened. */
  value: number | null;
  /** For `failed`, once every path was gone: how many of them `no_path_retry` asked for. */
  askedFor?: number;
  /** Null if none was set. */
  limit: number | null;
  held: boolean;
  /** The setting that decided it, and where that comes from; null if none did. */
  governedBy: Setting | null;
}

export interface DrillEvent {
  ms: number;
  text: string;
  kind: 'step' | 'path' | 'array';
}

export interface DrillIdentity {
  wwid: string;
  vendor: string;
  product: string;
  revision?: string;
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
  events: DrillEvent[];
  /** One value for each 100 ms. */
  timeline: { bytesByPath: Record<string, number[]>; worstLatencyMs: number[] };
}

export interface DrillReport {
  passed: boolean;
  configuration: string;
  /** The faulty lines of that file, with which the daemon would start too. */
  warnings: string[];
  paths: number;
  identity: DrillIdentity;
  seed: number;
  /** The states of the scripted array's controllers; null on gateways. */
  array: readonly string[] | null;
  volume: boolean;
  scenarios: ScenarioResult[];
  /** With `--compare`, the other file's report. `passed` then speaks of both. */
  compared?: DrillReport;
}

export interface ArrayReport extends DrillReport {
  /** The `FILE:LINE` of its entry; null if the file has no `device` entry. */
  source: string | null;
  /** Why it could not be drilled. */
  problem?: string;
}

export interface ArraysReport {
  passed: boolean;
  arrays: ArrayReport[];
}

/** The scenarios that both files of a comparison have played. */
export function pairsOf({ scenarios, compared }: DrillReport): [ScenarioResult, ScenarioResult][] {
  return compared?.scenarios.map((right, index) => [scenarios[index]!, right]) ?? [];
}

const LABELS: Record<Metric, string> = {
  detect: 'time to detect',
  stall: 'longest stall',
  failed: 'failed I/Os',
  wrong: 'wrong reads',
  lost: 'lost blocks',
  failback: 'time to fail back',
  faults: 'path failures',
  throughput: 'throughput',
};
const ABSENT: Partial<Record<Metric, string>> = { detect: 'no path failed', throughput: 'no fault' };

function formatValue(metric: Metric, value: number | null): string {
  if (value === null) return ABSENT[metric] ?? 'never';
  if (metric === 'throughput') return `${value} requests/s`;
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
  return (Object.entries(measures) as [Metric, Measure][]).map(([metric, measure]) => {
    const { value, askedFor, limit, held, governedBy } = measure;
    const [good, bad] = metric === 'throughput' ? ['at least', 'UNDER'] : ['within', 'OVER'];
    const cells = [
      LABELS[metric],
      formatValue(metric, value) + (value && askedFor !== undefined ? ` (the file asks for ${askedFor})` : ''),
      limit === null ? '' : `${held ? good : bad} ${formatValue(metric, limit)}`,
      governedBy ? settingText(governedBy) : '',
    ];
    return { held, cells };
  });
}
