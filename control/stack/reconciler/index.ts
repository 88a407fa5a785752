// Moves volumes and saved devices toward what the two files and the records say should exist.
//
// - Each object tries by itself, with backoff, and has a state and a reason.
// - Nothing waits for an object that it does not stand on. Building goes up from the bottom, and removal down from the top.
// - Only a first creation, or an explicit command, formats a disk.
export { RetryLoop } from './retry-loop.js';
export { Stack } from './stack.js';
export { LoopDisk } from './loop-disk.js';
export { PartitionDisk } from './loop-partitions.js';
export { type CarriedStack, lostAtRestart, notBack } from './carried-stack.js';
