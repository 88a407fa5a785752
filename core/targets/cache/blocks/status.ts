// A cache does not say "Fail" or "Error" by itself, as Linux's does: at either, LVM takes the cache away with its dirty blocks.
import { SECTOR } from '../../../block/block-device.js';
import { BLOCK_BYTES } from '../../../formats/persistent-data/index.js';
import { spaced } from '../../../target-api/arguments.js';
import type { Slots } from '../tiers/index.js';
import type { CacheLine } from './table-line.js';

export interface Figures {
  /** Of the metadata device. */
  usage: string;
  slots: Pick<Slots, 'count' | 'used' | 'dirtyCount'>;
  /** Read hits and misses, write hits and misses, demotions and promotions. */
  counts: number[];
  version: number;
  isWritable: boolean;
  needsCheck: boolean;
}

/** For a cache whose metadata has not been read. Any block may be dirty. */
export function worstCase(line: CacheLine): Figures {
  const count = Math.max(1, Math.floor(line.fast.device.size / SECTOR / line.blockSectors));
  return {
    usage: `${BLOCK_BYTES / SECTOR} 0/${Math.floor(line.metadata.device.size / BLOCK_BYTES)}`,
    slots: { count, used: count, dirtyCount: count },
    counts: [0, 0, 0, 0, 0, 0],
    version: line.version,
    isWritable: false,
    needsCheck: false,
  };
}

export function cacheStatus(line: CacheLine, figures: Figures): string {
  const { used, count, dirtyCount } = figures.slots;
  const { name, retired } = line.policy;
  const features: string[] = [line.mode];
  if (figures.version > 1) features.unshift('metadata2');
  if (!line.passesDiscards || line.origin.device.traits.refusesDiscard) features.push('no_discard_passdown');
  return spaced([
    figures.usage,
    line.blockSectors,
    `${used}/${count}`,
    ...figures.counts.map((value) => value % 2 ** 32),
    dirtyCount,
    features.length,
    ...features,
    `2 migration_threshold ${line.settings.threshold}`,
    name,
    2 * retired.length,
    ...retired.flatMap((key) => [key, 0]),
    figures.isWritable ? 'rw' : 'ro',
    figures.needsCheck ? 'needs_check' : '-',
  ]);
}
