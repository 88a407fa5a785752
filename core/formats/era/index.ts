// The metadata of dm-era: the last era in which each block was written.
//
// - The writes of an era are a bitset, its writeset. That is archived when the era ends, and later digested into one array.
// - A block's era is the highest that the array or any writeset gives.
export { checkEras, EraReader } from './reader.js';
export { ERA_BYTES, ERA_FORMAT, type EraField, type EraSuperblock, MAX_BLOCKS } from './superblock.js';
export { EraWriter } from './writer.js';
