import type { TargetType } from '../target-api/target.js';
import { cache, writecache } from './cache/index.js';
import { crypt } from './crypt/index.js';
import { delay } from './delay.js';
import { dust } from './dust.js';
import { era } from './era/index.js';
import { error } from './error.js';
import { flakey } from './flakey.js';
import { integrity } from './integrity/index.js';
import { linear } from './linear.js';
import { logWrites } from './log-writes/index.js';
import { multipath } from './multipath/index.js';
import { mirror, raid } from './raid/index.js';
import { snapshot, snapshotMerge, snapshotOrigin } from './snapshot/index.js';
import { striped } from './striped.js';
import { regionSwitch } from './switch/index.js';
import { thin, thinPool } from './thin/index.js';
import { unstriped } from './unstriped.js';
import { vdo } from './vdo/index.js';
import { verity } from './verity/index.js';
import { zero } from './zero.js';
import { zoned } from './zoned/index.js';

export { DISK_TARGET, diskTarget, type VolumeDevice, volumeOf } from './vdo/index.js';

export const TARGET_TYPES: ReadonlyMap<string, TargetType> = new Map(
  [
    linear,
    zero,
    error,
    delay,
    flakey,
    multipath,
    vdo,
    striped,
    unstriped,
    regionSwitch,
    crypt,
    verity,
    snapshot,
    snapshotOrigin,
    snapshotMerge,
    logWrites,
    thinPool,
    thin,
    raid,
    mirror,
    integrity,
    dust,
    cache,
    writecache,
    era,
    zoned,
  ].map((type) => [type.name, type]),
);
