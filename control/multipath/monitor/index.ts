// What multipathd does: it checks paths, groups them into maps, reinstates them and fails back.
//
// - It changes devices only through the commands that dmsetup also has.
// - A path of a map carries requests only on a connection that was shown to lead to the map's disk.
// - A path is in at most one map.
// - The changes to one map run one at a time, under its `turn`. No map waits for another's paths.
// - The live table is the truth, and no copy of it is kept. A map that somebody has replaced is left alone.
export {
  bestGroup,
  featuresOf,
  GROUPING_POLICIES,
  groupPaths,
  groupPriority,
  handlerOf,
  isMarginal,
  type MapStatus,
  type PathGroup,
  policyOf,
} from './maps/map-table.js';
export { emptyStatistics, MultipathMap } from './maps/map.js';
export { diskOfMap } from '../../../core/guard/index.js';
export { loadNameFiles, parseReservationKey, placeNameFile, type ReservationKey } from './maps/name-files.js';
export type { Registration } from './maps/registration.js';
export { Monitor } from './monitor.js';
export type { CarriedMonitor } from './carried-monitor.js';
export { type CheckState, FAILED_BY_COMMAND } from './paths/condition.js';
export { Path } from './paths/path.js';
export { prioritizerOf } from './paths/priority.js';
export { mapItems, pathItems } from './status.js';
export { partitionPrefix } from './maps/partitions.js';
