// Keeps two writers on one host off one volume, pool or snapshot store, even if they reach it by different paths.
// A writer listens on an abstract socket named after its epoch. A copy of its image has the same epoch, so a newcomer
// asks the listener to change its header, and looks whether its own device changed.
import net from 'node:net';
import { coalesced } from './async.js';
import { codeOf } from './errors.js';

const ANSWER_TIMEOUT_MS = 5000;
const SOCKET_NAME_BYTES = 107;
const PROVEN = 'y';

export interface HostClaims {
  /** Resolves with a function that gives the claim up, or with nothing if somebody else has it. */
  take(epoch: string, prove: () => Promise<void>): Promise<(() => void) | undefined>;
  /** Asks the holder to change its header. */
  challenge(epoch: string): Promise<'no holder' | 'proven' | 'no proof'>;
}

/** For a writer whose predecessor can do no harm, though it may be frozen with its claim. */
export function unchallenged(claims: HostClaims): HostClaims {
  return { take: (epoch, prove) => claims.take(epoch, prove), challenge: async () => 'no holder' };
}

/** Padded here, because Node's versions differ on whether they pad. */
function socketName(epoch: string): string {
  return `\0${`dmstack-${epoch}`.padEnd(SOCKET_NAME_BYTES, '-')}`;
}

export const hostClaims: HostClaims = {
  take(epoch, prove) {
    const proveOnce = coalesced(prove);
    const server = net.createServer((socket) => {
      socket.on('error', () => socket.destroy()).unref();
      proveOnce().then(
        () => socket.end(PROVEN),
        () => socket.destroy(),
      );
    });
    server.maxConnections = 16;
    return new Promise((resolve) => {
      // Where abstract sockets are not allowed, the file lock and the superblock check remain.
      server.on('error', (error) => resolve(codeOf(error) === 'EADDRINUSE' ? undefined : () => undefined));
      server.listen(socketName(epoch), () => resolve(() => void server.close())).unref();
    });
  },

  challenge(epoch) {
    return new Promise((resolve) => {
      const socket = net.connect(socketName(epoch)).setTimeout(ANSWER_TIMEOUT_MS, () => socket.destroy());
      socket.on('data', () => resolve('proven'));
      socket.on('error', (error) => resolve(codeOf(error) === 'ECONNRESET' ? 'no proof' : 'no holder'));
      socket.on('close', () => resolve('no proof'));
    });
  },
};
