import { SECTOR } from '../../../block/block-device.js';
import { isBlockSize } from '../../../formats/cache/index.js';
import { BLOCK_BYTES } from '../../../formats/persistent-data/index.js';
import { invalid } from '../../../runtime/errors.js';
import { Arguments } from '../../../target-api/arguments.js';
import { type LowerDevice, requireDistinct, type TargetContext } from '../../../target-api/target.js';
import type { Rules } from '../tiers/index.js';
import { POLICIES, type PolicyType } from './policies/index.js';

const MODES = ['writeback', 'writethrough', 'passthrough'] as const;
const DEFAULT_THRESHOLD = 2048;

export interface Settings {
  /** The sectors that may be on their way between the two devices. */
  threshold: number;
}

export interface CacheLine {
  metadata: LowerDevice;
  fast: LowerDevice;
  origin: LowerDevice;
  blockSectors: number;
  mode: Rules['mode'];
  /** Of new metadata. */
  version: number;
  passesDiscards: boolean;
  policy: PolicyType;
  settings: Settings;
  /** The words after the devices, as they were given. */
  rest: string;
}

export function readSetting(words: Arguments, policy: PolicyType, settings: Settings): void {
  const key = words.choice('setting', ['migration_threshold', ...policy.retired]);
  const value = words.integer(`value of ${key}`);
  if (key === 'migration_threshold') settings.threshold = value;
}

export async function readCacheLine(given: Arguments, context: TargetContext): Promise<CacheLine> {
  const names = [given.word('metadata device'), given.word('cache device'), given.word('origin')] as const;
  const rest = given.rest();
  const args = new Arguments(rest);
  const blockSectors = args.integer('block size');
  if (!isBlockSize(blockSectors))
    throw invalid(`the block size is ${blockSectors}; it must be a multiple of 64, up to 2097152`);
  const features = args
    .group('features', 3)
    .rest()
    .map((word) => new Arguments([word]).choice('feature', [...MODES, 'metadata2', 'no_discard_passdown']));
  const modes = features.filter((feature): feature is Rules['mode'] => MODES.some((mode) => mode === feature));
  if (modes.length > 1) throw invalid(`${modes.join(' and ')} exclude each other; keep one`);
  const policy = POLICIES[args.choice('policy', Object.keys(POLICIES))]!;
  const settings = { threshold: DEFAULT_THRESHOLD };
  for (const words = args.group('policy arguments', 1024); words.remaining > 0;) readSetting(words, policy, settings);
  args.finish();
  const metadata = await context.open(names[0], BLOCK_BYTES, 'metadata');
  const fast = await context.open(names[1], blockSectors * SECTOR, 'metadata');
  const origin = await context.open(names[2], context.length);
  requireDistinct([metadata, fast, origin]);
  return {
    metadata,
    fast,
    origin,
    blockSectors,
    policy,
    settings,
    mode: modes[0] ?? 'writeback',
    rest: rest.join(' '),
    version: features.includes('metadata2') ? 2 : 1,
    passesDiscards: !features.includes('no_discard_passdown'),
  };
}
