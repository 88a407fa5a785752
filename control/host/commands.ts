// Commands that a configuration file names. They run without a shell.
import { execFile } from 'node:child_process';
import { StackError } from '../../core/runtime/errors.js';

const MAX_OUTPUT_BYTES = 64 * 1024;

/** Splits at spaces, which single quotes protect. */
export function commandWords(command: string): string[] {
  return (command.match(/(?:'[^']*'|\S)+/g) ?? []).map((word) => word.replace(/'([^']*)'/g, '$1'));
}

export function outputOf([program = '', ...args]: readonly string[], timeout: number, cwd?: string): Promise<Buffer> {
  const options = { timeout, cwd, killSignal: 'SIGKILL', maxBuffer: MAX_OUTPUT_BYTES, encoding: 'buffer' } as const;
  return new Promise((resolve, reject) => {
    const child = execFile(program, args, options, (error, stdout) => {
      if (!error) return resolve(stdout);
      const why =
        error.code === 'ERR_CHILD_PROCESS_STDIO_MAXBUFFER'
          ? 'printed more than 64 KiB'
          : error.killed
            ? `took longer than ${timeout / 1000} s`
            : `failed (${error.code ?? error.signal})`;
      reject(new StackError('EIO', `the callout ${program} ${why}`));
    });
    child.stdin?.end();
  });
}
