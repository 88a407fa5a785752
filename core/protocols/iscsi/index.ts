// An iSCSI initiator: login, discovery, and sessions that carry SCSI commands.
//
// - A session has one connection and never recovers. After it is lost, every command fails.
// - A write is in doubt until it is answered, its abort is confirmed, or an ordered command of a later session has ended.
// - A session id is not used again while its session has writes in doubt, except to get that proof.
export { discoverTargets, openTarget } from './discovery.js';
export { iscsiEndpoint } from './endpoint.js';
export { encodeKeys, Field, FINAL, HEADER_BYTES, newHeader, Opcode, opcodeOf } from './pdu.js';
export { ISCSI_PARAMETERS, parseIscsiUri } from './uri.js';
