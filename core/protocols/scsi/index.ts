// A SCSI disk over any transport of commands.
//
// - Every answer gets its verdict from the one table in `commands/verdicts.ts`, or from the rows that its maker adds.
// - A command that met a sign of another disk is not sent again before the disk has been checked.
export { ScsiDisk } from './disk.js';
export { inquire } from './commands/inquiry.js';
export { cdb, LogicalUnit, Op } from './commands/logical-unit.js';
export { listLuns, lunBytes, lunForUri, lunMeant, MAX_LUN } from './luns.js';
export type { ScsiCommand, ScsiResult, ScsiTransport } from './commands/transport.js';
export { judge } from './commands/verdicts.js';
