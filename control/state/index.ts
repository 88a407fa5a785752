// The records in the state folder: saved tables, volumes, facts about disks, and which disk was where.
//
// - A change is in its file before it takes effect. A file is always wholly old or wholly new.
// - A file that may differ from memory is written again until that succeeds.
// - A file that cannot be understood is left as it is.
export { type CarriedKey, CarriedKeys, keysOf } from './carried-keys.js';
export { DiskMemory, keyOf } from './disk-memory.js';
export type { FollowedDisk } from './followed-disk.js';
export { withSeals } from './seals.js';
export { FactFile } from './fact-file.js';
export { type FoundPath, FoundPaths, type FoundRecord } from './found-paths.js';
export { Life, type Stage } from './life.js';
export { survey } from './recognition.js';
export { RecordFolder } from './record-folder.js';
export { SystemIds } from './system-ids.js';
export { differenceBetween } from './same-disk.js';
export {
  isBare,
  isNameReused,
  isPathName,
  awayLowers,
  describeDevice,
  describeLower,
  describeTable,
  lowersOf,
  presentName,
  MAPPED_PREFIX,
  mappedLower,
  NotYet,
  openLower,
  originsOf,
  requestFor,
  type SavedDevice,
  type SavedLower,
  type SavedTable,
} from './saved-device.js';
export { type CarriedRecords, SavedTables, type Slot } from './saved-tables.js';
export { VolumeRecords } from './volume-records.js';
