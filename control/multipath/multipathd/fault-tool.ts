import { invalid } from '../../../core/runtime/errors.js';
import { Arguments } from '../../../core/target-api/arguments.js';
import type { FaultSpec } from '../../../core/transports/index.js';
import { type Host, pathNamed } from './actions.js';
import type { ToolReply } from './protocol.js';

const DEFAULT_FLAP_MS = 2000;
const HOUR_MS = 3_600_000;

/** Undefined for `clear`. */
function readFault(args: Arguments): FaultSpec | undefined {
  const kind = args.choice('fault', ['drop', 'freeze', 'slow', 'errors', 'flap', 'clear']);
  if (kind === 'slow') return { kind, ms: args.integer('delay in milliseconds', 1, HOUR_MS) };
  if (kind === 'errors') return { kind, percent: args.integer('percentage', 0, 100) };
  if (kind === 'flap')
    return {
      kind,
      ms: args.remaining > 0 ? args.integer('time up and down in milliseconds', 10, HOUR_MS) : DEFAULT_FLAP_MS,
    };
  return kind === 'clear' ? undefined : { kind };
}

export async function runFault(host: Host, words: string[]): Promise<ToolReply> {
  if (words.join() === '--json') {
    const faults = host.monitor.paths.listed.flatMap(({ name, link }) =>
      link.fault ? { path: name, ...link.fault } : [],
    );
    return { stdout: `${JSON.stringify(faults, undefined, 2)}\n`, stderr: '', exitCode: 0 };
  }
  if (words.length === 0) {
    const lines = host.monitor.paths.listed.flatMap(({ name, link }) =>
      link.fault ? [`${name} ${Object.values(link.fault).join(' ')}\n`] : [],
    );
    return { stdout: lines.join(''), stderr: '', exitCode: 0 };
  }
  const args = new Arguments(words.map((word) => word.replace(/^(\d+)(%|ms)$/, '$1')));
  const path = pathNamed(host, args.word('path'), true);
  const fault = readFault(args);
  if (args.remaining > 0) throw invalid('give one fault at a time');
  path.link.inject(fault);
  host.mapper.environment.log.info(`${path.name}: fault ${words.slice(1).join(' ')}`);
  return { stdout: '', stderr: '', exitCode: 0 };
}
