// Commands that a configuration file names. They run without a shell.
import { execFile } from 'node:child_process';
import { awake, systemClock } from '../../../core/runtime/environment.js';
import { StackError } from '../../../core/runtime/errors.js';

const MAX_OUTPUT_BYTES = 64 * 1024;

/** Splits at spaces, which any of the `quotes` protect. multipath.conf uses up the double ones. */
export function commandWords(command: string, quotes = "'"): string[] {
  const quoted = new RegExp([...quotes].map((mark) => `${mark}[^${mark}]*${mark}`).join('|'), 'g');
  const words = command.match(new RegExp(`(?:${quoted.source}|\\S)+`, 'g')) ?? [];
  return words.map((word) => word.replace(quoted, (part) => part.slice(1, -1)));
}

export function outputOf([program = '', ...args]: readonly string[], timeout: number, cwd?: string): Promise<Buffer> {
  const options = { cwd, killSignal: 'SIGKILL', maxBuffer: MAX_OUTPUT_BYTES, encoding: 'buffer' } as const;
  return new Promise((resolve, reject) => {
    const child = execFile(program, args, options, (error, stdout) => {
      timer.cancel();
      if (!error) return resolve(stdout);
      const why =
        error.code === 'ERR_CHILD_PROCESS_STDIO_MAXBUFFER'
          ? 'printed more than 64 KiB'
          : error.killed
            ? `took longer than ${timeout / 1000} s`
            : `failed (${error.code ?? error.signal})`;
      reject(new StackError('EIO', `the callout ${program} ${why}`));
    });
    const timer = awake(systemClock).after(timeout, () => {
      // Its own children may keep the pipes open.
      child.stdout?.destroy();
      child.stderr?.destroy();
      child.kill('SIGKILL');
    });
    child.stdin?.end();
  });
}
