// NBD: its codec, our server and our client.
//
// - The server answers a request only when the device has, and reads no further while a client has too much in flight.
// - The client never forgets a write that it has given up on: it keeps the socket until the server has answered or hung up.
// - ESHUTDOWN is about one connection, and is never passed from the client to the server's own clients.
export { nbdEndpoint } from './client/endpoint.js';
export { DEFAULT_PORT } from './codec/protocol.js';
export { clientTls, type ServerTls, serverTls } from './codec/tls.js';
export type { DirtyBitmaps, Exports, OpenExport } from './server/exports.js';
export { createNbdServer, type NbdServer } from './server/server.js';
