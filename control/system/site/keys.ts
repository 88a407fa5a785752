// Reads the keys that stack.ini names, each time that one is needed. A key passes only through memory that is wiped.
import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { closeSync } from 'node:fs';
import { open } from 'node:fs/promises';
import { Socket, type SocketConstructorOpts } from 'node:net';
import { resolve } from 'node:path';
import type { KeySpec } from '../../../conf/stack-ini.js';
import { at, codeOf, invalid, StackError } from '../../../core/runtime/errors.js';
import { fromHex, secretBuffer } from '../../../core/runtime/hidden-words.js';
import { native } from '../../../core/runtime/native.js';
import { commandWords, outputOf } from '../host/commands.js';

const MAX_KEY_FILE_BYTES = 64 * 1024;
const COMMAND_TIMEOUT_MS = 30_000;
const SPACES = Buffer.from(' \t\n\r\f\v');
const BYTE_ORDER_MARK = Buffer.from('\ufeff');

/** Resolves with the number of bytes. The file may be a pipe. */
async function readFileInto(file: string, into: Buffer): Promise<number> {
  const handle = await open(file);
  try {
    let length = 0;
    while (length < into.length) {
      const { bytesRead } = await handle.read(into, length, into.length - length, null);
      if (bytesRead === 0) break;
      length += bytesRead;
    }
    return length;
  } finally {
    await handle.close();
  }
}

/** Node's own pipes leave copies in freed memory, so they serve only without the addon. */
async function readOutputInto(words: string[], cwd: string, into: Buffer): Promise<number> {
  const ends = new Int32Array(2);
  if (native.now.socketPair(ends) < 0) {
    const output = await outputOf(words, COMMAND_TIMEOUT_MS, cwd);
    const copied = output.copy(into);
    output.fill(0);
    return copied;
  }
  const [program = '', ...args] = words;
  let length = 0;
  const onread = {
    buffer: () => into.subarray(Math.min(length, into.length - 1)),
    callback(count: number): void {
      length += count;
      if (length >= into.length) socket.destroy();
    },
  };
  const socket = new Socket({ fd: ends[0], readable: true, writable: false, onread } as SocketConstructorOpts);
  const signal = AbortSignal.timeout(COMMAND_TIMEOUT_MS);
  let why: string;
  try {
    let child;
    try {
      child = spawn(program, args, { cwd, signal, killSignal: 'SIGKILL', stdio: ['ignore', ends[1], 'ignore'] });
    } finally {
      closeSync(ends[1]!);
    }
    await Promise.all([once(child, 'exit'), once(socket.resume(), 'close', { signal })]);
    if (child.exitCode === 0 || length >= into.length) return length;
    why = `failed (${child.exitCode ?? child.signalCode})`;
  } catch (error) {
    why = signal.aborted ? `took longer than ${COMMAND_TIMEOUT_MS / 1000} s` : `failed (${codeOf(error)})`;
  } finally {
    socket.destroy();
  }
  throw new StackError('EIO', `the callout ${program} ${why}`);
}

/** Hexadecimal digits as editors save them: with spaces, line endings and a mark. No decoder may see them, since it makes a string. */
function decodeHex(content: Buffer): Buffer | undefined {
  const start = BYTE_ORDER_MARK.equals(content.subarray(0, BYTE_ORDER_MARK.length)) ? BYTE_ORDER_MARK.length : 0;
  const digits = secretBuffer(content.length);
  let length = 0;
  for (const byte of content.subarray(start)) if (!SPACES.includes(byte)) digits[length++] = byte;
  const key = fromHex(digits.subarray(0, length));
  digits.fill(0);
  return key;
}

/** A key is its bytes, or the same in hexadecimal. No message quotes either. */
export async function readKey({ name, file, command }: KeySpec, size: number, folder: string): Promise<Buffer> {
  const place = `[key.${name}]`;
  const room = secretBuffer(MAX_KEY_FILE_BYTES + 1);
  try {
    const path = file && resolve(folder, file);
    const reading = path ? readFileInto(path, room) : readOutputInto(commandWords(command!, `'"`), folder, room);
    const length = await reading.catch((error: unknown) => Promise.reject(at(place, path ? at(path, error) : error)));
    if (length > MAX_KEY_FILE_BYTES)
      throw new StackError('E2BIG', `${place} gives more than 64 KiB, which is the limit`);
    const content = room.subarray(0, length);
    if (length === size) return secretBuffer(size).fill(content);
    const key = decodeHex(content);
    if (key?.length === size) return key;
    key?.fill(0);
    throw invalid(
      `${place} gives ${length} bytes; the table needs ${size} bytes, or ${2 * size} hexadecimal digits in UTF-8`,
    );
  } finally {
    room.fill(0);
  }
}
