// Our devices as files: a FUSE server, in a process of its own so that it outlives the daemon.
//
// - It caches no data, so two descriptors never see different bytes.
// - A lookup sees every change that the daemon had made when it began.
// - An open file holds its device open. After a restart it goes on with that same device, or fails.
// - Writes that a restart may have lost fail the next fsync.
export { stopGently } from './gentle-stop.js';
export { DaemonView } from './daemon-view.js';
export { isServer, startServer } from './launch.js';
export { type Namespace, namespaceObstacle, planNamespace } from './namespace.js';
export { type OpenDisk, OpenDisks } from './open-disks.js';
