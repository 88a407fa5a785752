import { spawn } from 'node:child_process';
import { closeSync, fstatSync, openSync, readFileSync } from 'node:fs';
import { join } from 'node:path';
import { locateFolder } from '../../system/site/folder.js';
import { makePrivate } from '../../system/site/folder-lock.js';
import { complain, print } from './io.js';

export const DETACH_HELP =
  '  --detach                Return once it serves. It logs to daemon.log, and "dmstack stop" ends it.';

/** Runs this same command in the background, and resolves with the exit code for its caller. */
export function detach(dir: string | undefined): Promise<number> {
  const { state } = locateFolder(dir);
  makePrivate(state);
  const file = join(state, 'daemon.log');
  const log = openSync(file, 'a', 0o600);
  const logStart = fstatSync(log).size;
  const args = process.argv.slice(1).filter((arg) => arg !== '--detach');
  const child = spawn(process.execPath, args, {
    detached: true,
    stdio: ['ignore', 'pipe', log],
    env: { ...process.env, DMSTACK_DETACHED: '1' },
  });
  closeSync(log);
  return new Promise((resolve, reject) => {
    let said = '';
    child.stdout!.setEncoding('utf8').on('data', (text: string) => {
      if (!/^ready$/m.test((said += text))) return;
      print(said);
      child.removeAllListeners('close').stdout!.destroy();
      child.unref();
      resolve(0);
    });
    child.on('error', reject).on('close', () => {
      complain(readFileSync(file).subarray(logStart).toString());
      resolve(1);
    });
  });
}
