// One holder for each volume, enforced by its storage: RBD's exclusive lock, or a persistent reservation.
//
// - A volume is opened only while its tenure holds, and the storage is given up only after the volume has closed.
// - Nothing is taken from another holder without a command, even if that holder is dead.
// - After a tenure is lost, nothing that was written during it is sent again.
export { HeldElsewhere, type Takeover, Tenure } from './tenure.js';
export { fenceOf } from './choice.js';
export { TenureRecords } from './records.js';
