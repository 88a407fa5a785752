// Our devices as the kernel's block devices, through ublk. Each has a server process, which outlives the daemon.
//
// - Requests wait while the daemon is away. The kernel holds them while the server is, and then sends them again.
// - Writes that a killed daemon had not flushed are written again. If the server has lost them too, the next flush fails.
export { hasUblk, UblkControl } from './control.js';
