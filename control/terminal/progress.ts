const REDRAW_MS = 100;
const BAR_WIDTH = 30;

/** A bar on stderr, if that is a terminal. */
export class Progress {
  private drawnAt = 0;

  constructor(private readonly label: string) {}

  readonly update = (done: number, total: number): void => {
    if (!process.stderr.isTTY || Date.now() - this.drawnAt < REDRAW_MS) return;
    this.drawnAt = Date.now();
    const share = Math.min(1, done / Math.max(1, total));
    process.stderr.write(
      `\r${this.label} [${'#'.repeat(share * BAR_WIDTH).padEnd(BAR_WIDTH)}] ${Math.floor(100 * share)}%`,
    );
  };

  readonly end = (): void => {
    if (this.drawnAt > 0) process.stderr.write('\r\x1b[K');
  };
}
