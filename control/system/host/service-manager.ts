import { execFile } from 'node:child_process';
import { promisify } from 'node:util';
import type { Logger } from '../../../core/runtime/environment.js';
import { messageOf } from '../../../core/runtime/errors.js';
import { hasAddon } from '../../../core/runtime/native.js';
import { printable } from '../text/text.js';
import { spareSocket } from './bound-socket.js';
import { type DatagramSocket, hasDatagrams } from './datagram.js';

const HELPER_TIMEOUT_MS = 10_000;
const STATUS_POLL_MS = 1000;
const RETRY_MS = 100;
const HELPER_RETRY_MS = 1000;

/** Speaks `sd_notify` to systemd, if that started this process. A notice that systemd cannot take now is sent again. */
export class ServiceManager {
  private readonly address = process.env.NOTIFY_SOCKET;
  private watchdog: NodeJS.Timeout | undefined;
  private statusPoll: NodeJS.Timeout | undefined;

  /** The newest value of each variable that has not gone yet. */
  private readonly unsent = new Map<string, string>();
  private socket: DatagramSocket | undefined;
  private isWaiting = false;

  constructor(private readonly log: Logger) {
    // Made at once, since descriptors may run out later.
    if (this.address) this.socket = spareSocket();
  }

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
    this.feedWatchdog();
  }

  /** The watchdog then hears from the event loop, which a hanging path never stops. It keeps running through a restart. */
  feedWatchdog(): void {
    const { WATCHDOG_USEC: microseconds, WATCHDOG_PID: pid = process.pid } = process.env;
    if (this.watchdog || !this.address || !(Number(microseconds) > 0) || Number(pid) !== process.pid) return;
    this.send('WATCHDOG=1');
    this.watchdog = setInterval(() => this.send('WATCHDOG=1'), Math.min(60_000, Number(microseconds) / 3000)).unref();
  }

  /** The process keeps its id, so to systemd this is a reload. The new code ends it with `ready`. */
  restarting(): void {
    clearInterval(this.statusPoll);
    if (this.address) this.send(`RELOADING=1\nMONOTONIC_USEC=${process.hrtime.bigint() / 1000n}\nSTATUS=Restarting`);
  }

  stopping(): void {
    clearInterval(this.statusPoll);
    if (this.address) this.send('STOPPING=1');
  }

  private send(state: string): void {
    this.unsent.set(state.split('=', 1)[0]!, state);
    if (!this.isWaiting) this.deliver();
  }

  private deliver(): void {
    const address = hasAddon ? this.address!.replace(/^@/, '\0') : this.address!;
    const needsHelper = !['/', '\0'].includes(address[0]!) || !hasDatagrams();
    this.isWaiting = false;
    for (const [variable, state] of this.unsent) {
      if (needsHelper) return void this.deliverByHelper(variable, state);
      this.socket ??= spareSocket();
      // Its queue is full while it is busy, and its socket is gone while it executes itself again.
      if (this.socket?.send(Buffer.from(state), address) !== 'sent') return this.retry(RETRY_MS);
      this.unsent.delete(variable);
    }
  }

  private retry(afterMs: number): void {
    this.isWaiting = true;
    setTimeout(() => this.deliver(), afterMs).unref();
  }

  /** Silence would have systemd kill a healthy daemon, for instance after an upgrade of Node. */
  private async deliverByHelper(variable: string, state: string): Promise<void> {
    this.isWaiting = true;
    this.unsent.delete(variable);
    try {
      await promisify(execFile)('systemd-notify', [state], { timeout: HELPER_TIMEOUT_MS });
      this.deliver();
    } catch (error) {
      this.log.warn(`cannot notify systemd: systemd-notify failed: ${messageOf(error)}`);
      if (!this.unsent.has(variable)) this.unsent.set(variable, state);
      this.retry(HELPER_RETRY_MS);
    }
  }
}
