import type { Environment } from '../../runtime/environment.js';
import { StackError } from '../../runtime/errors.js';
import type { Lease } from '../../formats/ownership/lease.js';
import { FrameReader } from '../io/frame-reader.js';
import { Health } from '../log/health.js';
import { Log } from '../log/log.js';
import { Maps } from '../maps/maps.js';
import { Space } from '../maps/space.js';
import { readUsage } from '../maps/usage.js';
import type { Codecs } from '../packing/codecs.js';
import { BLOCK, damaged } from '../records/layout.js';
import { rememberedFlush } from '../records/progress.js';
import { type FoundSuperblock, randomId, type Superblock } from '../records/superblock.js';
import { Checkpointer } from '../upkeep/checkpointer.js';
import { readTail, replay, type Tail } from './recovery.js';

export interface LoadOptions {
  environment: Environment;
  codecs: Codecs;
  cacheBytes: number;
  /** For the offline tools: damage is noted, and neither stops the load nor makes the volume read-only. */
  salvage: boolean;
}

/** A volume as recovered into memory. Loading it writes nothing. */
export interface VolumeState {
  found: FoundSuperblock;
  tail: Tail;
  usageLost: boolean;
  health: Health;
  log: Log;
  maps: Maps;
  space: Space;
  frames: FrameReader;
  checkpointer: Checkpointer;
}

export async function loadState(lease: Lease, found: FoundSuperblock, options: LoadOptions): Promise<VolumeState> {
  const { environment, codecs, salvage } = options;
  const { device } = lease;
  const superblock = found.newest;
  if (device.size < superblock.physicalBlocks * BLOCK) {
    throw new StackError(
      'EIO',
      `the volume needs ${superblock.physicalBlocks * BLOCK} bytes, but its device has shrunk to ${device.size}`,
    );
  }
  const health = new Health(environment.log);
  const onDamage = (what: string): void => void (salvage || health.makeReadOnly(damaged(what).message));
  const log = new Log(lease, superblock, health);
  const maps = new Maps(log, superblock, options.cacheBytes, onDamage);

  const { usagePlace: place, usageLength: length, usageChecksum: checksum } = superblock;
  const usageBlobs = await readUsage(log, { place, length, checksum });
  if (!usageBlobs) onDamage('its table of used space');
  await maps.open();

  const tail = await readTail(log, device, superblock, rememberedFlush(lease.facts, superblock));
  // Which blocks the missing records changed is unknown, so any read could give out-of-date bytes.
  if (tail.flushedRecordsMissing && !salvage) throw damaged("a flushed part of the volume's journal");
  await replay(tail, maps, environment.clock);

  const last = tail.replayable.at(-1);
  // A record rebuilt from the next one's copy of its directory has no known end, so the journal leaves the rest of its segment alone.
  log.journal.resumeAt(last ? (last.end ?? 0) : superblock.journalEnd);
  if (superblock.journalEnd !== 0) log.segments.claim(log.segments.indexOf(superblock.journalEnd - 1));
  log.moved.resumeAt(superblock.movedEnd);
  log.pages.resumeAt(superblock.pagesEnd);

  const frames = new FrameReader(log, maps, codecs);
  const checkpointer = new Checkpointer(superblock, usageBlobs ?? [], log, maps, health, environment.clock, () =>
    frames.groups.clear(),
  );
  return { found, tail, usageLost: !usageBlobs, health, log, maps, space: new Space(log, maps), frames, checkpointer };
}

export function newEpoch(environment: Environment): number {
  return randomId(environment.random);
}

/** Starts a new epoch with a checkpoint. From then on no record of an earlier one can be replayed. It may be tried again. */
export async function takeOver(state: VolumeState, epoch: number, changes: Partial<Superblock>): Promise<void> {
  const { log, found } = state;
  // What we recovered from may be only in a cache, or only in some copies. Settle it before reusing anything.
  await log.flush();
  if (!found.unanimous && log.epoch !== epoch) await log.writeSuperblock(found.newest);
  log.epoch = epoch;
  await state.checkpointer.run(changes);
}
