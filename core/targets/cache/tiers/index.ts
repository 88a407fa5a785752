// What `cache` and `writecache` share: slots on a fast device that stand in for blocks of an origin.
//
// - A mapping is saved only once its slot's data is durable, and a slot is reused only once its removal is saved.
// - A slot is clean only if the origin durably has all that was flushed there.
// - A flush succeeds only once every change of the mappings is saved.
// - No write is acknowledged that the origin lacks, until a restart would know that it may.
export { type Cleaning, Migrator } from './migrator.js';
export { OriginLag } from './origin-lag.js';
export { eachRun } from './runs.js';
export { TieredSession } from './session.js';
export { NONE, Slots } from './slots.js';
export { isLastingIoError, requireOwnOrigin, TieredTarget } from './target.js';
export { type Changes, type Rules, Tiers } from './tiers.js';
