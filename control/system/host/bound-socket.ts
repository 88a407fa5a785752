import { rmSync } from 'node:fs';
import { DatagramSocket } from './datagram.js';

/** One to send from, unless the process is out of descriptors. */
export function spareSocket(): DatagramSocket | undefined {
  try {
    return new DatagramSocket();
  } catch {
    return undefined;
  }
}

/** A datagram socket with a file, which it deletes when it stops, and can make again. */
export class BoundSocket {
  private bound: { socket: DatagramSocket; path: string } | undefined;

  constructor(private readonly onMessage: (bytes: Buffer, sender: string | undefined) => void) {}

  listen(path: string): void {
    if (this.bound?.path === path) return;
    this.bound = { socket: new DatagramSocket(this.onMessage).bind(path), path };
  }

  stopListening(): void {
    const { bound } = this;
    if (!bound) return;
    this.bound = undefined;
    bound.socket.close();
    try {
      rmSync(bound.path, { force: true });
    } catch {
      // The next to listen there clears it away.
    }
  }

  send(bytes: Buffer, recipient: string): ReturnType<DatagramSocket['send']> {
    return this.bound?.socket.send(bytes, recipient) ?? 'full';
  }
}
