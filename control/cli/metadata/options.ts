import { stat } from 'node:fs/promises';
import { RetryingDevice } from '../../../core/block/retrying-device.js';
import { BlockManager } from '../../../core/formats/persistent-data/index.js';
import { asMissing } from '../../../core/runtime/dropped.js';
import { invalid } from '../../../core/runtime/errors.js';
import { Arguments } from '../../../core/target-api/arguments.js';
import { parseOptions } from '../terminal/io.js';
import { environment, withDevice } from '../terminal/offline-device.js';
import { Progress } from '../terminal/progress.js';

export const flag = { type: 'boolean' } as const;
export const text = { type: 'string' } as const;
export const QUIET_OPTION = { quiet: { ...flag, short: 'q' } } as const;
export const OUTPUT_OPTION = { output: { ...text, short: 'o' } } as const;
const FILE_OPTIONS = {
  input: { ...text, short: 'i' },
  ...OUTPUT_OPTION,
  ...QUIET_OPTION,
  force: { ...flag, short: 'f' },
} as const;

export interface Files {
  input: string;
  output: string;
  quiet: boolean;
  force: boolean;
  /** Of the tool's own options. */
  values: Record<string, string | undefined>;
}

export function numberOption(name: string, value: string | undefined, max?: number): number | undefined {
  return value === undefined ? undefined : new Arguments([value]).integer(`value of --${name}`, 0, max);
}

/** For a tool that reads one file and writes another. */
export async function parseFiles(args: string[], usage: string, more = {}): Promise<Files> {
  const { values } = parseOptions(args, { ...FILE_OPTIONS, ...more }, usage);
  const { input, output, quiet = false, force = false } = values;
  if (!input || !output) throw invalid('name the input with -i and the output with -o');
  await requireOtherFile(input, output);
  return { input, output, quiet, force, values: values as Files['values'] };
}

export function withMetadata<T>(
  name: string,
  use: Parameters<typeof withDevice>[1],
  label: string,
  work: (blocks: BlockManager, progress: Progress) => Promise<T>,
): Promise<T> {
  const progress = new Progress(label);
  return withDevice(name, use, (device) =>
    work(new BlockManager(new RetryingDevice(device, environment.clock)), progress),
  ).finally(progress.end);
}

export async function requireOtherFile(input: string, output: string): Promise<void> {
  const [one, other] = await Promise.all([input, output].map((name) => stat(name).catch(asMissing)));
  if (input === output || (one && one.ino === other?.ino && one.dev === other.dev))
    throw invalid(`${output} is also the input; write to another file`);
}
