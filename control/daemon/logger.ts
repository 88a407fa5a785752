import type { Logger } from '../../core/environment.js';
import { printable } from '../text.js';

/** A reader that has stopped must cost lines, not memory or I/O. */
const MAX_PENDING_BYTES = 1024 * 1024;

/** Timestamped lines on stderr. `verbosity` is that of multipath.conf. */
export class StderrLogger implements Logger {
  verbosity = 2;

  warn(message: string): void {
    if (this.verbosity >= 1) this.write(`warning: ${message}`);
  }

  info(message: string): void {
    if (this.verbosity >= 2) this.write(message);
  }

  debug(message: string): void {
    if (this.verbosity >= 3) this.write(message);
  }

  private write(message: string): void {
    if (process.stderr.writableLength > MAX_PENDING_BYTES) return;
    process.stderr.write(`${new Date().toISOString()} ${printable(message).replaceAll('\n', '\n    ')}\n`);
  }
}
