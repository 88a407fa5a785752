// From a URI or a file name to a device that outlives its connections.
//
// - A connection to a disk that is smaller or has another identity is never used.
// - A lost connection is reported to whoever watches the device, or else by the next flush if writes may be lost with it.
// - A file that hangs holds up only its own requests.
// - Unless multipath watches it, a device makes no new connection while a write of an old one may still land.
export {
  absoluteUri,
  endpointFor,
  iscsiLoginFor,
  isUri,
  MAX_SOCKET_PATH_BYTES,
  nvmeLoginFor,
  withoutSecrets,
} from './endpoints.js';
export { FileDevice } from './file/file-device.js';
export { AT_STOP, OpenFiles } from './file/open-files.js';
export { hasRing } from './file/ring.js';
export type { FaultSpec } from './reconnecting/fault.js';
export { DEFAULT_TIMEOUT_MS } from '../protocols/initiator/connection.js';
export { ReconnectingDevice } from './reconnecting/reconnecting-device.js';
