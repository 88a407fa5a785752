import type { Logger } from '../../core/environment.js';
import { DatagramSocket, hasDatagrams } from '../datagram.js';

/** Speaks `sd_notify` to systemd, if that started this process. */
export class ServiceManager {
  private readonly address = process.env.NOTIFY_SOCKET;

  constructor(private readonly log: Logger) {}

  /** The watchdog then hears from the event loop, which a hanging path never stops. */
  ready(): void {
    if (!this.address) return;
    if (!this.address.startsWith('/') || !hasDatagrams())
      return this.log.warn('cannot notify systemd: that needs unix-dgram, and a NOTIFY_SOCKET that is a file');
    this.send('READY=1');
    const { WATCHDOG_USEC: microseconds, WATCHDOG_PID: pid = process.pid } = process.env;
    if (Number(microseconds) > 0 && Number(pid) === process.pid)
      setInterval(() => this.send('WATCHDOG=1'), Math.min(60_000, Number(microseconds) / 3000)).unref();
  }

  stopping(): void {
    if (this.address?.startsWith('/') && hasDatagrams()) this.send('STOPPING=1');
  }

  private send(state: string): void {
    const socket = new DatagramSocket();
    socket.send(Buffer.from(state), this.address!);
    socket.close();
  }
}
