// The only file that uses what Node keeps private: a socket's handle. With it, a wire reads and writes in its callers'
// own buffers. A check at the start decides whether that works in this Node; if not, wires copy through the public streams.
import { randomBytes } from 'node:crypto';
import { once } from 'node:events';
import { writeSync } from 'node:fs';
import net from 'node:net';

const CHECK_MS = 2000;

type WithHandle = net.Socket & { _handle: { fd?: number; writeQueueSize: number } | null };

function rawDescriptorOf(socket: net.Socket | net.Server): number | undefined {
  const fd = (socket as WithHandle)._handle?.fd;
  return typeof fd === 'number' && fd >= 0 ? fd : undefined;
}

function rawTakeOver(accepted: net.Socket, onread: net.OnReadOpts): net.Socket {
  const handle = (accepted as WithHandle)._handle;
  (accepted as WithHandle)._handle = null;
  accepted.destroy();
  return new net.Socket({
    handle,
    readable: true,
    writable: true,
    allowHalfOpen: true,
    onread,
  } as net.SocketConstructorOpts);
}

/** Sends one byte through the descriptor of a socket, and receives it on one that was taken over. */
async function works(): Promise<boolean> {
  const server = net.createServer({ pauseOnConnect: true });
  const sockets: net.Socket[] = [];
  let timer: NodeJS.Timeout | undefined;
  try {
    const path = `\0dmstack-check-${randomBytes(8).toString('hex')}`;
    await once(server.listen(path), 'listening');
    const client = net.connect(path);
    sockets.push(client);
    const [[accepted]] = (await Promise.all([once(server, 'connection'), once(client, 'connect')])) as [
      [net.Socket],
      unknown,
    ];
    sockets.push(accepted);
    return await new Promise<boolean>((resolve) => {
      timer = setTimeout(() => setImmediate(resolve, false), CHECK_MS);
      const buffer = Buffer.alloc(1);
      const taken = rawTakeOver(accepted, {
        buffer,
        callback: () => {
          resolve(buffer[0] === 7);
          return false;
        },
      });
      sockets.push(taken.on('error', () => resolve(false)));
      if (rawDescriptorOf(taken) === undefined) resolve(false);
      else writeSync(rawDescriptorOf(client)!, Buffer.from([7]));
    });
  } catch {
    return false; // The portable way is used, and the daemon says so.
  } finally {
    clearTimeout(timer);
    server.close();
    for (const socket of sockets) socket.destroy();
  }
}

let check: Promise<boolean> | undefined;
let isUsable = false;

/** Resolves with whether raw sockets are used. Until it has, the functions below find nothing. */
export function checkRawSockets(): Promise<boolean> {
  return (check ??= (async () => (isUsable = process.env.DMSTACK_SOCKETS !== 'portable' && (await works())))());
}

export function descriptorOf(socket: net.Socket | net.Server): number | undefined {
  return isUsable ? rawDescriptorOf(socket) : undefined;
}

/** How many bytes Node has been given, and has yet to give to the kernel. */
export function queuedBytesOf(socket: net.Socket): number {
  return isUsable ? ((socket as WithHandle)._handle?.writeQueueSize ?? 0) : 0;
}

/** Node offers `onread` only on sockets that we construct. `accepted` must not have been read yet. */
export function takeOver(accepted: net.Socket, onread: net.OnReadOpts): net.Socket | undefined {
  return isUsable ? rawTakeOver(accepted, onread) : undefined;
}
