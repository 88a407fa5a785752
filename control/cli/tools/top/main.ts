import { setTimeout as sleep } from 'node:timers/promises';
import { ignore } from '../../../../core/runtime/async.js';
import { invalid, messageOf, StackError } from '../../../../core/runtime/errors.js';
import type { Activity } from '../../../multipath/multipathd/activity.js';
import { ToolClient } from '../../../multipath/multipathd/protocol.js';
import { locateFolder } from '../../../system/site/folder.js';
import { type Command, parseOptions, print, printJson, stopSignal, wantsHelp } from '../../terminal/io.js';
import { printable } from '../../../system/text/text.js';
import { type Line, screenOf, withRates } from './screen.js';

const USAGE = `Usage: dmstack top [--interval SECONDS] [--once] [--json]

Shows each path and device with its requests per second, mean latency and queue, and what volumes save.
For each export it shows the share of time that clients waited: for its limits, for their turn, and for memory.
The arrow keys scroll, and q quits. With --once, --json or no terminal, it measures one interval and prints that.

Example: dmstack top --interval 2
`;

const ENTER_SCREEN = '\x1b[?1049h\x1b[?25l';
const LEAVE_SCREEN = '\x1b[?25h\x1b[?1049l';
const TONES = { heading: '\x1b[1m', bad: '\x1b[31m' };
const SCROLL: Record<string, number> = {
  '\x1b[A': -1,
  k: -1,
  '\x1b[B': 1,
  j: 1,
  '\x1b[5~': -20,
  '\x1b[6~': 20,
  ' ': 20,
};

async function sample(dir: string | undefined): Promise<Activity> {
  const tools = new ToolClient(locateFolder(dir).multipathdSocket);
  const { stdout, stderr, exitCode } = await tools.run('activity', []).finally(() => tools.close());
  if (exitCode !== 0) throw new StackError('EIO', stderr.trim());
  return JSON.parse(stdout) as Activity;
}

class Screen {
  private lines: Line[] = [];
  private top = 0;

  show(lines: Line[]): void {
    this.lines = lines;
    this.scroll(0);
  }

  scroll(by: number): void {
    const { columns, rows } = process.stdout;
    const room = Math.max(1, (rows || 24) - 2);
    this.top = Math.max(0, Math.min(this.top + by, this.lines.length - room));
    const shown = this.lines.slice(this.top, this.top + room);
    const more =
      shown.length < this.lines.length
        ? `  lines ${this.top + 1}-${this.top + shown.length} of ${this.lines.length}`
        : '';
    const title: Line = { text: `dmstack  ${new Date().toTimeString().slice(0, 8)}  q quits${more}` };
    const draw = ({ text, tone }: Line): string =>
      `\x1b[2K${tone && !process.env.NO_COLOR ? TONES[tone] : ''}${text.slice(0, columns || 80)}\x1b[0m`;
    process.stdout.write(`\x1b[H${[title, { text: '' }, ...shown].map(draw).join('\r\n')}\x1b[J`);
  }
}

/** It outlives a restart of the daemon. */
async function watch(dir: string | undefined, first: Activity, intervalMs: number): Promise<void> {
  const screen = new Screen();
  const quit = new AbortController();
  const { stdin, stdout } = process;
  void stopSignal().then(() => quit.abort());
  if (stdin.isTTY)
    stdin
      .setRawMode(true)
      .setEncoding('utf8')
      .on('data', (key: string) => (['q', '\x03'].includes(key) ? quit.abort() : screen.scroll(SCROLL[key] ?? 0)));
  stdout.on('resize', () => screen.scroll(0)).write(ENTER_SCREEN);
  process.on('exit', () => stdout.write(LEAVE_SCREEN));
  screen.show(screenOf(withRates(first, first)));
  const quitting = new Promise<void>((resolve) => quit.signal.addEventListener('abort', () => resolve()));
  const refresh = async (): Promise<never> => {
    for (let before = first; ;) {
      await sleep(intervalMs);
      try {
        const now = await sample(dir);
        screen.show(screenOf(withRates(now, before)));
        before = now;
      } catch (error) {
        screen.show([{ text: printable(messageOf(error)), tone: 'bad' }]);
      }
    }
  };
  // It shows its failures on the screen, and ends with the process.
  refresh().catch(ignore);
  await quitting;
  process.exit(0); // A request to a frozen daemon must not keep the terminal.
}

export const run: Command = async (args, dir) => {
  if (wantsHelp(args, USAGE)) return;
  const flag = { type: 'boolean' } as const;
  const { values } = parseOptions(
    args,
    { interval: { type: 'string', short: 'd', default: '1' }, once: flag, json: flag },
    USAGE,
  );
  const intervalMs = 1000 * Number(values.interval);
  if (!(intervalMs >= 100 && intervalMs <= 3_600_000)) throw invalid('--interval takes seconds, from 0.1 to 3600');
  const first = await sample(dir);
  if (process.stdout.isTTY && process.env.TERM !== 'dumb' && !values.once && !values.json)
    return watch(dir, first, intervalMs);
  await sleep(intervalMs);
  const activity = withRates(await sample(dir), first);
  if (values.json) printJson(activity);
  else
    print(
      screenOf(activity)
        .map(({ text }) => `${text}\n`)
        .join(''),
    );
};
