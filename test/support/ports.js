// TCP ports for programs that must be told theirs. Test files run side by side, so a port that is merely free now may be
// another's by the time that the program listens.
import net from 'node:net';

/** Below the ports that the kernel hands out. */
const LOWEST = 20_000;
const RANGE = 10_000;

function listening(address) {
  const server = net.createServer().unref();
  return new Promise((resolve) => server.on('error', () => resolve(undefined)).listen(address, () => resolve(server)));
}

/** The abstract socket keeps other tests off the port until this process ends. */
async function reserve(port) {
  if (!(await listening({ path: `\0dmstack-test-port-${port}` }))) return false;
  const server = await listening({ host: '127.0.0.1', port });
  return server !== undefined && new Promise((resolve) => server.close(() => resolve(true)));
}

/** Resolves with the first of `count` ports in a row. */
export async function reservePorts(count) {
  for (;;) {
    const first = LOWEST + Math.floor(Math.random() * (RANGE - count));
    if ((await Promise.all(Array.from({ length: count }, (_, i) => reserve(first + i)))).every(Boolean)) return first;
  }
}

export function freePort() {
  return reservePorts(1);
}
