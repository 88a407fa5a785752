import { type NumericArgument, SELECTORS, type SelectorType } from '../../../selectors/index.js';
import { HANDLER_NAMES, type HardwareHandler } from '../../block/block-device.js';
import { invalid, StackError } from '../../runtime/errors.js';
import type { Arguments } from '../../target-api/arguments.js';
import { parseMask } from '../../target-api/cpu-mask.js';
import type { TargetContext } from '../../target-api/target.js';
import { Group, type Path } from './group.js';

const MAX_GROUPS = 1024;
const MAX_PATHS_PER_GROUP = 1024;
const MAX_U32 = 2 ** 32 - 1;

export interface Features {
  queueIfNoPath: boolean;
  activationRetries?: number;
  activationDelayMs?: number;
  retainHandler: boolean;
  bioMode: boolean;
}

export interface MultipathLine {
  features: Features;
  handler: HardwareHandler | undefined;
  groups: Group[];
  firstGroup: Group | undefined;
}

export async function readMultipathLine(args: Arguments, context: TargetContext): Promise<MultipathLine> {
  const features = readFeatures(args.group('feature arguments', 8));
  const handler = readHandler(args.group('hardware handler arguments', 1024));
  const groupCount = args.integer('number of priority groups', 0, MAX_GROUPS);
  const first = args.integer('first priority group', Math.min(1, groupCount), groupCount);
  const groups: Group[] = [];
  while (args.remaining > 0) groups.push(await readGroup(args, context));
  if (groups.length !== groupCount)
    throw invalid(`the line announces ${groupCount} priority groups but has ${groups.length}`);
  const paths = groups.flatMap((group) => group.paths);
  if (!context.readOnly && !context.known && paths.length > 0 && paths.every(({ device }) => device.readOnly))
    throw new StackError(
      'EACCES',
      `${paths[0]!.number} is read-only, as is every path; load the table with --readonly`,
    );
  return { features, handler, groups, firstGroup: groups[first - 1] };
}

export function featureWords(features: Features): (string | number)[] {
  const words = [
    ...(features.queueIfNoPath ? ['queue_if_no_path'] : []),
    ...(features.activationRetries === undefined ? [] : ['pg_init_retries', features.activationRetries]),
    ...(features.activationDelayMs === undefined ? [] : ['pg_init_delay_msecs', features.activationDelayMs]),
    ...(features.retainHandler ? ['retain_attached_hw_handler'] : []),
    ...(features.bioMode ? ['queue_mode', 'bio'] : []),
  ];
  return [words.length, ...words];
}

function readFeatures(args: Arguments): Features {
  const features: Features = { queueIfNoPath: false, retainHandler: false, bioMode: false };
  const readers = {
    queue_if_no_path: () => (features.queueIfNoPath = true),
    retain_attached_hw_handler: () => (features.retainHandler = true),
    pg_init_retries: () => (features.activationRetries = args.integer('value of pg_init_retries', 1, 50)),
    pg_init_delay_msecs: () => (features.activationDelayMs = args.integer('value of pg_init_delay_msecs', 0, 60_000)),
    queue_mode: () => (features.bioMode = args.choice('queue mode', ['bio', 'rq', 'mq']) === 'bio'),
  };
  while (args.remaining > 0) readers[args.choice('feature', Object.keys(readers) as (keyof typeof readers)[])]();
  features.retainHandler ||= features.bioMode;
  return features;
}

function readHandler(args: Arguments): HardwareHandler | undefined {
  if (args.remaining === 0) return undefined;
  const name = args.choice('hardware handler', HANDLER_NAMES);
  const flags = name === 'emc' && args.remaining > 0 ? ['short trespass flag', 'honour reservations flag'] : [];
  const settings = flags.map((flag) => args.integer(flag, 0, 1));
  args.finish();
  return { name, settings };
}

function readSettings(args: Arguments, settings: readonly NumericArgument[]): number[] {
  return settings.map(({ name, min, max, fallback }) => (args.remaining > 0 ? args.integer(name, min, max) : fallback));
}

async function readGroup(args: Arguments, context: TargetContext): Promise<Group> {
  const name = args.word('path selector');
  const type = SELECTORS.get(name);
  if (!type) throw invalid(`there is no path selector "${name}"; use one of: ${[...SELECTORS.keys()].join(', ')}`);
  const given = args.group(`arguments of ${name}`, type.maxGroupArguments);
  const settings = type.groupSettings && readSettings(given, type.groupSettings).map(String);
  const pathCount = args.integer('number of paths', 1, MAX_PATHS_PER_GROUP);
  const takesMask = type.firstPathArgument === 'CPU mask';
  const perPath = args.integer('number of arguments per path', Number(takesMask), 1 + type.pathArguments.length);
  const paths: Path[] = [];
  while (paths.length < pathCount) {
    paths.push(await readPath(args.take(`words for path ${paths.length + 1}`, 1 + perPath), type, context));
  }
  if (takesMask) requireOwnCpus(paths);
  // A selector knows paths by number. A word that names no open device is left as it is.
  const numbered = await Promise.all(given.rest().map((word) => context.numberOf(word).catch(() => word)));
  const host = { now: () => context.clock.now(), cpu: context.cpu ?? (() => 0) };
  return new Group(type, settings ?? numbered, paths, host);
}

function requireOwnCpus(paths: readonly Path[]): void {
  let taken = 0n;
  for (const { number, cpus = 0n } of paths) {
    if (!(cpus & ~taken)) throw invalid(`the mask of ${number} has no CPU of its own; give each path another`);
    taken |= cpus;
  }
}

async function readPath(args: Arguments, type: SelectorType, context: TargetContext): Promise<Path> {
  const { number, label = number, device } = await context.open(args.word('device'), context.length, 'path');
  const cpus = type.firstPathArgument === 'CPU mask' ? parseMask(args.word('CPU mask')) : undefined;
  const repeatCount = args.remaining > 0 ? args.integer('repeat count', 0, MAX_U32) : 1;
  const settings = readSettings(args, type.pathArguments);
  return {
    number,
    label,
    device,
    repeatCount,
    settings,
    cpus,
    inFlight: 0,
    inFlightBytes: 0,
    active: true,
    failures: 0,
  };
}
