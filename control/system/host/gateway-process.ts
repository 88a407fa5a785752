import { type ChildProcess, spawn } from 'node:child_process';
import { fileURLToPath } from 'node:url';
import { StackError } from '../../../core/runtime/errors.js';

const MAIN = fileURLToPath(new URL('../../cli/dmstack.cjs', import.meta.url));

/** A `dmstack gateway` child. It ends when we do, however we end, and a Ctrl-C meant for us does not reach it. */
export class GatewayProcess {
  readonly exited: Promise<void>;
  readonly ready: Promise<void>;
  private readonly child: ChildProcess;

  constructor(image: string, socket: string, options: string[] = []) {
    const child = (this.child = spawn(
      process.execPath,
      [MAIN, 'gateway', '--socket', socket, '--until-eof', ...options, '--', image],
      { detached: true },
    ));
    let output = '';
    let errors = '';
    child.stderr.on('data', (text: Buffer) => (errors = (errors + text.toString()).slice(-1000)));
    child.stdin.on('error', () => undefined);
    this.exited = new Promise((resolve) => child.on('close', () => resolve()).on('error', () => resolve()));
    this.ready = new Promise((resolve, reject) => {
      child.stdout.on('data', (text: Buffer) => (output += text.toString()).endsWith('ready\n') && resolve());
      void this.exited.then(() =>
        reject(new StackError('EIO', `a gateway did not start: ${errors.replace('dmstack: ', '').trim()}`)),
      );
    });
  }

  get pid(): number | undefined {
    return this.child.pid;
  }

  signal(signal: NodeJS.Signals): void {
    this.child.kill(signal);
  }

  stop(): Promise<void> {
    this.signal('SIGTERM');
    this.signal('SIGCONT');
    return this.exited;
  }
}
