import { execFile } from 'node:child_process';
import { StackError } from '../../../core/runtime/errors.js';
import type { Path } from './path.js';

const MAX_OUTPUT_BYTES = 64 * 1024;

/** Splits at spaces, which single quotes protect. Substitution comes after, so a value is always one argument. */
export function calloutArguments(command: string, path: Pick<Path, 'name' | 'number'>): string[] {
  const values: Record<string, string> = { n: path.name, d: path.number, b: path.number };
  const words = command.match(/(?:'[^']*'|\S)+/g) ?? [];
  return words.map((word) =>
    word.replace(/'([^']*)'/g, '$1').replace(/%([ndb])/g, (_, letter: string) => values[letter]!),
  );
}

/** Runs a command of multipath.conf without a shell, and resolves with the first line that it prints. */
export function runCallout(command: string, path: Path): Promise<string> {
  const [program = '', ...args] = calloutArguments(command, path);
  const options = { timeout: path.checkTimeoutMs, killSignal: 'SIGKILL', maxBuffer: MAX_OUTPUT_BYTES } as const;
  return new Promise((resolve, reject) => {
    const child = execFile(program, args, options, (error, stdout) => {
      if (!error) return resolve(stdout.split('\n', 1)[0]!.trim());
      const why =
        error.code === 'ERR_CHILD_PROCESS_STDIO_MAXBUFFER'
          ? 'printed more than 64 KiB'
          : error.killed
            ? `took longer than ${options.timeout / 1000} s`
            : `failed (${error.code ?? error.signal})`;
      reject(new StackError('EIO', `the callout ${program} ${why}`));
    });
    child.stdin?.end();
  });
}
