// The little language of drills; docs/failover.md describes it.
import { ConfigError, didYouMean } from '../../../conf/text/diagnostic.js';
import { decodeLines } from '../../../conf/text/encoding.js';

export const ACTIONS = [
  'kill',
  'restart',
  'freeze',
  'thaw',
  'slow',
  'flap',
  'clear',
  'drop-writes',
  'await-failed',
  'await-active',
] as const;
export const METRICS = ['detect', 'stall', 'failed', 'wrong', 'lost', 'failback'] as const;
const TARGETS = ['active', 'group', 'all', 'each'];
const MAX_STEPS = 1000;
const MAX_SECONDS = 3600;

export type Action = (typeof ACTIONS)[number];
export type Metric = (typeof METRICS)[number];
export type Step = { action: 'sleep'; ms: number } | { action: Action; target: string; ms: number };

export interface Scenario {
  name: string;
  steps: Step[];
  /** Milliseconds for times, and counts for the rest. */
  limits: Partial<Record<Metric, number>>;
}

function milliseconds(text = ''): number | undefined {
  const [, number, unit] = /^(\d+(?:\.\d+)?)(ms|s)$/.exec(text) ?? [];
  const ms = Number(number) * (unit === 's' ? 1000 : 1);
  return ms <= 1000 * MAX_SECONDS ? ms : undefined;
}

/** Returns the cause and the fix, if the line is wrong. */
function readLine([verb = '', first = '', second, ...extra]: string[], scenario: Scenario): [string, string] | void {
  const needsTime: [string, string] = [
    `${verb} needs a time of up to an hour`,
    'write it with its unit, as in 250ms or 2s',
  ];
  const takesTwo = ['limit', 'slow', 'flap'].includes(verb);
  if (extra.length > 0 || (second !== undefined && !takesTwo))
    return ['the line has too many words', 'remove the rest, or start a comment with "#"'];
  if (verb === 'limit') {
    const metric = METRICS.find((name) => name === first);
    if (!metric)
      return [`there is no measure "${first}"`, didYouMean(first, METRICS, `use one of ${METRICS.join(', ')}`)];
    const isCount = ['failed', 'wrong', 'lost'].includes(metric);
    scenario.limits[metric] = isCount
      ? /^\d+$/.test(second ?? '')
        ? Number(second)
        : undefined
      : milliseconds(second);
    return scenario.limits[metric] !== undefined
      ? undefined
      : isCount
        ? [`limit ${metric} needs a count`, `write "limit ${metric} 0"`]
        : needsTime;
  }
  if (scenario.steps.length >= MAX_STEPS) return [`a scenario may have ${MAX_STEPS} steps`, 'split it'];
  const ms = milliseconds(verb === 'sleep' ? first : takesTwo ? second : '0s');
  const action = ACTIONS.find((name) => name === verb);
  if (!action && verb !== 'sleep')
    return [
      `there is no step "${verb}"`,
      didYouMean(verb, [...ACTIONS, 'sleep', 'limit', 'scenario'], `use one of ${ACTIONS.join(', ')}, sleep or limit`),
    ];
  if (ms === undefined || (verb === 'flap' && ms < 10)) return needsTime;
  if (action && !TARGETS.includes(first) && !/^sd[a-z]$/.test(first))
    return [`"${first}" names no path`, `use sda, sdb and so on, or one of ${TARGETS.join(', ')}`];
  scenario.steps.push(action ? { action, target: first, ms } : { action: 'sleep', ms });
}

export function parseScenarios(file: string, bytes: Uint8Array): Scenario[] {
  const scenarios: Scenario[] = [];
  for (const [index, source] of decodeLines(bytes).entries()) {
    const words = source.split('#', 1)[0]!.split(/\s+/).filter(Boolean);
    if (words.length === 0) continue;
    if (words[0] === 'scenario' || scenarios.length === 0)
      scenarios.push({
        name: words[0] === 'scenario' ? words.slice(1).join(' ') || file : file,
        steps: [],
        limits: {},
      });
    const [cause, fix = ''] = (words[0] !== 'scenario' && readLine(words, scenarios.at(-1)!)) || [];
    if (cause) throw new ConfigError(`${file}:${index + 1}: ${cause}; ${fix}`);
  }
  if (scenarios.length === 0) throw new ConfigError(`${file}: it holds no scenario; write steps such as "kill active"`);
  return scenarios;
}

/** `dropped-writes` must fail, and is played only when asked for. */
export function builtInScenarios(outageSeconds: number): Scenario[] {
  const scripts = {
    kill: 'kill active; await-failed active; sleep 1s; restart active',
    freeze: 'freeze active; await-failed active; sleep 1s; thaw active',
    slow: 'slow active 20ms; sleep 2s; clear active',
    flap: 'flap active 500ms; sleep 4s; clear active',
    'lose-group': 'kill group; await-failed group; sleep 1s; restart group',
    'lose-all': `kill all; sleep ${outageSeconds}s; restart all`,
    'rolling-restart': 'kill each; await-failed each; sleep 200ms; restart each; await-active each',
    'dropped-writes': 'drop-writes active; await-active active; sleep 1s',
  };
  return Object.entries(scripts).flatMap(([name, script]) =>
    parseScenarios(name, Buffer.from(script.replaceAll('; ', '\n'))),
  );
}
