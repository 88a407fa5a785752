// Replaces the program of this process with what its command line now leads to, and hands a value over to that.
//
// - The value crosses in a file that lies only in memory: a length, JSON of that length, and then the bytes of its Buffers.
// - A Buffer may hold a key, so it never becomes text. The file is wiped as soon as it has been read.
// - Each member named `fd` is a descriptor that stays open. No other does, and no child inherits these.
import { closeSync, fstatSync, readSync, writeSync } from 'node:fs';
import { codeOfErrno, ERRNO, StackError } from '../../../core/runtime/errors.js';
import { secretBuffer } from '../../../core/runtime/hidden-words.js';
import { restartCalls } from '../../../core/runtime/native.js';
import { MiB } from '../../../core/runtime/units.js';

/** Has the number of the file. */
const VARIABLE = 'DMSTACK_CARRIED';
/** Goes by a descriptor, since the loader would split a name at spaces and colons. */
const OWN_PRELOAD = /^\/proc\/self\/fd\/(\d+):/;
const LENGTH_BYTES = 4;
const STDIO = [0, 1, 2];

/** Stands for a Buffer. They follow in the order in which they are met. */
interface Bytes {
  $bytes: number;
}

export function commandLine(): string[] {
  return [process.execPath, ...process.execArgv, ...process.argv.slice(1)];
}

function checked(what: string, result: number): number {
  if (result >= 0) return result;
  const code = codeOfErrno(-result);
  throw new StackError(code, `cannot ${what}: ${ERRNO[code][1]}`);
}

/** A copy with each Buffer, or what stands for one, exchanged. `JSON.stringify` would first spell a Buffer out. */
function mapped(value: unknown, onBytes: (bytes: never) => unknown, onDescriptor: (fd: number) => void): unknown {
  if (typeof value !== 'object' || value === null) return value;
  if (Buffer.isBuffer(value) || '$bytes' in value) return onBytes(value as never);
  if (Array.isArray(value)) return value.map((item) => mapped(item, onBytes, onDescriptor));
  if ('fd' in value && typeof value.fd === 'number') onDescriptor(value.fd);
  return Object.fromEntries(Object.entries(value).map(([key, item]) => [key, mapped(item, onBytes, onDescriptor)]));
}

/** Reads or writes a file from its start, one whole Buffer after another. */
function cursorOn(fd: number, call: typeof readSync | typeof writeSync): (bytes: Buffer) => Buffer {
  let position = 0;
  return (bytes) => {
    for (let done = 0; done < bytes.length;) {
      const count = (call as typeof readSync)(fd, bytes, done, bytes.length - done, position);
      if (count === 0) throw new StackError('EIO', 'what the last process has handed over is cut short');
      done += count;
      position += count;
    }
    return bytes;
  };
}

/** Make it while a failure still costs nothing. */
export function newMemoryFile(): number {
  return checked('make a file in memory', restartCalls!.now.memoryFile());
}

/** `library` is an open file to preload. It returns only by throwing. */
export function reExecute(file: number, value: object, library: number | undefined): never {
  const { now } = restartCalls!;
  const inherit = (fd: number): void => void now.setInherited(fd, 1);
  const parts: Buffer[] = [];
  const setApart = (bytes: Buffer): Bytes => {
    parts.push(bytes);
    return { $bytes: bytes.length };
  };
  const text = Buffer.from(JSON.stringify(mapped(value, setApart, inherit)));
  const length = Buffer.alloc(LENGTH_BYTES);
  length.writeUInt32LE(text.length);
  const write = cursorOn(file, writeSync);
  for (const part of [length, text, ...parts]) write(part);
  for (const part of parts) part.fill(0);
  [...STDIO, file].forEach(inherit);
  const variables: NodeJS.ProcessEnv = { ...process.env, [VARIABLE]: String(file) };
  if (library !== undefined) {
    inherit(library);
    variables.LD_PRELOAD = `/proc/self/fd/${library}:${variables.LD_PRELOAD ?? ''}`;
  }
  const environment = Object.entries(variables).map(([name, word]) => `${name}=${word}`);
  const terminated = (words: string[]): Buffer[] => words.map((word) => Buffer.from(`${word}\0`));
  checked(`run ${process.execPath}`, now.execute(terminated(commandLine()), terminated(environment)));
  throw new StackError('EIO', 'the program was not replaced');
}

/** No child is to get the library of `reExecute`. */
function dropPreload(): void {
  const { LD_PRELOAD: list = '' } = process.env;
  const [entry, fd] = OWN_PRELOAD.exec(list) ?? [];
  if (!entry) return;
  closeSync(Number(fd));
  if (list === entry) delete process.env.LD_PRELOAD;
  else process.env.LD_PRELOAD = list.slice(entry.length);
}

/** What the last program of this process has handed over, if there was one. Call it once, before any child is started. */
export function takeCarried(): unknown {
  const number = process.env[VARIABLE];
  if (number === undefined) return undefined;
  delete process.env[VARIABLE];
  dropPreload();
  const file = Number(number);
  const read = cursorOn(file, readSync);
  try {
    const text = read(Buffer.alloc(read(Buffer.alloc(LENGTH_BYTES)).readUInt32LE()));
    return mapped(
      JSON.parse(text.toString()),
      ({ $bytes }: Bytes) => read(secretBuffer($bytes)),
      (fd) => restartCalls!.now.setInherited(fd, 0),
    );
  } finally {
    const wipe = cursorOn(file, writeSync);
    const zeros = Buffer.alloc(MiB);
    for (let left = fstatSync(file).size; left > 0; left -= MiB) wipe(zeros.subarray(0, left));
    closeSync(file);
  }
}
