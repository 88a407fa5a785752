const REDRAW_MS = 100;
const BAR_WIDTH = 30;

const LOG_LINE_MS = 10_000;

/** A bar on stderr, if that is a terminal. With `speaksToLogs`, any other gets a line now and then. */
export class Progress {
  private drawnAt = 0;
  private loggedAt = Date.now();

  constructor(
    private readonly label: string,
    private readonly options: { speaksToLogs?: boolean } = {},
  ) {}

  readonly update = (done: number, total: number): void => {
    const share = Math.min(1, done / Math.max(1, total));
    if (!process.stderr.isTTY && this.options.speaksToLogs && Date.now() - this.loggedAt >= LOG_LINE_MS) {
      this.loggedAt = Date.now();
      process.stderr.write(`${this.label}: ${Math.floor(100 * share)}%\n`);
    }
    if (!process.stderr.isTTY || Date.now() - this.drawnAt < REDRAW_MS) return;
    this.drawnAt = Date.now();
    process.stderr.write(
      `\r${this.label} [${'#'.repeat(share * BAR_WIDTH).padEnd(BAR_WIDTH)}] ${Math.floor(100 * share)}%`,
    );
  };

  readonly end = (): void => {
    if (this.drawnAt > 0) process.stderr.write('\r\x1b[K');
  };
}
