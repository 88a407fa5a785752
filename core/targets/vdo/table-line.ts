import { SECTOR } from '../../block/block-device.js';
import { BLOCK, type Compression, parseCompressionType, requireValidSizes, type Sizes } from '../../volume/index.js';
import { invalid } from '../../runtime/errors.js';
import { Arguments } from '../../target-api/arguments.js';
import { MAPPED_MAJOR } from '../../target-api/names.js';
import type { LowerDevice, TargetContext } from '../../target-api/target.js';

export const MAX_ERA_LENGTH = 16_380;

/** Kernel thread counts and limits: checked and echoed, with no effect here. */
const INERT_RANGES = {
  maxDiscard: [1, 2 ** 32 - 1],
  cpu: [1, 100],
  ack: [0, 100],
  bio: [1, 100],
  bioRotationInterval: [1, 1024],
  hash: [0, 100],
  logical: [0, 60],
  physical: [0, 16],
} as const;
/** What older versions have after the era length. Linux skips these too. */
const RETIRED_WORDS = { V2: ['RAID 5 mode', 'write policy', 'pool name'], V3: ['write policy'], V4: [] };
const KEYS = [
  'deduplication',
  'compression',
  'compressionType',
  ...(Object.keys(INERT_RANGES) as (keyof typeof INERT_RANGES)[]),
] as const;

export interface VdoLine extends Sizes {
  storage: LowerDevice;
  cacheBlocks: number;
  eraLength: number;
  deduplication: boolean;
  compression: boolean;
  compressionType: Compression;
  /** Set for LVM's version of the line, since LVM also extends a pool that is not active. */
  growsAtOnce: boolean;
  /** As it was given, with the device as its number. */
  savedText: string;
  /** The same, with LVM's name for the device in LVM's line. It reloads a table that it does not recognize. */
  text: string;
}

export async function readVdoLine(input: Arguments, context: TargetContext): Promise<VdoLine> {
  const words = input.rest();
  const args = new Arguments(words);
  const version = args.choice('table version', ['V2', 'V3', 'V4']);
  const deviceName = args.word('storage device');
  if (context.length % BLOCK !== 0) throw invalid(`the length must be a multiple of ${BLOCK / SECTOR} sectors`);
  const sizes = { logicalBlocks: context.length / BLOCK, physicalBlocks: args.integer('number of physical blocks') };
  requireValidSizes(sizes);
  args.choice('minimum I/O size', ['512', '4096']);
  const cacheBlocks = args.integer('map cache size', 1, 2 ** 32 - 1);
  const eraLength = args.integer('era length', 1, MAX_ERA_LENGTH);
  for (const name of RETIRED_WORDS[version]) args.word(name);
  const options = readOptions(args);
  const storage = await context.open(deviceName, sizes.physicalBlocks * BLOCK);
  const isOfLvm = version === 'V2';
  const shownName = isOfLvm ? storage.number.replace(new RegExp(`^${MAPPED_MAJOR}:`), '/dev/dm-') : storage.number;
  const savedText = words.with(1, storage.number).join(' ');
  const text = words.with(1, shownName).join(' ');
  return { ...sizes, ...options, storage, cacheBlocks, eraLength, growsAtOnce: isOfLvm, savedText, text };
}

function readOptions(args: Arguments): Pick<VdoLine, 'deduplication' | 'compression' | 'compressionType'> {
  const options = { deduplication: true, compression: false, compressionType: parseCompressionType('lz4') };
  const inert = new Map<string, number>();
  while (args.remaining > 0) {
    const key = args.choice('option', KEYS);
    if (key === 'deduplication' || key === 'compression')
      options[key] = args.choice(`value of ${key}`, ['on', 'off']) === 'on';
    else if (key === 'compressionType') options.compressionType = parseCompressionType(args.word('compression type'));
    else inert.set(key, args.integer(`value of ${key}`, ...INERT_RANGES[key]));
  }
  if (new Set(['hash', 'logical', 'physical'].map((key) => !inert.get(key))).size > 1) {
    throw invalid('hash, logical and physical must be all zero or all non-zero');
  }
  return options;
}
