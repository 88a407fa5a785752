import type { Logger } from '../../../core/runtime/environment.js';
import { Bursts } from './bursts.js';
import { type Output, standardError } from './outlet.js';
import { printable } from './text.js';

/** A reader that has stopped must cost lines, not memory or I/O. */
const MAX_PENDING_BYTES = 1024 * 1024;
const WINDOW_MS = 60_000;
const LINES_OF_A_KIND = 5;
const MAX_KINDS = 10_000;
/** As syslog numbers them, for the journal. */
const PRIORITY = { warning: 4, info: 6, debug: 7 };

type Level = keyof typeof PRIORITY;

/**
 * Timestamped lines on stderr. `verbosity` is that of multipath.conf.
 *
 * Below 3, each kind of line is written five times a minute at most. When the minute ends, the last of those that were
 * left out follows with their number, so that the log still ends on the present state.
 */
export class StderrLogger implements Logger {
  verbosity = 2;
  /** In the order of their last lines. */
  private readonly kinds = new Map<string, { count: number; level: Level; last: string }>();
  private readonly bursts = new Bursts<Level>((level, message) => this.limit(level, message));
  private dropped = 0;
  private window: NodeJS.Timeout | undefined;

  constructor(private readonly output: Output = standardError) {}

  warn(message: string): void {
    this.add('warning', message);
  }

  info(message: string): void {
    this.add('info', message);
  }

  withTopic(topic: string): Logger {
    return {
      warn: (message) => this.add('warning', message, topic),
      info: (message) => this.add('info', message, topic),
      debug: (message) => this.debug(message),
    };
  }

  debug(message: string): void {
    if (this.verbosity >= 3) this.write('debug', message);
  }

  /** Writes all that is held back. */
  flush(): void {
    this.bursts.flush();
    this.endMinute();
  }

  private add(level: Level, message: string, topic?: string): void {
    if (this.verbosity < (level === 'warning' ? 1 : 2)) return;
    if (this.verbosity >= 3) this.write(level, message);
    else this.bursts.add(level, message, topic);
  }

  private endMinute(): void {
    clearTimeout(this.window);
    this.window = undefined;
    for (const { count, level, last } of this.kinds.values())
      if (count > LINES_OF_A_KIND)
        this.write(level, `${last} (the last of ${count - LINES_OF_A_KIND} such lines that were left out)`);
    this.kinds.clear();
    this.tellDropped();
  }

  private limit(level: Level, message: string): void {
    if (this.kinds.size === MAX_KINDS) this.endMinute();
    this.window ??= setTimeout(() => this.endMinute(), WINDOW_MS).unref();
    // Who, and what happened, without the reason.
    const kind = message.split(': ', 2).join();
    const count = (this.kinds.get(kind)?.count ?? 0) + 1;
    this.kinds.delete(kind);
    this.kinds.set(kind, { count, level, last: message });
    if (count <= LINES_OF_A_KIND) this.write(level, message);
  }

  private write(level: Level, message: string): void {
    this.tellDropped();
    if (this.isBlocked) this.dropped++;
    else this.put(level, message);
  }

  private get isBlocked(): boolean {
    return this.output.writableLength > MAX_PENDING_BYTES;
  }

  private tellDropped(): void {
    if (this.dropped === 0 || this.isBlocked) return;
    this.put('warning', `${this.dropped} lines were dropped, because the log was not read`);
    this.dropped = 0;
  }

  private put(level: Level, message: string): void {
    const prefix = process.env.DMSTACK_LOG === 'journal' ? `<${PRIORITY[level]}>` : `${new Date().toISOString()} `;
    this.output.write(
      `${prefix}${level === 'info' ? '' : `${level}: `}${printable(message).replaceAll('\n', '\n    ')}\n`,
    );
  }
}
