// "dmstack restart": the daemon closes its devices, and the process becomes the code that is installed now.
//
// - Nothing is let go of before the new code has started once and accepted the configuration.
// - A request is answered once, by the old code or by the new. A command is also carried out only once.
// - No lock, lease or reservation is released in between.
// - A signal waits until the new code serves the clients.
// - A kill at any moment is as any other kill. So is an old process that takes too long to close: it goes on regardless.
export { type Carried, type CarriedSockets, type CarriedTcp, FORMAT, readCarried } from './carried.js';
export { CarriedExports } from './carried-exports.js';
export { checkAsSuccessor, isRestartCheck } from './check.js';
export { Restarter, type Service } from './restarter.js';
