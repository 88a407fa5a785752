// How to make a device of each registered target. One whose usage has only the words of SAMPLES needs no recipe.
import assert from 'node:assert/strict';
import { TARGET_TYPES } from '../../dist/core/targets/index.js';
import { formatImage } from '../support/targets.js';

/** `below` is a device of the kind under test, and `disk` a bare one. Both take a number of sectors. */
const SAMPLES = {
  DEVICE: ({ below }, sectors) => below(sectors),
  ORIGIN: ({ below }, sectors) => below(sectors),
  METADATA: ({ disk }) => disk(4096),
  LOG_DEVICE: ({ disk }, sectors) => disk(4 * sectors + 16_384),
  OFFSET: () => 0,
  MS: () => 1,
  UP_SECONDS: () => 86_400,
  DOWN_SECONDS: () => 0,
  BLOCK_BYTES: () => 512,
  BLOCK_SECTORS: () => 128,
};

const RECIPES = {
  striped: async ({ below }, sectors) => `2 8 ${await below(sectors / 2)} 0 ${await below(sectors / 2)} 0`,
  unstriped: async ({ below }, sectors) => `2 8 1 ${await below(2 * sectors)} 0`,
  switch: async ({ below }, sectors) => `2 8 0 ${await below(sectors)} 0 ${await below(sectors)} 0`,
  multipath: async ({ below }, sectors) => `1 queue_if_no_path 0 1 1 round-robin 0 1 1 ${await below(sectors)} 1`,
  crypt: async ({ below, random }, sectors) =>
    `aes-xts-plain64 ${random.bytes(32).toString('hex')} 0 ${await below(sectors)} 0 3 sector_size:4096 no_read_workqueue no_write_workqueue`,
  snapshot: async ({ below, disk }, sectors) => `${disk(sectors)} ${await below(sectors + 1024)} P 8`,
  'snapshot-merge': async ({ below, disk }, sectors) => `${await below(sectors)} ${disk(1024)} P 8`,
  'thin-pool': async ({ below, disk }, sectors) => `${disk(2048)} ${await below(sectors)} 128 0`,
  async thin(parts, sectors) {
    const pool = await parts.create(`0 ${sectors} thin-pool ${await RECIPES['thin-pool'](parts, sectors)}`);
    await parts.message(pool, 'create_thin 1');
    return `${pool} 1`;
  },
  raid: async ({ below, disk }, sectors) =>
    `raid1 2 0 nosync 2 ${disk(64)} ${await below(sectors)} ${disk(64)} ${await below(sectors)}`,
  mirror: async ({ below, disk }, sectors) =>
    `disk 3 ${disk(128)} 256 nosync 2 ${await below(sectors)} 0 ${await below(sectors)} 0 2 handle_errors keep_log`,
  integrity: async ({ below, disk }, sectors) =>
    `${await below(sectors)} 0 - J 5 internal_hash:crc32c recalculate block_size:4096 journal_sectors:400 meta_device:${disk(2048 + sectors / 256)}`,
  cache: async ({ below, disk }, sectors) => `${disk(2048)} ${disk(256)} ${await below(sectors)} 64 1 writeback smq 0`,
  writecache: async ({ below, disk }, sectors) => `s ${await below(sectors)} ${disk(160)} 4096 0`,
  vdo: async ({ below }) => `V4 ${await below(131_072)} 16384 4096 32768 16380`,
};

/** They hold no write: one is read-only, and the others have no disk. */
const WITHOUT_WRITES = ['verity', 'zero', 'error'];

export function targetsWithWrites() {
  return [...TARGET_TYPES.keys()].filter((type) => !WITHOUT_WRITES.includes(type));
}

async function fromUsage(type, parts, sectors) {
  const words = [];
  for (const word of TARGET_TYPES.get(type).usage.split('[')[0].trim().split(' ')) {
    assert(SAMPLES[word], `the contract test does not know the word ${word} of ${type}; give it a sample or a recipe`);
    words.push(await SAMPLES[word](parts, sectors));
  }
  return words.join(' ');
}

/** The table of a device of that type, with at least so many sectors. */
export async function tableOf(type, parts, wanted) {
  const sectors = 256 * Math.ceil(wanted / 256);
  if (type === 'zoned') {
    const conventional = 8 + Math.ceil(sectors / 640);
    const lower = await parts.below(sectors + 128 * (conventional + 8));
    return `0 ${await parts.using(lower, (device) => formatImage(device, conventional))} zoned ${lower}`;
  }
  return `0 ${sectors} ${type} ${await (RECIPES[type]?.(parts, sectors) ?? fromUsage(type, parts, sectors))}`;
}
