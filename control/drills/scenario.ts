// The little language of drills; docs/failover.md describes it.
import { ConfigError, didYouMean } from '../../conf/text/diagnostic.js';
import { decodeLines } from '../../conf/text/encoding.js';
import { invalid } from '../../core/runtime/errors.js';
import { PORT_STATES, type PortState } from './storage/alua-disk.js';

/** With the words that follow each. A time in brackets may be left out. */
const FORMS = {
  kill: 'PATHS',
  restart: 'PATHS',
  freeze: 'PATHS',
  thaw: 'PATHS',
  slow: 'PATHS TIME',
  flap: 'PATHS TIME',
  errors: 'PATHS PERCENT',
  clear: 'PATHS',
  'drop-writes': 'PATHS',
  'await-failed': 'PATHS',
  'await-active': 'PATHS',
  failover: '[TIME]',
  giveback: '[TIME]',
  transition: 'TIME',
  state: 'PATHS STATE',
  sleep: 'TIME',
} as const;
const ACTIONS = Object.keys(FORMS) as Action[];
export const ARRAY_ACTIONS: readonly Action[] = ['failover', 'giveback', 'transition', 'state'];
export const METRICS = ['detect', 'stall', 'failed', 'wrong', 'lost', 'failback', 'faults', 'throughput'] as const;
export const COUNTS: readonly Metric[] = ['failed', 'wrong', 'lost', 'faults', 'throughput'];
const TARGETS = ['active', 'group', 'all', 'each'];
const MAX_STEPS = 1000;
const MAX_SECONDS = 3600;

export type Action = keyof typeof FORMS;
export type Metric = (typeof METRICS)[number];

export interface Step {
  action: Action;
  /** Empty if it names no paths. */
  target: string;
  ms: number;
  percent?: number;
  state?: PortState | undefined;
}

type Objection = [cause: string, fix: string];

/** Milliseconds for times, and counts for the rest. That of `throughput` is the least, and the others are the most. */
export type Limits = Partial<Record<Metric, number>>;

export interface Scenario {
  name: string;
  steps: Step[];
  limits: Limits;
}

function milliseconds(text = ''): number | undefined {
  const [, number, unit] = /^(\d+(?:\.\d+)?)(ms|s)$/.exec(text) ?? [];
  const ms = Number(number) * (unit === 's' ? 1000 : 1);
  return ms <= 1000 * MAX_SECONDS ? ms : undefined;
}

function needsTime(verb: string): Objection {
  return [`${verb} needs a time of up to an hour`, 'write it with its unit, as in 250ms or 2s'];
}

const TOO_MANY: Objection = ['the line has too many words', 'remove the rest, or start a comment with "#"'];

export function readLimit([name = '', value = '', ...extra]: string[], limits: Limits): Objection | void {
  if (extra.length > 0) return TOO_MANY;
  const metric = METRICS.find((known) => known === name);
  if (!metric) return [`there is no measure "${name}"`, didYouMean(name, METRICS, `use one of ${METRICS.join(', ')}`)];
  const isCount = COUNTS.includes(metric);
  const limit = isCount ? (/^\d+$/.test(value) ? Number(value) : undefined) : milliseconds(value);
  if (limit === undefined)
    return isCount ? [`limit ${metric} needs a count`, `write "limit ${metric} 0"`] : needsTime('limit');
  limits[metric] = limit;
}

export function checkedLimits(given: Limits): Limits {
  const limits: Limits = {};
  for (const [name, value] of Object.entries(given)) {
    const [cause, fix] = readLimit([name, `${value}${COUNTS.includes(name as Metric) ? '' : 'ms'}`], limits) ?? [];
    if (cause) throw invalid(`the limit ${name} of ${value}: ${cause}; ${fix}`);
  }
  return limits;
}

function readWord(kind: string, word: string, step: Step): Objection | void {
  if (kind === 'PATHS') {
    step.target = word;
    if (!TARGETS.includes(word) && !/^sd[a-z]$/.test(word))
      return [`"${word}" names no path`, `use sda, sdb and so on, or one of ${TARGETS.join(', ')}`];
  } else if (kind === 'STATE') {
    step.state = PORT_STATES.find((state) => state === word);
    if (!step.state) return [`"${word}" is no state of a port`, `use one of ${PORT_STATES.join(', ')}`];
  } else if (kind === 'PERCENT') {
    step.percent = Number(/^(\d+(?:\.\d+)?)%?$/.exec(word)?.[1]);
    if (!(step.percent <= 100)) return [`${step.action} needs a percentage up to 100`, 'write it as in 1% or 0.5%'];
  } else if (kind === 'TIME' || word !== '') {
    step.ms = milliseconds(word) ?? NaN;
    if (!(step.ms >= (step.action === 'flap' ? 10 : 0))) return needsTime(step.action);
  }
}

function readLine([verb = '', ...words]: string[], scenario: Scenario): Objection | void {
  if (verb === 'limit') return readLimit(words, scenario.limits);
  if (scenario.steps.length >= MAX_STEPS) return [`a scenario may have ${MAX_STEPS} steps`, 'split it'];
  const action = ACTIONS.find((name) => name === verb);
  if (!action)
    return [
      `there is no step "${verb}"`,
      didYouMean(verb, [...ACTIONS, 'limit', 'scenario'], `use one of ${ACTIONS.join(', ')} or limit`),
    ];
  const kinds = FORMS[action].split(' ');
  if (words.length > kinds.length) return TOO_MANY;
  const step = { action, target: '', ms: 0 };
  scenario.steps.push(step);
  return kinds.map((kind, index) => readWord(kind, words[index] ?? '', step)).find((objection) => objection);
}

export function parseScenarios(file: string, bytes: Uint8Array): Scenario[] {
  const scenarios: Scenario[] = [];
  for (const [index, source] of decodeLines(file, bytes).entries()) {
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

/** What is played when nothing is asked for. */
export const USUAL_SCENARIOS = {
  gateways: ['kill', 'freeze', 'slow', 'flap', 'lose-group', 'lose-all', 'rolling-restart'],
  array: ['controller-failover', 'transition', 'shaky', 'lose-all'],
};

/** `dropped-writes` must fail. */
export function builtInScenarios(outageSeconds: number): Scenario[] {
  const scripts = {
    kill: 'kill active; await-failed active; sleep 1s; restart active',
    freeze: 'freeze active; await-failed active; sleep 1s; thaw active',
    slow: 'slow active 20ms; sleep 2s; clear active',
    flap: 'flap active 500ms; sleep 4s; clear active',
    'lose-group': 'kill group; await-failed group; sleep 1s; restart group',
    'lose-all': `kill all; sleep ${outageSeconds}s; restart all`,
    'rolling-restart': 'kill each; await-failed each; sleep 200ms; restart each; await-active each',
    'controller-failover': 'failover 1s; sleep 2s; giveback 1s',
    transition: 'transition 3s; sleep 1s',
    shaky: 'errors active 1%; sleep 12s; clear active',
    'dropped-writes': 'drop-writes active; await-active active; sleep 1s',
  };
  return Object.entries(scripts).flatMap(([name, script]) =>
    parseScenarios(name, Buffer.from(script.replaceAll('; ', '\n'))),
  );
}
