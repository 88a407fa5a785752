// Which of the blocks that the metadata lists still count, given what has become of the other two devices.
import { factsOf } from '../../../block/handle.js';
import type { Landmark } from '../../../block/landmarks.js';
import {
  CACHE_FORMAT,
  type CacheContents,
  type CacheSuperblock,
  hasCrashedClean,
  landmarksIn,
  landmarksNeeded,
  landmarksOnFast,
  notTheFastDevice,
} from '../../../formats/cache/index.js';
import { invalid } from '../../../runtime/errors.js';
import { type OriginFacts, originIdOf } from '../../../target-api/origin-facts.js';
import type { TargetContext } from '../../../target-api/target.js';
import { requireOwnOrigin } from '../tiers/index.js';
import { mayBeReused } from './eviction.js';
import { differsFromOrigin } from './sample.js';
import type { CacheLine } from './table-line.js';

export function fastIdOf(metadataId: string): string {
  return `blocks of the ${metadataId}`;
}

function swapped(): Error {
  return invalid('the devices are not in the order that this cache was made with; give metadata, fast device, origin');
}

/** Call before formatting. */
export function requireNoSwapWithMetadata({ metadata, fast, origin }: CacheLine): void {
  const [formerRole, ...others] = [metadata, fast, origin].map(({ device }) => factsOf(device).known.id);
  if (others.some((id) => id && (formerRole === fastIdOf(id) || formerRole === originIdOf(id)))) throw swapped();
}

/** Decides about one cache's contents, and takes out of them what does not count. It writes nothing. */
export class Trust {
  /** Those of the fast device that are right. */
  landmarks: Landmark[] = [];
  /** Blocks that were dropped only because of a crash, and are worth fetching again. */
  evicted: Float64Array = new Float64Array();

  constructor(
    private readonly line: CacheLine,
    private readonly origin: OriginFacts,
    private readonly context: TargetContext,
  ) {}

  async review(superblock: CacheSuperblock, contents: CacheContents): Promise<void> {
    const { origin, context } = this;
    const found = CACHE_FORMAT.stampOf(superblock);
    if (found.id && factsOf(this.line.fast.device).known.id === originIdOf(found.id)) throw swapped();
    if (hasCrashedClean(superblock)) this.evicted = await contents.drop('all');
    requireOwnOrigin(origin, found, contents.dirty.includes(1), context);
    await this.reviewFast(superblock, contents);
    const { metadata, fast } = this.line;
    if (await mayBeReused(factsOf(metadata.device).known, found, landmarksIn(superblock), fast.device)) {
      await contents.drop('all');
      context.log.warn('the metadata is older than the blocks on the fast device, so the cache starts empty');
    }
    if ((await contents.count('clean')) === 0) return;
    if (origin.hasChanged(found) || (await this.sampleDiffers(contents))) {
      await contents.drop('clean');
      context.log.warn('the origin may have changed without the cache, so its clean blocks are dropped');
    }
  }

  private async reviewFast(superblock: CacheSuperblock, contents: CacheContents): Promise<void> {
    const { line, origin, context } = this;
    const recorded = landmarksIn(superblock);
    const landmarks = await landmarksOnFast(recorded, line.fast.device, landmarksNeeded(superblock));
    const isReplaced = factsOf(line.fast.device).known.isBlank;
    if (landmarks && (landmarks.length > 0 || !isReplaced)) {
      this.landmarks = landmarks;
      return;
    }
    if (await this.isFastGivenAsOrigin(recorded))
      throw origin.facts.refuse('the origin holds the cached blocks, and the fast device does not');
    const isDirty = contents.dirty.includes(1);
    if (isDirty && !origin.isAccepted) throw notTheFastDevice();
    await contents.drop('all');
    const lost = isDirty ? ', and its dirty blocks are given up' : '';
    context.log.warn(`the fast device is not the one that it was, so the cache starts empty${lost}`);
  }

  /** A cache may hold the origin's blocks at their own offsets, so the facts are asked first. */
  private async isFastGivenAsOrigin(recorded: Landmark[]): Promise<boolean> {
    const { line, origin, context } = this;
    if (context.known || origin.isAccepted || origin.isDescribed) return false;
    return ((await landmarksOnFast(recorded, line.origin.device, 'all'))?.length ?? 0) > 0;
  }

  /** After a restart, a difference may also mean an older copy of the origin, which the cache would then not hide. */
  private async sampleDiffers(contents: CacheContents): Promise<boolean> {
    const { line, origin, context } = this;
    const isNew = context.isComingUp() || !origin.facts.isUnbroken;
    if (!isNew || !(await differsFromOrigin(contents, line))) return false;
    if (!context.known || line.mode === 'passthrough') return true;
    throw origin.facts.refuse(
      'the origin differs from the clean blocks of its cache, so one of them was changed or put back',
    );
  }
}
