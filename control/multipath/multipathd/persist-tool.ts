// `dmstack mpathpersist`, with the arguments and exit codes of Linux's.
import { Action } from '../../../core/protocols/initiator/fencing.js';
import { codeOf, messageOf } from '../../../core/runtime/errors.js';
import { getopt, OptionError, type OptionSpec } from '../../system/text/getopt.js';
import type { Host } from './actions.js';
import { REPORTS } from './persist-reports.js';
import type { ToolReply } from './protocol.js';
import { requireReservations, reserveOut } from './reservations.js';

const flag = (short: string): OptionSpec => ({ type: 'boolean', short });
const text = (short: string): OptionSpec => ({ type: 'string', short });
const OPTIONS: Record<string, OptionSpec> = {
  in: flag('i'),
  out: flag('o'),
  device: text('d'),
  verbose: text('v'),
  'alloc-length': text('l'),
  'read-keys': flag('k'),
  'read-reservation': flag('r'),
  'report-capabilities': flag('c'),
  'read-full-status': flag('s'),
  register: flag('G'),
  'register-ignore': flag('I'),
  reserve: flag('R'),
  release: flag('L'),
  clear: flag('C'),
  preempt: flag('P'),
  'preempt-abort': flag('A'),
  'param-rk': text('K'),
  'param-sark': text('S'),
  'prout-type': text('T'),
  'param-alltgpt': flag('Y'),
  'param-aptpl': flag('Z'),
  hex: flag('H'),
  'batch-file': text('f'),
  'transport-id': text('X'),
};
const ACTIONS: Record<string, number> = {
  register: Action.REGISTER,
  'register-ignore': Action.REGISTER_ANYWAY,
  reserve: Action.RESERVE,
  release: Action.RELEASE,
  clear: Action.CLEAR,
  preempt: Action.PREEMPT,
  'preempt-abort': Action.PREEMPT_AND_ABORT,
};
const UNSUPPORTED = ['hex', 'batch-file', 'transport-id'];
const Exit = { SYNTAX: 1, ILLEGAL_REQUEST: 5, CONFLICT: 11, NO_DEVICE: 12, NO_PATH: 13, OTHER: 15 } as const;
const EXITS: Record<string, number | undefined> = {
  EINVAL: Exit.ILLEGAL_REQUEST,
  EPERM: Exit.CONFLICT,
  ENOTSUP: Exit.ILLEGAL_REQUEST,
  EIO: Exit.NO_PATH,
};

type Values = Record<string, string | number | undefined>;

function hexadecimal(values: Values, name: string, digits: number): bigint {
  const given = String(values[name] ?? 0).replace(/^0x/i, '');
  if (!/^[\da-f]+$/i.test(given) || BigInt(`0x${given}`) >= 16n ** BigInt(digits))
    throw new SyntaxError(`bad argument to '--${name}'; write up to ${digits} hexadecimal digits`);
  return BigInt(`0x${given}`);
}

function readCommand(args: string[]): { values: Values; device: string; action: string } {
  let parsed;
  try {
    parsed = getopt('mpathpersist', args, OPTIONS);
  } catch (error) {
    throw error instanceof OptionError ? new SyntaxError(error.problem) : error;
  }
  const values: Values = parsed.values;
  const refused = UNSUPPORTED.find((name) => values[name] !== undefined);
  if (refused) throw new SyntaxError(`--${refused} is not supported`);
  const devices = [...parsed.positionals, values.device ?? []].flat();
  if (devices.length !== 1) throw new SyntaxError('name one map, as /dev/mapper/NAME');
  const actions = [...Object.keys(ACTIONS), ...Object.keys(REPORTS)].filter((name) => values[name]);
  const [action] = actions;
  if (!action || actions.length > 1) throw new SyntaxError('give one action; "dmstack mpathpersist --help" lists them');
  const [needed, other] = action in ACTIONS ? ['out', 'in'] : ['in', 'out'];
  if (values[other] || (needed === 'out' && !values.out)) throw new SyntaxError(`--${action} goes with --${needed}`);
  return { values, device: String(devices[0]), action };
}

export async function runPersist(host: Host, args: string[]): Promise<ToolReply> {
  const failure = (exitCode: number, cause: string): ToolReply => ({
    stdout: '',
    stderr: `mpathpersist: ${cause}\n`,
    exitCode,
  });
  try {
    const { values, device, action } = readCommand(args);
    const map = host.monitor.maps.find(device);
    if (!map) return failure(Exit.NO_DEVICE, `${device} is not a map; "dmstack multipath -l" lists them`);
    requireReservations(map);
    if (action in REPORTS) {
      const lines = await REPORTS[action as keyof typeof REPORTS](map.registration.firstSession());
      return { stdout: `${lines.join('\n')}\n`, stderr: '', exitCode: 0 };
    }
    await reserveOut(host, map, {
      action: ACTIONS[action]!,
      key: hexadecimal(values, 'param-rk', 16),
      otherKey: hexadecimal(values, 'param-sark', 16),
      type: Number(hexadecimal(values, 'prout-type', 1)),
      persists: Boolean(values['param-aptpl']),
      onAllPorts: Boolean(values['param-alltgpt']),
    });
    return { stdout: '', stderr: '', exitCode: 0 };
  } catch (error) {
    return failure(error instanceof SyntaxError ? Exit.SYNTAX : (EXITS[codeOf(error)] ?? Exit.OTHER), messageOf(error));
  }
}
