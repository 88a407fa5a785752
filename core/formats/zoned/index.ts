// The metadata of dm-zoned, and an image that behaves as a host-managed disk.
//
// - The device is cut into chunks of a zone's size. A chunk has a data zone, and if that is sequential perhaps a conventional buffer zone.
// - A bitmap for each zone says which of its blocks count. A block that counts in neither zone reads as zeros.
// - There are two sets of metadata. One is written while the other is whole, and the higher generation wins.
export { checkZoned } from './check.js';
export { DEFAULT_RESERVE, formatZoned } from './format.js';
export { ImageDisk, openZonedDisk } from './image.js';
export { UNMAPPED, ZonedMetadata } from './metadata.js';
export { BLOCK, findSets, ZONED_LEASE } from './superblock.js';
