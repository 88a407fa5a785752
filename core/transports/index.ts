// From a URI or a file name to a device that outlives its connections.
//
// - A connection to a disk that is smaller or has another identity is never used.
// - A lost connection is reported to whoever watches the device. Only the write guard writes to one.
// - A file that hangs holds up only its own requests.
export { endpointFor, MAX_SOCKET_PATH_BYTES } from './endpoints.js';
export {
  nameOfPortal,
  nameOfRoute,
  type Portal,
  portalFor,
  type Route,
  routesTo,
  splitDiskUri,
  uriOfDisk,
} from './portals.js';
export { absoluteUri, isUri, requireWholeUris, withoutSecrets, withoutSecretsOf } from './uri.js';
export { portalOf } from './server-name.js';
export { FileDevice } from './file/file-device.js';
export { filesOutOfReach, inheritFiles, keepFiles, type KeptFile } from './file/kept-files.js';
export { OpenFiles } from './file/open-files.js';
export { GuardedDisk } from './reconnecting/guarded-disk.js';
export { LoneDisk } from './reconnecting/lone-disk.js';
export type { FaultSpec } from './reconnecting/fault.js';
export { DEFAULT_TIMEOUT_MS } from '../protocols/initiator/connection.js';
export { ReconnectingDevice } from './reconnecting/reconnecting-device.js';
