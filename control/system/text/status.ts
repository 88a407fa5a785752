// The state of a stack, as `status`, `doctor`, `top`, the metrics and systemd all tell it.
import type { HealthAlert } from '../../../core/target-api/target.js';
import { type Notice, noticeOf, outagesOf } from './outages.js';
import type { Severity, StatusItem } from './status-item.js';

export { SEVERITIES, type Severity, type StatusItem } from './status-item.js';

const MAX_NAMED = 3;

export interface Status {
  well: boolean;
  /** The gravest of its items'. */
  severity: Severity;
  items: StatusItem[];
}

type Condition = Pick<StatusItem, 'state' | 'cause' | 'next' | 'well' | 'severity'>;

function conditionOf(healthAlert: string | HealthAlert): Condition {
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
  { on = [], target, ...details }: Partial<Omit<StatusItem, 'id' | 'kind' | 'name' | keyof Condition>> = {},
): StatusItem {
  return { id: `${kind}:${name}`, kind, name, target, ...conditionOf(state), on, ...details };
}

export function problemsOf({ items }: Status): StatusItem[] {
  return items.filter(({ well }) => !well);
}

/** The problems, with each outage told once. */
export function noticesOf(status: Status): Notice[] {
  const { notices, told } = outagesOf(status.items);
  const others = problemsOf(status).filter((item) => !told.has(item));
  return [...notices.filter(({ well }) => !well), ...others.map(noticeOf)];
}

export function describeNotice({ title, state, detail, cause, next }: Notice): string {
  return `${title}: ${state}${detail === undefined ? ':' : `${detail};`} ${cause}; ${next}`;
}

export function describeProblem(item: StatusItem): string {
  return describeNotice(noticeOf(item));
}

function sentenceOn(heading: string, items: Notice[]): string[] {
  if (items.length === 0) return [];
  const named = items.slice(0, MAX_NAMED).map(({ title, state }) => `${title} (${state})`);
  const rest = items.length > named.length ? ` and ${items.length - named.length} more` : '';
  return [`${heading}: ${named.join(', ')}${rest}.`];
}

/** One line, with the failures first. */
export function headline(status: Status): string {
  const problems = noticesOf(status);
  if (problems.length === 0) return 'All is well.';
  const having = (severity: Severity): Notice[] => problems.filter((item) => severityOf(item) === severity);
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
