import { execFile } from 'node:child_process';
import type { Logger } from '../../core/runtime/environment.js';
import { hasAddon } from '../../core/runtime/native.js';
import { printable } from '../text/text.js';
import { DatagramSocket, hasDatagrams } from './datagram.js';

const HELPER_TIMEOUT_MS = 10_000;
const STATUS_POLL_MS = 1000;

/** Speaks `sd_notify` to systemd, if that started this process. */
export class ServiceManager {
  private readonly address = process.env.NOTIFY_SOCKET;
  private statusPoll: NodeJS.Timeout | undefined;

  constructor(private readonly log: Logger) {}

  /** The watchdog then hears from the event loop, which a hanging path never stops. */
  ready(status: () => string): void {
    if (!this.address) return;
    this.send('READY=1');
    let told: string | undefined;
    const tell = (): void => {
      const line = printable(status()).replaceAll('\n', ' ');
      if (line !== told) this.send(`STATUS=${(told = line)}`);
    };
    tell();
    this.statusPoll = setInterval(tell, STATUS_POLL_MS).unref();
    const { WATCHDOG_USEC: microseconds, WATCHDOG_PID: pid = process.pid } = process.env;
    if (Number(microseconds) > 0 && Number(pid) === process.pid)
      setInterval(() => this.send('WATCHDOG=1'), Math.min(60_000, Number(microseconds) / 3000)).unref();
  }

  stopping(): void {
    clearInterval(this.statusPoll);
    if (this.address) this.send('STOPPING=1');
  }

  private send(state: string): void {
    const address = hasAddon ? this.address!.replace(/^@/, '\0') : this.address!;
    if (!['/', '\0'].includes(address[0]!) || !hasDatagrams()) return this.sendByHelper(state);
    const socket = new DatagramSocket();
    socket.send(Buffer.from(state), address);
    socket.close();
  }

  /** Silence would have systemd kill a healthy daemon, for instance after an upgrade of Node. */
  private sendByHelper(state: string): void {
    execFile('systemd-notify', [state], { timeout: HELPER_TIMEOUT_MS }, (error) => {
      if (error) this.log.warn(`cannot notify systemd: systemd-notify failed (${error.code ?? error.signal})`);
    });
  }
}
