import { SECTOR } from '../../../block/block-device.js';
import { logBytes } from '../../../formats/raid/index.js';
import { invalid } from '../../../runtime/errors.js';
import type { Arguments } from '../../../target-api/arguments.js';
import { describePlacement, type Placement } from '../../../target-api/placement.js';
import type { LowerDevice, TargetContext } from '../../../target-api/target.js';

const MAX_LEGS = 9;
const MAX_REGIONS = 2 ** 25;

export interface MirrorLine {
  log: LowerDevice | undefined;
  /** Bytes. */
  region: number;
  wish: 'sync' | 'nosync' | undefined;
  legs: Placement[];
  features: ('handle_errors' | 'keep_log')[];
}

export async function readMirrorLine(args: Arguments, context: TargetContext): Promise<MirrorLine> {
  const { length } = context;
  const kind = args.choice('log', ['core', 'disk'], ['userspace', 'clustered-core', 'clustered-disk']);
  const logWords = args.group("log's arguments", 3);
  const logName = kind === 'disk' ? logWords.word('log device') : undefined;
  const least = Math.max(2, 2 ** Math.ceil(Math.log2(length / SECTOR / MAX_REGIONS)));
  const region = logWords.powerOfTwo('region size', least, length / SECTOR) * SECTOR;
  const wish = logWords.remaining > 0 ? logWords.choice("log's option", ['sync', 'nosync']) : undefined;
  logWords.finish();
  const legWords = args.take('words for the legs', 2 * args.integer('number of legs', 2, MAX_LEGS));
  const options = args.options(2);
  const given = new Set<string>();
  while (options.remaining > 0) given.add(options.choice('feature', ['handle_errors', 'keep_log']));
  if (given.has('keep_log') && !given.has('handle_errors')) throw invalid('keep_log needs handle_errors; add that');
  const legs: Placement[] = [];
  while (legWords.remaining > 0) {
    const name = legWords.word('device');
    const start = legWords.integer('offset') * SECTOR;
    legs.push({ lower: await context.openMember(name, start + length, 'own', start), start });
  }
  const log =
    logName === undefined ? undefined : await context.openMember(logName, logBytes(length, region), 'metadata');
  return {
    log,
    region,
    wish,
    legs,
    features: (['handle_errors', 'keep_log'] as const).filter((name) => given.has(name)),
  };
}

export function describeMirrorLine({ log, region, wish, legs, features }: MirrorLine): string {
  const logWords = [log?.number, region / SECTOR, wish].filter(Boolean);
  return [
    ...[log ? 'disk' : 'core', logWords.length, ...logWords, legs.length, ...legs.map(describePlacement)],
    ...(features.length > 0 ? [features.length, ...features] : []),
  ].join(' ');
}
