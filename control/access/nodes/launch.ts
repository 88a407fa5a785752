import { spawn } from 'node:child_process';
import { closeSync, readFileSync } from 'node:fs';
import { basename } from 'node:path';
import { fileURLToPath } from 'node:url';
import { attempt } from '../../../core/runtime/async.js';
import { StackError } from '../../../core/runtime/errors.js';
import { native } from '../../../core/runtime/native.js';
import { asArgument } from '../../system/host/own-scope.js';
import type { Folder } from '../../system/site/folder.js';

const PROGRAM = fileURLToPath(new URL('server-main.js', import.meta.url));
/** Most servers live for a second or two: they cannot wait for warm code, or pay for fresh pages of heap. */
const ENGINE_FLAGS = ['--always-sparkplug', '--max-semi-space-size=1', '--single-threaded-gc'];

export interface ServerPlan {
  folder: Folder;
  /** For a folder with one file: its name, and the number of its device. */
  single?: { name: string; number: string; readOnly: boolean };
  /** Set for the file under an attachment. */
  client?: string | undefined;
  /** For /dev: the host's nodes that will be mounted in it. */
  placeholders?: { name: string; isFolder: boolean; linkTo?: string | undefined }[];
}

export interface NodeServer {
  readonly pid: number;
  /** Whoever mounts sends the descriptor of /dev/fuse here. The caller closes it. */
  readonly socket: number;
}

/** It runs until its mount has gone, or until `socket` is closed with nothing sent. `scope` comes from `ownScope`. */
export function startServer(plan: ServerPlan, scope: readonly string[] = []): NodeServer {
  const ends = new Int32Array(2);
  if (native.now.socketPair(ends) < 0) throw new StackError('EMFILE', 'cannot make a socket pair');
  const [program, ...args] = [...scope, process.execPath, ...ENGINE_FLAGS, PROGRAM, asArgument(plan)];
  const child = spawn(program, args, {
    cwd: '/',
    detached: true,
    stdio: ['ignore', 'ignore', process.env.DMSTACK_DEBUG ? 'inherit' : 'ignore', ends[0]],
  });
  closeSync(ends[0]!);
  child.unref();
  return { pid: child.pid!, socket: ends[1]! };
}

/** False if that process has ended, or its number has gone to another program. */
export function isServer(pid: number): boolean {
  return attempt(() => readFileSync(`/proc/${pid}/cmdline`).includes(basename(PROGRAM))) ?? false;
}
