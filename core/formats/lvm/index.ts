// LVM's metadata, which is only ever read: the label of a physical volume, the text of its group, and the tables that follow.
//
// - Nothing is believed without its checksum, and no size on the disk is followed without a bound.
// - What cannot be read is unknown. Only a disk that answers can show that something is gone.
export { type Group, isInternal, parseUuid, snapshotsOf } from './group.js';
export { type PhysicalVolume, readPhysicalVolume } from './label.js';
export { disagreement, type LoadedTable } from './tables.js';
