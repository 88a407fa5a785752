// A host of NVMe over TCP: discovery, and controllers that each serve one namespace as a disk.
//
// - A controller has an admin queue and one I/O queue, and never recovers. After either is lost, every command fails.
// - Every answer gets its verdict from the one table in `verdicts.ts`.
// - A write is in doubt until it is answered, or until the controller has had the time to give it up (`late-writes.ts`).
export { discoverSubsystems, openSubsystem } from './discovery.js';
export { nvmeEndpoint } from './endpoint.js';
export { NVME_PARAMETERS, parseNvmeUri, refuseNvmeSecurity } from './uri.js';
