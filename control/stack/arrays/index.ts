// The arrays of stack.ini: asks their portals for ports and those for disks, and gives the monitor the paths.
//
// - A path is recorded before it is used. Its name stands for one disk at one LUN of one port, and is never given to another.
// - Silence takes no path away. Only an array's answer does, or a change to stack.ini.
// - A disk that is in use keeps its last paths, unless another disk has taken their LUN.
export { Arrays } from './arrays.js';
export { rescanReport } from './report.js';
