// Ceph's block devices, through the system's librbd.
//
// - No call waits on the event loop, and librbd caches nothing.
// - A read never takes the lock, and never gives zeros for what has been removed.
// - An image is closed only after its last call has ended. Until then its writes may land.
// - The lock belongs to one connection. While a volume's fence sets `writesNeedLock`, no other one of the endpoint writes.
export { parseRbdUri, RBD_PARAMETERS, rbdEndpoint } from './endpoint.js';
