// Our devices as the kernel's block devices, through ublk. Each has a server process, which outlives the daemon.
//
// - Requests wait while the daemon is away. The kernel holds them while the server is, and then sends them again.
// - Each server of a device gives the daemon the same name, so it hears of the losses that the one before it would have.
export { hasUblk, UblkControl } from './control.js';
