// Reads a disk that Linux's dm-vdo wrote.
//
// - It never writes. After a crash, the recovery journal is replayed into memory.
// - Every size and pointer is checked against the disk, and a request reads a bounded number of pages.
// - dm-vdo has no checksums of data or of its map, so damage there is found only where it breaks the format.
export { isDmVdo, requireNoDmVdoRemains } from './layout.js';
export { DmVdo } from './volume.js';
