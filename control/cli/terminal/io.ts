import { once } from 'node:events';
import { parseArgs, type ParseArgsConfig } from 'node:util';
import { didYouMean } from '../../../conf/text/diagnostic.js';
import { invalid, messageOf } from '../../../core/runtime/errors.js';
import { printable } from '../../system/text/text.js';

/** Resolves with the exit code; nothing means 0. */
export type Command = (args: string[], dir: string | undefined) => Promise<number | void>;

let readerLeft = false;

// A reader that has left, such as `head`, is no error.
for (const stream of [process.stdout, process.stderr]) {
  stream.on('error', (error: NodeJS.ErrnoException) => {
    readerLeft ||= stream === process.stdout;
    if (error.code !== 'EPIPE' && error.code !== 'EIO') process.exitCode = 1;
  });
}

export function print(text: string): void {
  process.stdout.write(printable(text));
}

/** Waits until a long output may go on. False once its reader has left. */
export async function drained(): Promise<boolean> {
  // The stream's own listener has taken note of an error.
  if (process.stdout.writableNeedDrain) await once(process.stdout, 'drain').catch(() => undefined);
  return !readerLeft;
}

export function complain(text: string): void {
  process.stderr.write(printable(text));
}

export function printJson(value: unknown, indent = 2): void {
  const escape = (character: string): string => `\\u${character.charCodeAt(0).toString(16).padStart(4, '0')}`;
  print(`${JSON.stringify(value, undefined, indent).replace(/[\x7f-\x9f\u202a-\u202e\u2066-\u2069]/g, escape)}\n`);
}

type Options = NonNullable<ParseArgsConfig['options']>;
export type Parsed<Known extends Options> = ReturnType<typeof parseArgs<{ options: Known; allowPositionals: true }>>;

export function wantsHelp(args: string[], usage: string): boolean {
  const wanted = args.includes('--help') || args.includes('-h');
  if (wanted) print(usage);
  return wanted;
}

/** The first option that is not known, if that is a long one. */
function unknownLongOption(args: string[], options: Options): string | undefined {
  const { tokens } = parseArgs({ args, options, strict: false, tokens: true });
  const first = tokens.filter((token) => token.kind === 'option').find(({ name }) => !Object.hasOwn(options, name));
  return first?.rawName.startsWith('--') ? first.rawName : undefined;
}

/** `count` is the least and the most positional arguments. */
export function parseOptions<Known extends Options>(
  args: string[],
  options: Known,
  usage: string,
  [min, max] = [0, 0],
): Parsed<Known> {
  const misuse = (problem: string): Error => invalid(`${problem}\n${usage.split('\n\n', 1)[0]}`);
  let parsed;
  try {
    parsed = parseArgs({ args, options, allowPositionals: true });
  } catch (error) {
    if (args.includes('--dir')) throw misuse('--dir goes before the command');
    const problem = messageOf(error).split(/\.\s/, 1)[0]!;
    const isUnknown = (error as NodeJS.ErrnoException).code === 'ERR_PARSE_ARGS_UNKNOWN_OPTION';
    const unknown = isUnknown && unknownLongOption(args, options);
    const known = Object.keys(options).map((name) => `--${name}`);
    throw misuse(unknown ? `${problem}; ${didYouMean(unknown, known, '--help lists the options')}` : problem);
  }
  if (parsed.positionals.length < min) throw misuse('an argument is missing');
  if (parsed.positionals.length > max) throw misuse(`unexpected argument "${parsed.positionals[max]}"`);
  return parsed;
}

/** Runs the subcommand that the first argument names. */
export async function runSubcommand(
  commands: Record<string, Command>,
  usage: string,
  [name = '', ...args]: string[],
  dir: string | undefined,
): Promise<number | void> {
  if (wantsHelp([name, ...args], usage)) return;
  if (Object.hasOwn(commands, name)) return commands[name]!(args, dir);
  const names = Object.keys(commands);
  const problem = name
    ? `there is no subcommand "${name}"; ${didYouMean(name, names, `use one of ${names.join(', ')}`)}`
    : 'a subcommand is missing';
  throw invalid(`${problem}\n${usage.split('\n\n', 1)[0]}`);
}

/** Resolves at the first SIGINT or SIGTERM. Later ones are ignored, so that stopping is not cut short. */
export function stopSignal(): Promise<void> {
  return new Promise((resolve) => ['SIGINT', 'SIGTERM'].forEach((signal) => process.on(signal, () => resolve())));
}
