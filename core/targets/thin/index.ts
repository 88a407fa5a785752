// The `thin-pool` and `thin` targets.
//
// - A block is mapped only after it is filled, and a commit comes only after the data device was flushed.
// - A freed block gets a new owner only after the commit that freed it, and after every request to it has ended.
// - A failure that will pass stalls the pool. Any other takes it back to its last commit, read-only.
import { SECTOR } from '../../block/block-device.js';
import { factsOf } from '../../block/handle.js';
import { BLOCK_BYTES, BlockManager, MAX_DATA_BLOCKS } from '../../formats/persistent-data/index.js';
import { findSuperblock, isBlockSize, MAX_BLOCK_SECTORS, MIN_BLOCK_SECTORS } from '../../formats/thin/index.js';
import { savedLater } from '../../runtime/dropped.js';
import { at, invalid, StackError } from '../../runtime/errors.js';
import type { KeptState, LowerDevice, TargetContext, TargetType, Use } from '../../target-api/target.js';
import { blankAndReadOnly, FEATURES, Pool, type PoolSettings, requireBlockSize } from './pool.js';
import { deviceId, type PoolProgress, PoolTarget } from './pool-target.js';
import { ThinTarget } from './thin-target.js';

const MIN_METADATA_BYTES = 64 * BLOCK_BYTES;
const READERS: Use = { sharedAs: 'thin metadata', writes: false };

/** Where tables of other devices find the pool that a device is, or is used by. */
class Slot implements KeptState {
  pool: Pool | undefined;
  owner: string | undefined;
  async close(): Promise<void> {}
}

function slotOf(context: TargetContext, role: 'pool' | 'part', number: string): Slot {
  return context.share(`thin ${role} ${number}`, () => new Slot());
}

async function openPart(context: TargetContext, name: string, bytes: number, use?: Use): Promise<LowerDevice> {
  const lower = await context.open(name, bytes, use);
  const slot = slotOf(context, 'part', lower.number);
  if ((slot.owner ??= context.deviceNumber) !== context.deviceNumber)
    throw new StackError('EBUSY', `${name} belongs to the pool ${slot.owner}`);
  return lower;
}

async function requireUsable({ device }: LowerDevice, sectors: number, readOnly: boolean): Promise<void> {
  const superblock = await findSuperblock(new BlockManager(device));
  if (!superblock && readOnly) throw blankAndReadOnly();
  requireBlockSize(superblock, sectors);
}

export const thinPool: TargetType = {
  name: 'thin-pool',
  version: [1, 23, 0],
  usage: 'METADATA DATA BLOCK_SECTORS LOW_WATER_BLOCKS [COUNT FEATURE...]',
  ownsDevice: true,
  async create(args, context) {
    const metadataName = args.word('metadata device');
    const dataName = args.word('data device');
    const sectors = args.integer('block size', MIN_BLOCK_SECTORS, MAX_BLOCK_SECTORS);
    if (!isBlockSize(sectors)) throw invalid(`the block size is ${sectors}; it must be a multiple of 128 sectors`);
    const lowWater = args.integer('low water mark');
    const features = new Set<(typeof FEATURES)[number]>();
    for (const words = args.options(FEATURES.length); words.remaining > 0;)
      features.add(words.choice('feature', FEATURES));
    if (context.readOnly) throw invalid('its table cannot be read-only; use the feature read_only');
    const dataBlocks = Math.floor(context.length / SECTOR / sectors);
    if (dataBlocks > MAX_DATA_BLOCKS) throw invalid('a pool has at most 2^32 blocks; use larger ones');
    const readOnly = features.has('read_only');
    const metadata = await openPart(context, metadataName, MIN_METADATA_BYTES, readOnly ? READERS : 'metadata');
    const data = await openPart(context, dataName, context.length);
    if (metadata.number === data.number) throw invalid('the metadata and the data must be two devices');

    const facts = factsOf(metadata.device);
    const settings: PoolSettings = {
      dataBlocks,
      lowWater,
      features,
      facts,
      raiseEvent: () => context.raiseEvent(),
      save: () => void context.save().catch(savedLater),
    };
    const pool = context.keep('pool', () => new Pool({ metadata, data }, sectors * SECTOR, settings, context));
    if (pool.lowers.metadata.number !== metadata.number || pool.lowers.data.number !== data.number)
      throw invalid("a reload cannot change a pool's devices; reload a linear device below it instead");
    if (pool.blockBytes !== sectors * SECTOR) throw invalid("a pool's block size cannot change");
    if (pool.settings.features.has('ignore_discard') !== features.has('ignore_discard'))
      throw invalid('a reload cannot add or remove ignore_discard');
    if (!pool.store.metadata && !pool.hasFailed && !metadata.device.obstacle)
      await requireUsable(metadata, sectors, readOnly).catch((error) => Promise.reject(at(metadataName, error)));
    slotOf(context, 'pool', context.deviceNumber).pool = pool;
    // Which blocks were still to be discarded is not recorded.
    if ((context.known?.settings as PoolProgress | undefined)?.isTrimDue) pool.trimmer.add(0, dataBlocks, dataBlocks);
    return new PoolTarget(pool, settings);
  },
};

export const thin: TargetType = {
  name: 'thin',
  version: [1, 23, 0],
  usage: 'POOL DEVICE_ID [ORIGIN]',
  async create(args, context) {
    const poolName = args.word('pool');
    const id = deviceId(args);
    const originName = args.remaining > 0 ? args.word('origin') : undefined;
    args.finish();
    const { number } = await context.open(poolName, 0, { sharedAs: 'thin devices', writes: true });
    const { pool } = slotOf(context, 'pool', number);
    if (!pool) throw invalid(`${poolName} is not a thin-pool`);
    const origin =
      originName === undefined
        ? undefined
        : await context.open(originName, 0, { sharedAs: 'thin origin', writes: false });
    if (origin?.number === number) throw invalid('the pool cannot be the origin');
    const { known } = context;
    const creation = known?.isAccepted ? undefined : (known?.settings as string | undefined);
    // One that comes back may find its pool suspended.
    if (!known) pool.requireRunning();
    const target = new ThinTarget(pool, pool.openThin(id), number, origin, creation);
    try {
      if (!known) await target.prepare();
    } catch (error) {
      target.close();
      throw error;
    }
    return target;
  },
};
