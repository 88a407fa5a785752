import { rmSync } from 'node:fs';
import { Signal } from '../../../core/runtime/async.js';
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
  private isHeld = false;
  private readonly released = new Signal();

  constructor(private readonly onMessage: (bytes: Buffer, sender: string | undefined) => void) {}

  get fd(): number | undefined {
    return this.bound?.socket.fd;
  }

  /** `fd` is bound there already. */
  listen(path: string, fd?: number): void {
    if (this.bound?.path === path) return;
    const socket = new DatagramSocket(this.onMessage, fd);
    this.bound = { socket: fd === undefined ? socket.bind(path) : socket, path };
    if (this.isHeld || fd !== undefined) socket.setReceiving(!this.isHeld);
  }

  /** Nothing is received while it is held. */
  setHeld(isHeld: boolean): void {
    this.isHeld = isHeld;
    this.bound?.socket.setReceiving(!isHeld);
    this.released.notify();
  }

  async whenReleased(): Promise<void> {
    while (this.isHeld) await this.released.wait();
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
