// One holder for each volume, enforced by its storage: RBD's exclusive lock, or a persistent reservation.
//
// - A volume is opened only while its reservation holds, and the storage is given up only after the volume has closed.
// - Nothing is taken from another holder without a command, even if that holder is dead.
// - A restart gives nothing up: where a lock ends with its connection, the storage is marked as kept first.
// - After a reservation is lost, nothing that was written under it is sent again.
export { HeldElsewhere, Reservation, type ReservationSite, SharedKey, type Takeover } from './reservation.js';
export { ReservationRecords } from './records.js';
