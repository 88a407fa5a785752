// The state of a stack, as `status`, `doctor`, `top`, the metrics and systemd all tell it.
import { formatSize } from '../../../conf/text/sizes.js';
import type { Caching, HealthAlert } from '../../../core/target-api/target.js';

/** From the mildest. The index is the exit code of `status --check`. */
export const SEVERITIES = ['ok', 'warning', 'failure'] as const;
export type Severity = (typeof SEVERITIES)[number];

const MAX_NAMED = 3;

export interface StatusItem extends Partial<Pick<HealthAlert, 'cause' | 'next'>> {
  /** `KIND:NAME`. */
  id: string;
  kind: 'path' | 'map' | 'volume' | 'device' | 'file' | 'uri' | 'service';
  name: string;
  /** The target of its first line. */
  target?: string | undefined;
  state: string;
  /** If not, it has a `cause`, a `next` step and a `severity`. */
  well: boolean;
  /** It is `ok` for a standby, and for what only waits on one. */
  severity?: Severity;
  /** The ids of what it stands on. */
  on: string[];
  /** What an array is doing in the background. `progress` goes from 0 to 1. */
  sync?: { action: string; progress: number };
  cache?: Caching;
}

export interface Status {
  well: boolean;
  /** The gravest of its items'. */
  severity: Severity;
  items: StatusItem[];
}

function conditionOf(
  healthAlert: string | HealthAlert,
): Pick<StatusItem, 'state' | 'cause' | 'next' | 'well' | 'severity'> {
  if (typeof healthAlert === 'string') return { state: healthAlert, well: true };
  const { state, cause, next, isWarning } = healthAlert;
  const severity = state === 'standby' ? 'ok' : isWarning ? 'warning' : 'failure';
  return { state, cause, next, well: false, severity };
}

export function severityOf({ severity }: Pick<StatusItem, 'severity'>): Severity {
  return severity ?? 'ok';
}

/** `state` is that of a well item. */
export function statusItem(
  kind: StatusItem['kind'],
  name: string,
  state: string | HealthAlert,
  { on = [], target, ...details }: Partial<Pick<StatusItem, 'on' | 'target' | 'sync' | 'cache'>> = {},
): StatusItem {
  return { id: `${kind}:${name}`, kind, name, target, ...conditionOf(state), on, ...details };
}

export function problemsOf({ items }: Status): StatusItem[] {
  return items.filter(({ well }) => !well);
}

export function describeProblem({ kind, name, state, cause, next }: StatusItem): string {
  return `${kind} ${name}: ${state}: ${cause}; ${next}`;
}

function sentenceOn(title: string, items: StatusItem[]): string[] {
  if (items.length === 0) return [];
  const named = items.slice(0, MAX_NAMED).map(({ kind, name, state }) => `${kind} ${name} (${state})`);
  const rest = items.length > named.length ? ` and ${items.length - named.length} more` : '';
  return [`${title}: ${named.join(', ')}${rest}.`];
}

/** One line, with the failures first. */
export function headline(status: Status): string {
  const problems = problemsOf(status);
  if (problems.length === 0) return 'All is well.';
  const having = (severity: Severity): StatusItem[] => problems.filter((item) => severityOf(item) === severity);
  const sentences = [
    ...sentenceOn('Not well', having('failure')),
    ...sentenceOn('Needs attention', having('warning')),
    ...sentenceOn('Standing by', having('ok')),
  ];
  return sentences.join(' ').replaceAll('\n', ' ');
}

export function hitRate(hits: number, misses: number): string {
  return hits + misses > 0 ? `${Math.round((100 * hits) / (hits + misses))}%` : '-';
}

function remarksOn({ sync, cache }: StatusItem): string {
  const remarks = sync ? [`${sync.action} at ${Math.floor(100 * sync.progress)}%`] : [];
  if (cache) remarks.push(`${formatSize(cache.dirtyBytes)} dirty`);
  if (cache && cache.readHits + cache.readMisses > 0)
    remarks.push(`${hitRate(cache.readHits, cache.readMisses)} read hits`);
  if (cache && cache.writeHits + cache.writeMisses > 0)
    remarks.push(`${hitRate(cache.writeHits, cache.writeMisses)} write hits`);
  return remarks.map((remark) => `, ${remark}`).join('');
}

/** Each item above those that it stands on. One that several stand on is drawn in full once. */
export function drawTree(status: Status): string {
  const byId = new Map(status.items.map((item) => [item.id, item]));
  const covered = new Set(status.items.flatMap(({ on }) => on));
  const drawn = new Set<StatusItem>();
  const lines: string[] = [];
  const draw = (item: StatusItem, branch: string, margin: string): void => {
    const { name, kind, target, state, cause, next } = item;
    const lowers = item.on.flatMap((id) => byId.get(id) ?? []);
    const isRepeat = drawn.has(item) && (lowers.length > 0 || !item.well);
    lines.push(
      `${branch}${name} (${kind === 'device' ? (target ?? kind) : kind}): ${state}${remarksOn(item)}${isRepeat ? ', see above' : ''}`,
    );
    if (isRepeat) return;
    drawn.add(item);
    const indent = `${margin}${lowers.length > 0 ? '|' : ' '}  `;
    if (!item.well)
      lines.push(...[`cause: ${cause}`, `next:  ${next}`].map((text) => indent + text.replaceAll('\n', `\n${indent}`)));
    lowers.forEach((lower, i) => {
      const isLast = i === lowers.length - 1;
      draw(lower, margin + (isLast ? '`- ' : '|- '), margin + (isLast ? '   ' : '|  '));
    });
  };
  for (const item of status.items) if (!covered.has(item.id)) draw(item, '', '');
  for (const item of status.items) if (!drawn.has(item)) draw(item, '', '');
  return [...lines, ...(lines.length > 0 ? [''] : []), headline(status), ''].join('\n');
}
